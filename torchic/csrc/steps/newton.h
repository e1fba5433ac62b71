// The joint Newton step of a quadratic model, in its levels and its coefficients.
//
// The levels are eliminated. With z = A^-1 slope and Z = A^-1 cross:
//
//   information   = coef_curvature - cross' Z     the Schur complement: the profile information
//   profile slope = coef_slope - cross' z
//   coef_step     = information^-1 profile slope
//   level step    = z - Z coef_step
#pragma once

#include <cstdint>
#include <vector>

#include "../base/buffer.h"
#include "laplacian.h"
#include "quadratic.h"

namespace torchic {

class JointNewtonStep {
 public:
  // `tolerance` is that of the conjugate gradients.
  void solve(const Quadratic& model, double tolerance);

  double tolerance() const { return tolerance_; }

  // A level's row of Z, [p]: minus the derivative of the best level in the coefficients.
  const double* adjustment(int64_t level) const { return solver_.solution(level) + 1; }

  Buffer<double> levels;            // [levels], after the step; they may cross
  std::vector<double> coef_step;    // [p]
  std::vector<double> information;  // [p, p], lower triangle
  double gain = 0;                  // by the model

 private:
  void eliminate_levels(const Quadratic& model);
  void find_coef_step(const Quadratic& model);
  void move_levels(const Quadratic& model);

  LaplacianSolver solver_;
  std::vector<double> profile_slope_;  // [p]
  double tolerance_ = 0;
};

}  // namespace torchic
