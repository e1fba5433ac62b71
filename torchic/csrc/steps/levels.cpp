#include "levels.h"

#include "../base/simd.h"

namespace torchic {

LevelNumbers::LevelNumbers(const IntervalRanges& ranges, const Covariates& covariates)
    : strata_(1, 0),
      below_(ranges.n_intervals()),
      above_(ranges.n_intervals()),
      row_starts_(ranges.n_intervals()) {
  std::vector<uint8_t> row_ends(ranges.n_intervals());
  // Local copies stay in registers: a store of one byte could change anything else.
  const Covariates rows = covariates;
  const int64_t* first = ranges.first;
  const int64_t* last = ranges.last;
  uint8_t* starts = row_starts_.data();
  uint8_t* ends = row_ends.data();
  for (int64_t i = 0; i < rows.size; ++i) {
    const uint8_t has_weight = rows.weight(i) > 0;
    starts[first[i]] |= has_weight;
    ends[last[i]] |= has_weight;
  }
  for (int64_t s = 0; s < ranges.n_strata; ++s) {
    add_stratum(ranges.bounds[s], ranges.bounds[s + 1], row_ends);
  }
}

// Turnbull's reduction again, on the rows with weight: of the intervals [begin, end), mass is
// needed only where a row ends after another has started.
void LevelNumbers::add_stratum(int64_t begin, int64_t end, const std::vector<uint8_t>& row_ends) {
  int32_t next = static_cast<int32_t>(strata_.back());
  int32_t current = kZero;
  bool started = false;
  for (int64_t j = begin; j < end; ++j) {
    below_[j] = current;
    started |= row_starts_[j] != 0;
    const bool has_mass = started & (row_ends[j] != 0);
    current = has_mass ? next : current;
    next += has_mass;
    started &= !has_mass;
    above_[j] = current;
  }

  // Above the last interval with mass, the distribution function is 1.
  const bool has_weight = current != kZero;
  const int32_t replacement = has_weight ? kOne : kNoWeight;
  for (int64_t j = end - 1; j >= begin && above_[j] == current; --j) {
    above_[j] = replacement;
    if (below_[j] == current) below_[j] = replacement;
  }
  strata_.push_back(has_weight ? next - 1 : next);
}

void LevelNumbers::from_baseline(const double* baseline, double* levels) const {
  // Mass in a dropped interval goes to the neighbour that every row covering it also covers: the
  // one below, until a row starts.
  int32_t settled = kZero;
  for (size_t j = 0; j < above_.size(); ++j) {
    if (row_starts_[j]) settled = below_[j];
    const int32_t level = above_[j];
    if (level >= 0 && level != settled) levels[level] = baseline[j];
  }
}

void LevelNumbers::to_baseline(const double* levels, double zero, double one,
                               double* baseline) const {
  for (size_t j = 0; j < above_.size(); ++j) {
    const int32_t level = above_[j];
    if (level >= 0) {
      baseline[j] = levels[level];
    } else if (level == kNoWeight) {
      baseline[j] = kNaN;
    } else {
      baseline[j] = level == kZero ? zero : one;
    }
  }
}

}  // namespace torchic
