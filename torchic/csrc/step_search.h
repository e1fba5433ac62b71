// Chooses where a non- or semi-parametric fit goes next, from its quadratic model alone.
//
// An ICM step (a diagonal Newton step, projected by PAVA) says which levels to tie; that adds and
// removes support points. A joint Newton step then moves the pools and the coefficients. Pools
// that cross are tied in turn and the step is solved again.
#pragma once

#include <vector>

#include "laplacian.h"
#include "quadratic.h"

namespace torchic {

struct Proposal {
  Buffer<double> levels;  // non-decreasing within each stratum
  std::vector<double> coef_step;
  double gain = 0;  // by the model
};

class StepSearch {
 public:
  // Finds both proposals; `tolerance` is that of the linear solves.
  void propose(const Quadratic& model, double tolerance);

  // Solves the last Newton step again, more exactly. Then `information` is the Schur complement of
  // the levels, [p x p], and `adjustment` gets A^-1 times the cross derivatives, [p x levels].
  void profile(double* information, Buffer<double>* adjustment);

  // Ties the Newton proposal's pools that differ by rounding alone.
  void snap(double tolerance);

  Proposal icm, newton;

 private:
  void project(const Quadratic& model, Buffer<double>& fitted) const;
  void find_pools(const Quadratic& model, const Buffer<double>& values);
  void solve(double tolerance);
  void spread_targets();

  Quadratic pooled_, spare_;
  LaplacianSolver solver_;
  Buffer<double> targets_, weights_;
  Pools pools_;
  Pools ends_;  // of the pools of `pooled_`, in the model's levels
  std::vector<double> information_;
  double solved_to_ = 0;
};

}  // namespace torchic
