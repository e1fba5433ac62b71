#include "fit.h"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

#include "../base/dense.h"

namespace torchic {
namespace {

using Vector = std::vector<double>;

// The longest step, in natural units.
constexpr double kMaxStep = 3;

struct Dimensions {
  int64_t strata;
  int64_t k;  // baseline parameters in each stratum
  int64_t p;  // coefficients

  int64_t first_coef() const { return strata * k; }
};

// What counts as a large change in each parameter: sigma for those on the scale of log time,
// else 1.
Vector natural_units(const double* parameters, const Dimensions& size, Link link) {
  Vector units(size.first_coef() + size.p, 1.0);
  const bool has_sigma = size.k > 1;
  if (!has_sigma) return units;
  double mean_log_sigma = 0;
  for (int64_t s = 0; s < size.strata; ++s) {
    const double log_sigma = parameters[s * size.k + 1];
    units[s * size.k] = std::exp(log_sigma);
    mean_log_sigma += log_sigma / size.strata;
  }
  if (link == Link::kTime) {
    std::fill(units.begin() + size.first_coef(), units.end(), std::exp(mean_log_sigma));
  }
  return units;
}

// Solves with a [n, n] plus the least ridge of a ladder that makes it positive definite. The ridge
// starts from the size of the gradient, which keeps a step away from a saddle near one unit.
class RidgedSystem {
 public:
  RidgedSystem(const double* a, const double* gradient, const double* units, int64_t n) : n_(n) {
    if (factorise(a, units, 0)) return;
    double scale = 1e-200;
    for (int64_t i = 0; i < n; ++i) {
      scale = std::max(scale, std::abs(gradient[i]) * units[i]);
      scale = std::max(scale, 1e-12 * std::abs(a[i * n + i]) * units[i] * units[i]);
    }
    double ridge = 0.01 * scale;
    for (int rung = 0; rung < 60 && !factorise(a, units, ridge); ++rung) ridge *= 4;
    // Twice that ridge keeps clear of a singular matrix.
    if (!factorise(a, units, 2 * ridge)) factor_.assign(n * n, kNaN);
  }

  // Overwrites b [n] with the solution.
  void solve(double* b) const { cholesky_solve(factor_.data(), n_, b); }

 private:
  bool factorise(const double* a, const double* units, double ridge) {
    factor_.assign(a, a + n_ * n_);
    for (int64_t i = 0; i < n_; ++i) factor_[i * n_ + i] += ridge / (units[i] * units[i]);
    return cholesky(factor_.data(), n_);
  }

  int64_t n_;
  Vector factor_;
};

// Eliminates one stratum after another, so that the cost is linear in their number. With a
// stratum's baseline block B, cross block C and gradient g:
//
//   (coef block - sum C' B^-1 C) coef step = coef gradient - sum C' B^-1 g,
//   the stratum's step = B^-1 g - B^-1 C coef step.
Vector newton_step(const Expansion& expansion, const Vector& units, const Dimensions& size) {
  const int64_t k = size.k;
  const int64_t p = size.p;
  const BlockHessian& hessian = expansion.hessian;
  Vector step = expansion.gradient;
  double* coef_step = step.data() + size.first_coef();
  Vector schur_complement = hessian.coef;
  Vector adjustments(size.strata * p * k);  // [strata, p, k]: the columns of B^-1 C

  for (int64_t s = 0; s < size.strata; ++s) {
    double* stratum_step = &step[s * k];
    const double* cross = hessian.cross.data() + s * k * p;
    const RidgedSystem block(&hessian.baseline[s * k * k], stratum_step, &units[s * k], k);
    block.solve(stratum_step);
    for (int64_t j = 0; j < p; ++j) {
      double* adjustment = &adjustments[(s * p + j) * k];
      for (int64_t i = 0; i < k; ++i) adjustment[i] = cross[i * p + j];
      block.solve(adjustment);
      for (int64_t i = 0; i < k; ++i) {
        coef_step[j] -= cross[i * p + j] * stratum_step[i];
        for (int64_t l = 0; l <= j; ++l) {
          schur_complement[j * p + l] -= adjustment[i] * cross[i * p + l];
        }
      }
    }
  }

  const double* coef_units = units.data() + size.first_coef();
  RidgedSystem(schur_complement.data(), coef_step, coef_units, p).solve(coef_step);

  for (int64_t s = 0; s < size.strata; ++s) {
    for (int64_t j = 0; j < p; ++j) {
      const double* adjustment = &adjustments[(s * p + j) * k];
      for (int64_t i = 0; i < k; ++i) step[s * k + i] -= adjustment[i] * coef_step[j];
    }
  }
  return step;
}

double largest_in_units(const Vector& step, const Vector& units) {
  double largest = 0;
  for (size_t i = 0; i < step.size(); ++i) {
    largest = std::max(largest, std::abs(step[i]) / units[i]);
  }
  return largest;
}

bool has_finite_curvature(const Expansion& expansion) {
  const Vector& baseline = expansion.hessian.baseline;
  return std::isfinite(std::accumulate(baseline.begin(), baseline.end(), 0.0));
}

class ParametricFit {
 public:
  ParametricFit(const ParametricRows& rows, Family family, Link link, double* parameters,
                Expansion& expansion)
      : rows_(rows),
        family_(family),
        link_(link),
        rule_(rows.total_weight),
        parameters_(parameters),
        current_(expansion) {}

  Outcome maximise() {
    const Dimensions size{rows_.n_strata, parameter_count(family_), rows_.design.p()};
    expand_parametric(rows_, family_, link_, parameters_, current_);
    for (Outcome outcome;; ++outcome.iterations) {
      outcome.log_likelihood = current_.value;
      const Vector units = natural_units(parameters_, size, link_);
      const Vector step = newton_step(current_, units, size);
      const double slope =
          std::inner_product(step.begin(), step.end(), current_.gradient.begin(), 0.0);
      const double gain = 0.5 * slope;
      const double largest = largest_in_units(step, units);

      rule_.judge(outcome, std::abs(gain), largest);
      if (outcome.status == Status::kConverged) {
        for (size_t i = 0; i < step.size(); ++i) parameters_[i] += step[i];
      }
      if (outcome.status != Status::kRunning) return outcome;

      const double length = std::min(1.0, kMaxStep / largest);
      if (!line_search(step, gain, length)) {
        outcome.status = Status::kStalled;
        return outcome;
      }
    }
  }

 private:
  // Moves by at most length * step, whose whole is predicted to gain `gain`. Returns whether it
  // did.
  bool line_search(const Vector& step, double gain, double length) {
    Vector moved(step.size());
    for (int attempt = 0; attempt < kMaxTrials; ++attempt) {
      for (size_t i = 0; i < step.size(); ++i) moved[i] = parameters_[i] + length * step[i];
      expand_parametric(rows_, family_, link_, moved.data(), trial_);
      const bool gained = rule_.accepts(current_.value, trial_.value, length * gain);
      if (gained && has_finite_curvature(trial_)) {
        std::copy(moved.begin(), moved.end(), parameters_);
        std::swap(current_, trial_);
        return true;
      }
      length *= kBacktrack;
    }
    return false;
  }

  const ParametricRows& rows_;
  Family family_;
  Link link_;
  StoppingRule rule_;
  double* parameters_;
  Expansion& current_;  // at parameters_
  Expansion trial_;
};

}  // namespace

Outcome fit_parametric(const ParametricRows& rows, Family family, Link link, double* parameters,
                       Expansion& expansion) {
  return ParametricFit(rows, family, link, parameters, expansion).maximise();
}

}  // namespace torchic
