// Chooses where a non- or semi-parametric fit goes next, from its quadratic model alone.
//
// A step of the iterative convex minorant algorithm (ICM: a diagonal Newton step, projected by
// PAVA) says which levels to tie; that adds and removes support points. A joint Newton step then
// moves the pools and the coefficients. Pools that cross are tied in turn and the step is solved
// again.
#pragma once

#include <vector>

#include "../base/buffer.h"
#include "newton.h"
#include "pooling.h"
#include "quadratic.h"

namespace torchic {

struct Proposal {
  Buffer<double> levels;          // [levels], non-decreasing within each stratum
  std::vector<double> coef_step;  // [p]
  double gain = 0;                // by the model
};

class StepSearch {
 public:
  // Finds both proposals; `tolerance` is that of the linear solves.
  void propose(const Quadratic& model, double tolerance);

  const Proposal& icm() const { return icm_; }
  const Proposal& newton() const { return newton_; }

  // Ties the Newton proposal's pools that differ by rounding alone: where that loses far less of
  // the log-likelihood than `tolerance`.
  void tie_close_pools(double tolerance);

  // Solves the last Newton step again, more exactly, and writes the profile information, [p, p].
  void write_information(double* information);

  // After that: minus the derivative of the best levels in coefficient j, [levels].
  Buffer<double> adjustment(int64_t j) const;

 private:
  void propose_icm(const Quadratic& model);
  void propose_newton(const Quadratic& model, double tolerance);
  void weigh_pools();
  void merge_crossed_pools();
  void spread_pools_over_levels();

  Proposal icm_;
  Proposal newton_;
  Buffer<double> targets_;  // [levels]: what PAVA projects
  Buffer<double> weights_;  // of PAVA and of pooling: first of the levels, then of the pools
  Pooler pooler_;
  Quadratic pooled_;
  Quadratic repooled_;
  Pools pool_ends_;  // of the pools of pooled_, in the model's levels
  Pools crossed_;    // the runs of those pools that the step makes cross
  JointNewtonStep step_;
};

}  // namespace torchic
