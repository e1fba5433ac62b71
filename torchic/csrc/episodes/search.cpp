#include "search.h"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "../base/dense.h"
#include "../base/parallel.h"
#include "../base/pava.h"

namespace torchic {
namespace {

constexpr double kTightTolerance = 1e-14;
constexpr int kMaxRounds = 64;
// Relative to the coefficients' curvature: too small to matter unless the likelihood is flat.
constexpr double kRidge = 1e-13;

// The stand-in's diagonal.
std::vector<double> level_weights(const EpisodeQuadratic& model) {
  std::vector<double> weights = model.ground;
  for (int64_t k = 1; k < model.set.size(); ++k) {
    weights[k] += model.chain[k];
    weights[model.set.below[k]] += model.chain[k];
  }
  return weights;
}

// Whether each working cell has a jump.
std::vector<uint8_t> rises(const WorkingSet& set, const std::vector<double>& levels) {
  std::vector<uint8_t> is_open(set.size());
  for (int64_t k = 1; k < set.size(); ++k) is_open[k] = levels[k] > levels[set.below[k]];
  return is_open;
}

bool has_crossing(const WorkingSet& set, const std::vector<double>& levels) {
  for (int64_t k = 1; k < set.size(); ++k) {
    if (levels[k] < levels[set.below[k]]) return true;
  }
  return false;
}

// Overwrites `slope` with information^-1 slope. Returns false unless that is positive definite.
bool solve_for_coef(const EpisodeQuadratic& model, std::vector<double> information,
                    std::vector<double>& slope) {
  const int64_t p = model.p;
  double scale = 1e-200;
  for (int64_t c = 0; c < p; ++c) {
    scale = std::max({scale, std::abs(model.coef_curvature[c * p + c]), std::abs(slope[c])});
  }
  for (int64_t c = 0; c < p; ++c) information[c * p + c] += kRidge * scale;
  if (!cholesky(information.data(), p)) return false;
  cholesky_solve(information.data(), p, slope.data());
  return true;
}

}  // namespace

void EpisodeSearch::take_icm_step(const EpisodeQuadratic& model) {
  const WorkingSet& set = model.set;
  const int64_t size = set.size();
  const std::vector<double> weights = level_weights(model);
  std::vector<double> targets(size);
  for (int64_t k = 1; k < size; ++k) targets[k] = set.levels[k] + set.slope[k] / weights[k];
  icm.levels.assign(size, 0.0);
  for (int64_t end = size; end > 1; end = set.first[end - 1]) {
    const int64_t begin = set.first[end - 1];
    pava(&targets[begin], &weights[begin], end - begin, &icm.levels[begin]);
  }
  icm.coef_step.assign(model.p, 0.0);
  icm.gain = 0;
  for (int64_t k = 1; k < size; ++k) {
    icm.levels[k] = std::max(icm.levels[k], 0.0);
    const double step = icm.levels[k] - set.levels[k];
    icm.gain += step * (set.slope[k] - 0.5 * weights[k] * step);
  }
}

// On the pools of system_, from the point at which each is at its lowest level. Column 0 of the
// right-hand sides is the gradient there, and the others are the coefficients' cross derivatives.
bool EpisodeSearch::take_newton_step(const EpisodeQuadratic& model, double tolerance) {
  const WorkingSet& set = model.set;
  const int64_t p = model.p;
  const int64_t pools = system_.size();
  std::vector<double> origin(pools);
  for (int64_t k = set.size() - 1; k >= 0; --k) origin[system_.pool_of(k)] = set.levels[k];
  std::vector<double> shift(set.size());
  for (int64_t k = 1; k < set.size(); ++k) shift[k] = origin[system_.pool_of(k)] - set.levels[k];
  std::vector<double> pushed(set.size());
  model.times(shift.data(), pushed.data());

  std::vector<double> sides((1 + p) * pools);
  std::vector<double> coef_slope = model.coef_slope;
  newton.gain = 0;
  for (int64_t k = 1; k < set.size(); ++k) {
    const int64_t pool = system_.pool_of(k);
    newton.gain += shift[k] * (set.slope[k] - 0.5 * pushed[k]);
    sides[pool] += set.slope[k] - pushed[k];
    for (int64_t c = 0; c < p; ++c) {
      sides[(1 + c) * pools + pool] += model.cross[k * p + c];
      coef_slope[c] -= model.cross[k * p + c] * shift[k];
    }
  }

  std::vector<double> z(sides.size());
  std::vector<double> residual = sides;
  std::vector<uint8_t> is_concave(1 + p);
  const int64_t columns_per_task = 1 + kMovingGrain / (1 + model.cost());
  Partition(1 + p, columns_per_task).for_each([&](int64_t, int64_t begin, int64_t end) {
    for (int64_t c = begin; c < end; ++c) {
      is_concave[c] = system_.solve(model, tolerance, &z[c * pools], &residual[c * pools]);
    }
  });

  // b_c' A^-1 b_d. With the residual's term, its error is of second order.
  const auto explained = [&](int64_t c, int64_t d) {
    double sum = 0;
    for (int64_t i = 1; i < pools; ++i) {
      sum += sides[c * pools + i] * z[d * pools + i] + z[c * pools + i] * residual[d * pools + i];
    }
    return sum;
  };
  information_ = model.coef_curvature;
  for (int64_t c = 0; c < p; ++c) {
    coef_slope[c] -= explained(1 + c, 0);
    for (int64_t d = 0; d <= c; ++d) information_[c * p + d] -= explained(1 + c, 1 + d);
  }
  newton.coef_step = coef_slope;
  if (std::count(is_concave.begin(), is_concave.end(), 0) > 0) return false;
  if (!solve_for_coef(model, information_, newton.coef_step)) return false;

  newton.gain += 0.5 * explained(0, 0);
  for (int64_t c = 0; c < p; ++c) {
    newton.gain += 0.5 * coef_slope[c] * newton.coef_step[c];
    for (int64_t i = 1; i < pools; ++i) z[i] -= z[(1 + c) * pools + i] * newton.coef_step[c];
  }
  newton.levels.resize(set.size());
  for (int64_t k = 0; k < set.size(); ++k) {
    newton.levels[k] = origin[system_.pool_of(k)] + z[system_.pool_of(k)];
  }
  return true;
}

bool EpisodeSearch::tie_at_once(const EpisodeQuadratic& model, double tolerance) {
  system_.tie(model, rises(model.set, icm.levels));
  while (take_newton_step(model, tolerance)) {
    if (!has_crossing(model.set, newton.levels)) return true;
    system_.tie(model, rises(model.set, newton.levels));
  }
  return false;
}

bool EpisodeSearch::tie_in_turn(const EpisodeQuadratic& model) {
  const WorkingSet& set = model.set;
  std::vector<uint8_t> is_open(set.size(), true);
  std::vector<double> jumps(set.size());  // of a point that moves toward each solution in turn
  for (int64_t k = 1; k < set.size(); ++k) jumps[k] = set.levels[k] - set.levels[set.below[k]];
  for (int round = 0; round < kMaxRounds; ++round) {
    system_.tie(model, is_open);
    if (!take_newton_step(model, kTightTolerance)) return false;
    if (!has_crossing(set, newton.levels)) return true;
    const auto target = [&](int64_t k) { return newton.levels[k] - newton.levels[set.below[k]]; };
    const auto meeting = [&](int64_t k) {
      return target(k) < 0 ? jumps[k] / (jumps[k] - target(k)) : 2.0;
    };
    double first = 1;
    for (int64_t k = 1; k < set.size(); ++k) first = std::min(first, meeting(k));
    for (int64_t k = 1; k < set.size(); ++k) {
      if (meeting(k) <= first) is_open[k] = false;
      jumps[k] = std::max(0.0, jumps[k] + first * (target(k) - jumps[k]));
    }
  }
  return tie_at_once(model, kTightTolerance);
}

bool EpisodeSearch::propose(const EpisodeQuadratic& model, double tolerance) {
  take_icm_step(model);
  if (!tie_at_once(model, tolerance)) return false;
  return is_promising() || tie_in_turn(model);
}

void EpisodeSearch::profile(const EpisodeQuadratic& model, const std::vector<double>& target,
                            double* information) {
  const int64_t p = model.p;
  system_.tie(model, rises(model.set, target));
  take_newton_step(model, kTightTolerance);
  for (int64_t c = 0; c < p; ++c) {
    for (int64_t d = 0; d <= c; ++d) {
      information[c * p + d] = information_[c * p + d];
      information[d * p + c] = information_[c * p + d];
    }
  }
}

void EpisodeSearch::snap(const EpisodeQuadratic& model, double tolerance) {
  const std::vector<double> weights = level_weights(model);
  for (int64_t k = 1; k < model.set.size(); ++k) {
    const double below = newton.levels[model.set.below[k]];
    const double jump = newton.levels[k] - below;
    if (jump < 1e-7 && jump * jump * weights[k] < 1e-3 * tolerance) newton.levels[k] = below;
  }
}

}  // namespace torchic
