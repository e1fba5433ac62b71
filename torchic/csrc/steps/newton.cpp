#include "newton.h"

#include <algorithm>
#include <cmath>

#include "../base/dense.h"
#include "../base/parallel.h"

namespace torchic {
namespace {

// The lower triangle of B' A^-1 B, [1 + p, 1 + p], for B = (slope, cross), over some levels.
//
// With inexact solutions Z and their residuals R it is taken as B' Z + Z' R. That makes the Schur
// complement that of the subspace which Z spans: positive semi-definite, with an error of second
// order.
std::vector<double> solved_products(const Quadratic& model, const LaplacianSolver& solver,
                                    int64_t begin, int64_t end) {
  const int64_t columns = 1 + model.p;
  std::vector<double> products(columns * columns);
  for (int64_t i = begin; i < end; ++i) {
    const double* z = solver.solution(i);
    const double* r = solver.residual(i);
    const double* cross = model.cross(i);
    products[0] += model.slope(i) * z[0] + z[0] * r[0];
    for (int64_t j = 1; j < columns; ++j) {
      const double b_j = cross[j - 1];
      const double z_j = z[j];
      for (int64_t k = 0; k <= j; ++k) products[j * columns + k] += b_j * z[k] + z_j * r[k];
    }
  }
  return products;
}

}  // namespace

void JointNewtonStep::solve(const Quadratic& model, double tolerance) {
  tolerance_ = tolerance;
  solver_.solve(model, tolerance);
  eliminate_levels(model);
  find_coef_step(model);
  move_levels(model);
}

void JointNewtonStep::eliminate_levels(const Quadratic& model) {
  const Partition split(model.size(), kComputingGrain);
  std::vector<std::vector<double>> parts(split.parts());
  split.for_each([&](int64_t part, int64_t begin, int64_t end) {
    parts[part] = solved_products(model, solver_, begin, end);
  });

  const int64_t p = model.p;
  gain = model.gain;
  profile_slope_ = model.coef_slope;
  information = model.coef_curvature;
  for (const std::vector<double>& products : parts) {
    gain += 0.5 * products[0];
    for (int64_t j = 0; j < p; ++j) {
      const double* row = &products[(1 + j) * (1 + p)];
      profile_slope_[j] -= row[0];
      for (int64_t k = 0; k <= j; ++k) information[j * p + k] -= row[1 + k];
    }
  }
}

// Without information in some direction, adds the least ridge that gives a step.
void JointNewtonStep::find_coef_step(const Quadratic& model) {
  const int64_t p = model.p;
  double scale = kLeastCurvature;
  for (int64_t j = 0; j < p; ++j) {
    scale = std::max(scale, model.coef_curvature[j * p + j]);
    scale = std::max(scale, std::abs(profile_slope_[j]));
  }
  coef_step.assign(p, 0.0);
  for (double ridge = 1e-15; ridge < 1e3; ridge *= 100) {
    std::vector<double> factor = information;
    for (int64_t j = 0; j < p; ++j) factor[j * p + j] += ridge * scale;
    if (!cholesky(factor.data(), p)) continue;
    coef_step = profile_slope_;
    cholesky_solve(factor.data(), p, coef_step.data());
    break;
  }
  for (int64_t j = 0; j < p; ++j) gain += 0.5 * profile_slope_[j] * coef_step[j];
}

void JointNewtonStep::move_levels(const Quadratic& model) {
  levels.resize(model.size());
  Partition(model.size(), kComputingGrain).for_each([&](int64_t, int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) {
      double step = solver_.solution(i)[0];
      for (int64_t j = 0; j < model.p; ++j) step -= adjustment(i)[j] * coef_step[j];
      levels[i] = model.levels[i] + step;
    }
  });
}

}  // namespace torchic
