// Solves A z = b on pools of tied levels by conjugate gradients, for the negative Hessian A of a
// quadratic model. The preconditioner is the model's tridiagonal stand-in.
#pragma once

#include <cstdint>
#include <vector>

#include "quadratic.h"

namespace torchic {

class PooledSystem {
 public:
  // Ties the levels on the two sides of each cell that is not open. Pool 0 stays at 0.
  void tie(const EpisodeQuadratic& model, const std::vector<uint8_t>& is_open);

  int64_t size() const { return chain_.size(); }
  int32_t pool_of(int64_t slot) const { return pool_[slot]; }

  // Iterates until the squared residual, in the preconditioner's norm, has shrunk by `tolerance`.
  // `residual` [pools] comes in as b. Returns false on meeting a direction without curvature.
  bool solve(const EpisodeQuadratic& model, double tolerance, double* z, double* residual) const;

 private:
  void precondition(const double* values, double* solved) const;

  std::vector<int32_t> pool_;
  std::vector<double> chain_;    // the coupling to the next pool
  std::vector<double> inverse_;  // of the pivot in the LDL' factorisation
};

}  // namespace torchic
