#include "working_set.h"

#include <algorithm>
#include <cmath>

namespace torchic {
namespace {

constexpr double kLevelReach = 4;
// A slope, per unit of weight and of relative change, that is only rounding.
constexpr double kNegligible = 1e-13;

}  // namespace

void WorkingSet::choose(const Timeline& timeline, const Support& support, const double* given,
                        const double* slopes, double total_weight, bool may_grow) {
  slot.resize(timeline.n_cells());
  jump_slopes_.resize(timeline.n_cells());
  levels.assign(1, 0.0);
  below.assign(1, 0);
  first.assign(1, 0);
  slope.assign(1, 0.0);
  restraint.assign(1, 0.0);
  for (int64_t s = 0; s < timeline.n_strata; ++s) {
    const int64_t begin = timeline.bounds[s];
    const int64_t end = timeline.bounds[s + 1];
    double above = 0;
    for (int64_t j = end - 1; j >= begin; --j) {
      jump_slopes_[j] = above;
      above += slopes[j];
    }
    add_stratum(begin, end, support, given, kNegligible * total_weight, may_grow);
  }
}

void WorkingSet::add_stratum(int64_t begin, int64_t end, const Support& support,
                             const double* given, double negligible, bool may_grow) {
  const double* positive = std::upper_bound(given + begin, given + end, 0.0);
  const double least_scale = positive == given + end ? 1 : *positive;
  const auto scale = [&](int64_t cell) { return std::max(given[cell + 1], least_scale); };

  // A cell joins only if it is steeper than the jumps beside it, which could as well grow.
  chosen_.clear();
  int64_t steepest = -1;
  double previous = 0;
  const auto end_stretch = [&](double next) {
    if (steepest < 0 || !may_grow) return;
    const double needed = std::max({previous, next, 0.0}) + negligible / scale(steepest);
    if (jump_slopes_[steepest] > needed) chosen_.push_back(steepest);
  };
  for (int64_t j = begin; j + 1 < end; ++j) {
    if (given[j + 1] > given[j]) {
      end_stretch(jump_slopes_[j]);
      chosen_.push_back(j);
      previous = jump_slopes_[j];
      steepest = -1;
    } else if (support.cells[j] == Jump::kEligible) {
      if (steepest < 0 || jump_slopes_[j] > jump_slopes_[steepest]) steepest = j;
    }
  }
  end_stretch(0);

  const int32_t first_slot = static_cast<int32_t>(size());
  int32_t current = 0;
  int64_t boundary = begin;
  for (size_t k = 0; k < chosen_.size(); ++k) {
    const int64_t cell = chosen_[k];
    std::fill(&slot[boundary], &slot[cell + 1], current);
    boundary = cell + 1;
    const double next_slope = k + 1 < chosen_.size() ? jump_slopes_[chosen_[k + 1]] : 0;
    const double steepness = std::abs(jump_slopes_[cell]) + negligible / scale(cell);
    below.push_back(current);
    current = static_cast<int32_t>(size());
    levels.push_back(given[cell + 1]);
    first.push_back(first_slot);
    slope.push_back(jump_slopes_[cell] - next_slope);
    restraint.push_back(steepness / (kLevelReach * scale(cell)));
  }
  std::fill(slot.begin() + boundary, slot.begin() + end, current);
}

}  // namespace torchic
