// Chooses where a fit with entry or episodes goes next, from its quadratic model alone.
//
// An ICM step (a diagonal Newton step, projected by PAVA) says which levels to tie. A joint Newton
// step then moves the pools and the coefficients. Pools that cross are tied in turn and the step is
// solved again. Tying all of them at once is fast, but can overshoot where the model is nearly
// flat. Then they are tied one by one in the order in which they meet, which cannot (Lawson and
// Hanson).
#pragma once

#include <vector>

#include "pooled.h"
#include "quadratic.h"

namespace torchic {

class EpisodeSearch {
 public:
  struct Proposal {
    std::vector<double> levels;  // by slot; non-decreasing within each stratum
    std::vector<double> coef_step;
    double gain = 0;  // by the model
  };

  // Finds both proposals; `tolerance` is that of the linear solves. Returns false, with no Newton
  // proposal, if the model is not concave.
  bool propose(const EpisodeQuadratic& model, double tolerance);

  // The Schur complement of the levels that `target` keeps apart, [p, p].
  void profile(const EpisodeQuadratic& model, const std::vector<double>& target,
               double* information);

  // Ties the Newton proposal's levels that differ by rounding alone.
  void snap(const EpisodeQuadratic& model, double tolerance);

  bool is_promising() const { return newton.gain >= 0.1 * icm.gain; }

  Proposal icm;
  Proposal newton;

 private:
  void take_icm_step(const EpisodeQuadratic& model);
  bool tie_at_once(const EpisodeQuadratic& model, double tolerance);
  bool tie_in_turn(const EpisodeQuadratic& model);
  bool take_newton_step(const EpisodeQuadratic& model, double tolerance);

  PooledSystem system_;
  std::vector<double> information_;  // lower triangle
};

}  // namespace torchic
