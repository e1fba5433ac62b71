#include "step_search.h"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "dense.h"
#include "parallel.h"
#include "pava.h"

namespace torchic {
namespace {

constexpr double kProfileTolerance = 1e-14;
constexpr int kMaxRounds = 12;

}  // namespace

// PAVA of targets_ with weights_, stratum by stratum.
void StepSearch::project(const Quadratic& model, Buffer<double>& fitted) const {
  fitted.resize(model.size());
  for (size_t s = 0; s + 1 < model.strata.size(); ++s) {
    const int64_t begin = model.strata[s], size = model.strata[s + 1] - begin;
    pava(targets_.data() + begin, weights_.data() + begin, size, fitted.data() + begin);
  }
}

// Pools the neighbours whose values tie or cross.
void StepSearch::find_pools(const Quadratic& model, const Buffer<double>& values) {
  pools_.resize(model.size() + 1);
  int64_t count = 0;
  for (size_t s = 0; s + 1 < model.strata.size(); ++s) {
    for (int64_t k = model.strata[s] + 1, end = model.strata[s + 1]; k <= end; ++k) {
      pools_[count] = k;
      count += k == end || !(values[k - 1] >= values[k]);
    }
  }
  pools_.resize(count);
}

// The Newton step of pooled_, by eliminating the levels. The terms in the residuals make each
// Schur complement that of the subspace which the inexact solutions span: positive semi-definite,
// with an error of second order.
void StepSearch::solve(double tolerance) {
  const int64_t p = pooled_.p, size = pooled_.size();
  solver_.solve(pooled_, solved_to_ = tolerance);
  const int64_t columns = 1 + p;
  const Partition split(size, 1 << 12);
  std::vector<std::vector<double>> parts(split.parts());
  split.for_each([&](int64_t part, int64_t begin, int64_t end) {
    std::vector<double> sums(columns * columns);
    for (int64_t i = begin; i < end; ++i) {
      const double *z = solver_.solution(i), *r = solver_.residual(i), *cell = pooled_.cell(i);
      for (int64_t j = 0; j < columns; ++j) {
        const double b = cell[j ? Quadratic::kCross + j - 1 : Quadratic::kSlope], zj = z[j];
        for (int64_t k = 0; k <= j; ++k) sums[j * columns + k] += b * z[k] + zj * r[k];
      }
    }
    parts[part] = std::move(sums);
  });
  information_ = pooled_.coef_curvature;
  std::vector<double> slope = pooled_.coef_slope;
  newton.gain = pooled_.gain;
  for (const std::vector<double>& sums : parts) {
    newton.gain += 0.5 * sums[0];
    for (int64_t j = 0; j < p; ++j) {
      slope[j] -= sums[(j + 1) * columns];
      for (int64_t k = 0; k <= j; ++k) information_[j * p + k] -= sums[(j + 1) * columns + k + 1];
    }
  }

  // Without information in some direction, the least ridge that gives a step.
  double scale = 1e-200;
  for (int64_t j = 0; j < p; ++j) {
    scale = std::max({scale, pooled_.coef_curvature[j * p + j], std::abs(slope[j])});
  }
  newton.coef_step.assign(p, 0.0);
  for (double ridge = 1e-15; ridge < 1e3; ridge *= 100) {
    std::vector<double> factor = information_;
    for (int64_t j = 0; j < p; ++j) factor[j * p + j] += ridge * scale;
    if (!cholesky(factor.data(), p)) continue;
    newton.coef_step = slope;
    cholesky_solve(factor.data(), p, newton.coef_step.data());
    break;
  }
  for (int64_t j = 0; j < p; ++j) newton.gain += 0.5 * slope[j] * newton.coef_step[j];

  targets_.resize(size);
  weights_.resize(size);
  split.for_each([&](int64_t, int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) {
      const double* z = solver_.solution(i);
      double step = z[0];
      for (int64_t j = 0; j < p; ++j) step -= z[1 + j] * newton.coef_step[j];
      targets_[i] = pooled_.levels[i] + step;
      weights_[i] = std::max(pooled_.diagonal(i), 1e-200);
    }
  });
}

void StepSearch::propose(const Quadratic& model, double tolerance) {
  const int64_t size = model.size();
  targets_.resize(size);
  weights_.resize(size);
  const Partition split(size, 1 << 12);
  split.for_each([&](int64_t, int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) {
      const double slope = model.cell(i)[Quadratic::kSlope];
      weights_[i] = std::max({model.diagonal(i), std::abs(slope) / kReach, 1e-200});
      targets_[i] = model.levels[i] + slope / weights_[i];
    }
  });
  project(model, icm.levels);
  icm.coef_step.assign(model.p, 0.0);
  std::vector<double> gains(split.parts());
  split.for_each([&](int64_t part, int64_t begin, int64_t end) {
    double gain = 0;
    for (int64_t i = begin; i < end; ++i) {
      const double step = icm.levels[i] - model.levels[i];
      gain += step * (model.cell(i)[Quadratic::kSlope] - 0.5 * weights_[i] * step);
    }
    gains[part] = gain;
  });
  icm.gain = std::accumulate(gains.begin(), gains.end(), 0.0);

  find_pools(model, icm.levels);
  ends_ = pools_;
  model.pool(pools_, weights_.data(), pooled_);
  for (int round = 1;; ++round) {
    solve(tolerance);
    // Only the pools that cross are tied. PAVA would take in their neighbours too, and so close
    // the small gaps that exact times need.
    find_pools(pooled_, targets_);
    if (static_cast<int64_t>(pools_.size()) == pooled_.size()) break;
    if (round == kMaxRounds) {  // settle for the projection after all
      Buffer<double> projected;
      project(pooled_, projected);
      targets_ = projected;
      break;
    }
    for (size_t k = 0; k < pools_.size(); ++k) ends_[k] = ends_[pools_[k] - 1];
    pooled_.pool(pools_, weights_.data(), spare_);
    std::swap(pooled_, spare_);
  }
  newton.levels.resize(size);
  spread_targets();
}

void StepSearch::spread_targets() {
  for (int64_t k = 0, i = 0; k < pooled_.size(); ++k) {
    for (; i < ends_[k]; ++i) newton.levels[i] = targets_[k];
  }
}

void StepSearch::snap(double tolerance) {
  for (size_t s = 0; s + 1 < pooled_.strata.size(); ++s) {
    for (int64_t k = pooled_.strata[s] + 1; k < pooled_.strata[s + 1]; ++k) {
      const double gap = targets_[k] - targets_[k - 1];
      if (gap < 1e-7 && gap * gap * pooled_.diagonal(k) < 1e-3 * tolerance) {
        targets_[k] = targets_[k - 1];
      }
    }
  }
  spread_targets();
}

void StepSearch::profile(double* information, Buffer<double>* adjustment) {
  const int64_t p = pooled_.p;
  if (p == 0) return;
  if (solved_to_ > kProfileTolerance) solve(kProfileTolerance);
  for (int64_t j = 0; j < p; ++j) {
    for (int64_t k = 0; k <= j; ++k) {
      information[j * p + k] = information[k * p + j] = information_[j * p + k];
    }
  }
  if (!adjustment) return;
  const int64_t size = newton.levels.size();
  adjustment->resize(size * p);
  for (int64_t k = 0, i = 0; k < pooled_.size(); ++k) {
    for (; i < ends_[k]; ++i) {
      for (int64_t j = 0; j < p; ++j) (*adjustment)[j * size + i] = solver_.solution(k)[1 + j];
    }
  }
}

}  // namespace torchic
