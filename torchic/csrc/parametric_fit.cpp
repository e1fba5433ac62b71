#include "parametric_fit.h"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "dense.h"

namespace torchic {
namespace {

using Vector = std::vector<double>;

// The longest step, in units.
constexpr double kMaxStep = 3;

// What counts as a large change in each parameter: sigma for those on the scale of log time,
// else 1.
Vector natural_units(const double* parameters, int64_t strata, int64_t k, int64_t p, Link link) {
  Vector units(strata * k + p, 1.0);
  if (k == 1) return units;
  double mean_log_sigma = 0;
  for (int64_t s = 0; s < strata; ++s) {
    units[s * k] = std::exp(parameters[s * k + 1]);
    mean_log_sigma += parameters[s * k + 1] / strata;
  }
  if (link == Link::kTime) std::fill_n(units.begin() + strata * k, p, std::exp(mean_log_sigma));
  return units;
}

// Solves with a[n x n] plus the least ridge of a ladder that makes it positive definite. The ridge
// starts from the size of the gradient, which keeps a step away from a saddle near one unit.
class RidgedSystem {
 public:
  RidgedSystem(const double* a, const double* gradient, const double* units, int64_t n) : n_(n) {
    double size = 1e-200;
    for (int64_t i = 0; i < n; ++i) {
      size = std::max({size, std::abs(gradient[i]) * units[i],
                       1e-12 * std::abs(a[i * n + i]) * units[i] * units[i]});
    }
    const auto factorise = [&](double ridge) {
      factor_.assign(a, a + n * n);
      for (int64_t i = 0; i < n; ++i) factor_[i * n + i] += ridge / (units[i] * units[i]);
      return cholesky(factor_.data(), n);
    };
    if (factorise(0)) return;
    double ridge = 0.01 * size;
    for (int rung = 0; rung < 60 && !factorise(ridge); ++rung) ridge *= 4;
    if (!factorise(2 * ridge)) factor_.assign(n * n, kNaN);
  }

  void solve(double* b) const { cholesky_solve(factor_.data(), n_, b); }

 private:
  int64_t n_;
  Vector factor_;
};

// Eliminates one stratum after another, so that the cost is linear in their number.
Vector newton_step(const ArrowModel& model, const Vector& units, int64_t strata, int64_t k,
                   int64_t p) {
  Vector step = model.gradient, schur = model.corner, response(strata * p * k);
  double* coef_step = step.data() + strata * k;
  for (int64_t s = 0; s < strata; ++s) {
    double* own = &step[s * k];
    const RidgedSystem block(&model.blocks[s * k * k], own, &units[s * k], k);
    block.solve(own);
    const double* cross = model.cross.data() + s * k * p;
    for (int64_t j = 0; j < p; ++j) {
      double* column = &response[(s * p + j) * k];
      for (int64_t i = 0; i < k; ++i) column[i] = cross[i * p + j];
      block.solve(column);
      for (int64_t i = 0; i < k; ++i) {
        coef_step[j] -= cross[i * p + j] * own[i];
        for (int64_t l = 0; l <= j; ++l) schur[j * p + l] -= column[i] * cross[i * p + l];
      }
    }
  }
  RidgedSystem(schur.data(), coef_step, units.data() + strata * k, p).solve(coef_step);
  for (int64_t s = 0; s < strata; ++s) {
    for (int64_t j = 0; j < p; ++j) {
      for (int64_t i = 0; i < k; ++i)
        step[s * k + i] -= response[(s * p + j) * k + i] * coef_step[j];
    }
  }
  return step;
}

}  // namespace

Outcome fit_parametric(const ParametricRows& rows, Family family, Link link, double* parameters,
                       ArrowModel& model) {
  const int64_t strata = rows.n_strata, k = parameter_count(family), p = rows.design.p();
  StoppingRule rule(rows.total_weight);
  Outcome outcome;
  ArrowModel trial;
  expand_parametric(rows, family, link, parameters, model);
  for (;; ++outcome.iterations) {
    outcome.log_likelihood = model.value;
    const Vector units = natural_units(parameters, strata, k, p, link);
    const Vector step = newton_step(model, units, strata, k, p);
    const double gain =
        0.5 * std::inner_product(step.begin(), step.end(), model.gradient.begin(), 0.0);
    double largest = 0;
    for (size_t i = 0; i < step.size(); ++i)
      largest = std::max(largest, std::abs(step[i]) / units[i]);
    rule.judge(outcome, std::abs(gain), largest);
    if (outcome.status == Status::kConverged) {
      for (size_t i = 0; i < step.size(); ++i) parameters[i] += step[i];
    }
    if (outcome.status != Status::kRunning) return outcome;

    Vector moved(step.size());
    double length = std::min(1.0, kMaxStep / largest);
    for (int attempt = 0;; ++attempt, length *= 0.4) {
      if (attempt == 30) {
        outcome.status = Status::kStalled;
        return outcome;
      }
      for (size_t i = 0; i < step.size(); ++i) moved[i] = parameters[i] + length * step[i];
      expand_parametric(rows, family, link, moved.data(), trial);
      const double check = std::accumulate(trial.blocks.begin(), trial.blocks.end(), 0.0);
      if (std::isfinite(check) && rule.accepts(model.value, trial.value, length * gain)) break;
    }
    std::copy(moved.begin(), moved.end(), parameters);
    std::swap(model, trial);
  }
}

}  // namespace torchic
