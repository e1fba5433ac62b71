#include "search.h"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

#include "../base/parallel.h"
#include "../base/pava.h"

namespace torchic {
namespace {

constexpr double kInformationTolerance = 1e-14;
constexpr int kMaxPoolingRounds = 12;

// The weighted least-squares fit to `targets` that is non-decreasing within each stratum.
void project(const Quadratic& model, const Buffer<double>& targets, const Buffer<double>& weights,
             Buffer<double>& fitted) {
  fitted.resize(model.size());
  for (int64_t s = 0; s < model.n_strata(); ++s) {
    const int64_t begin = model.strata[s];
    const int64_t size = model.strata[s + 1] - begin;
    pava(targets.data() + begin, weights.data() + begin, size, fitted.data() + begin);
  }
}

}  // namespace

void StepSearch::propose(const Quadratic& model, double tolerance) {
  propose_icm(model);
  propose_newton(model, tolerance);
}

// levels = PAVA(levels + slope / weight), with A's diagonal for the weights.
void StepSearch::propose_icm(const Quadratic& model) {
  targets_.resize(model.size());
  weights_.resize(model.size());
  const Partition split(model.size(), kComputingGrain);
  split.for_each([&](int64_t, int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) {
      const double slope = model.slope(i);
      const double within_reach = std::max(model.diagonal(i), std::abs(slope) / kReach);
      const double weight = std::max(within_reach, kLeastCurvature);
      weights_[i] = weight;
      targets_[i] = model.levels[i] + slope / weight;
    }
  });
  project(model, targets_, weights_, icm_.levels);
  icm_.coef_step.assign(model.p, 0.0);

  double gains[Partition::kMaxParts];
  split.for_each([&](int64_t part, int64_t begin, int64_t end) {
    double gain = 0;
    for (int64_t i = begin; i < end; ++i) {
      const double step = icm_.levels[i] - model.levels[i];
      gain += step * (model.slope(i) - 0.5 * weights_[i] * step);
    }
    gains[part] = gain;
  });
  icm_.gain = std::accumulate(gains, gains + split.parts(), 0.0);
}

void StepSearch::propose_newton(const Quadratic& model, double tolerance) {
  find_pools(model, icm_.levels.data(), pool_ends_);
  pooler_.pool(model, pool_ends_, weights_.data(), pooled_);
  for (int round = 1;; ++round) {
    step_.solve(pooled_, tolerance);
    // Only the pools that cross are tied. PAVA would take in their neighbours too, and so close
    // the small gaps that exact times need.
    find_pools(pooled_, step_.levels.data(), crossed_);
    const bool in_order = crossed_.size() == step_.levels.size();
    if (in_order) break;
    weigh_pools();
    if (round == kMaxPoolingRounds) {  // settle for the projection after all
      std::swap(targets_, step_.levels);
      project(pooled_, targets_, weights_, step_.levels);
      break;
    }
    merge_crossed_pools();
  }
  newton_.coef_step = step_.coef_step;
  newton_.gain = step_.gain;
  newton_.levels.resize(model.size());
  spread_pools_over_levels();
}

void StepSearch::weigh_pools() {
  weights_.resize(pooled_.size());
  Partition(pooled_.size(), kComputingGrain).for_each([&](int64_t, int64_t begin, int64_t end) {
    for (int64_t k = begin; k < end; ++k) {
      weights_[k] = std::max(pooled_.diagonal(k), kLeastCurvature);
    }
  });
}

void StepSearch::merge_crossed_pools() {
  for (size_t k = 0; k < crossed_.size(); ++k) {
    const int64_t last_member = crossed_[k] - 1;
    pool_ends_[k] = pool_ends_[last_member];
  }
  pooler_.pool(pooled_, crossed_, weights_.data(), repooled_);
  std::swap(pooled_, repooled_);
}

void StepSearch::spread_pools_over_levels() {
  int64_t i = 0;
  for (int64_t k = 0; k < pooled_.size(); ++k) {
    const double level = step_.levels[k];
    for (; i < pool_ends_[k]; ++i) newton_.levels[i] = level;
  }
}

void StepSearch::tie_close_pools(double tolerance) {
  Buffer<double>& levels = step_.levels;
  for (int64_t s = 0; s < pooled_.n_strata(); ++s) {
    for (int64_t k = pooled_.strata[s] + 1; k < pooled_.strata[s + 1]; ++k) {
      const double gap = levels[k] - levels[k - 1];
      const bool harmless = gap < 1e-7 && gap * gap * pooled_.diagonal(k) < 1e-3 * tolerance;
      if (harmless) levels[k] = levels[k - 1];
    }
  }
  spread_pools_over_levels();
}

void StepSearch::write_information(double* information) {
  const int64_t p = pooled_.p;
  if (p == 0) return;
  if (step_.tolerance() > kInformationTolerance) step_.solve(pooled_, kInformationTolerance);
  for (int64_t j = 0; j < p; ++j) {
    for (int64_t k = 0; k <= j; ++k) {
      information[j * p + k] = step_.information[j * p + k];
      information[k * p + j] = step_.information[j * p + k];
    }
  }
}

Buffer<double> StepSearch::adjustment(int64_t j) const {
  Buffer<double> by_level(newton_.levels.size());
  int64_t i = 0;
  for (int64_t k = 0; k < pooled_.size(); ++k) {
    const double of_pool = step_.adjustment(k)[j];
    for (; i < pool_ends_[k]; ++i) by_level[i] = of_pool;
  }
  return by_level;
}

}  // namespace torchic
