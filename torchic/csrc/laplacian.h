// Solves A z = b, for the negative Hessian A in the levels, by conjugate gradients. A product with
// A costs O(edges), and the preconditioner is its tridiagonal part: that is where the stiff
// couplings of exact times lie.
#pragma once

#include "buffer.h"
#include "quadratic.h"

namespace torchic {

// Where the likelihood is nearly linear in a level, curvature is added to keep that level's step
// within this reach.
constexpr double kReach = 8;

class LaplacianSolver {
 public:
  // The right-hand sides are the gradient (column 0) and each coefficient's cross derivatives.
  // Iterates until the squared residual, in the preconditioner's norm, has shrunk by `tolerance`.
  void solve(const Quadratic& model, double tolerance);

  // Each has 1 + p entries: z, and b - A z.
  const double* solution(int64_t level) const { return &solution_[level * width_]; }
  const double* residual(int64_t level) const { return &residual_[level * width_]; }

 private:
  struct Node {
    double ground;   // the diagonal without the Laplacian
    double chain;    // the coupling to the next level
    double inverse;  // of the pivot in the preconditioner's LDL' factorisation
  };

  void factor(const Quadratic& model);
  template <class T>
  void iterate(int64_t column, double tolerance);

  int64_t width_ = 0;
  Buffer<Node> nodes_;
  Buffer<Edge> far_edges_;
  Buffer<double> solution_, residual_, work_;
};

}  // namespace torchic
