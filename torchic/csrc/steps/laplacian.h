// Solves A z = b, for the negative Hessian A in the levels, by conjugate gradients. A product with
// A costs O(edges). The preconditioner M is A's tridiagonal part: that is where the stiff couplings
// of exact times lie.
#pragma once

#include <cstdint>

#include "../base/buffer.h"
#include "quadratic.h"

namespace torchic {

// A level's row of A, and of the factorisation M = L D L'.
struct TridiagonalRow {
  double curvature;      // the diagonal without the Laplacian
  double to_next;        // the coupling to the next level
  double inverse_pivot;  // 1 / D

  // Minus L's entry below the diagonal.
  double multiplier() const { return to_next * inverse_pivot; }
};

class LaplacianSolver {
 public:
  // The right-hand sides are the slopes (column 0) and each coefficient's cross derivatives.
  // Iterates until r' M^-1 r, for the residual r, has shrunk by the factor `tolerance`.
  void solve(const Quadratic& model, double tolerance);

  // Each is [1 + p]: z, and r = b - A z.
  const double* solution(int64_t level) const { return &solution_[level * width_]; }
  const double* residual(int64_t level) const { return &residual_[level * width_]; }

 private:
  void factorise(const Quadratic& model);
  void set_right_sides(const Quadratic& model);
  template <class T>
  void solve_columns(int64_t first_column, double tolerance);

  int64_t width_ = 0;  // 1 + p, rounded up to whole vectors
  Buffer<TridiagonalRow> rows_;
  Buffer<Edge> long_edges_;  // those that skip a level
  Buffer<double> solution_;  // [levels, width]
  Buffer<double> residual_;  // [levels, width]
  Buffer<double> work_;      // [width / lanes, 2, levels, lanes]
};

}  // namespace torchic
