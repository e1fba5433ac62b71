// Maximum likelihood with a step baseline, for subjects who enter late or whose covariates change.
//
// The unknowns are the baseline's cumulative hazard at every boundary, and the coefficients. Few
// cells have a jump at the maximum, so each iteration:
//
// 1. makes one pass for the slope in every jump, and picks a working set of cells from it;
// 2. makes another for the quadratic model on that set, with the curvature of Gauss and Newton
//    where the exact one is not concave;
// 3. takes a Newton step on that model in which no jump is negative, with a line search.
#pragma once

#include <cstdint>

#include "../base/design.h"
#include "../base/links.h"
#include "../base/outcome.h"
#include "timeline.h"

namespace torchic {

struct EpisodeEstimate {
  double* levels;       // [cells]
  int64_t* infinite;    // [cells]: 1 where the jump is, each stratum's last cell aside
  double* coef;         // [p]
  double* information;  // [p, p]: the negative Hessian of the profile log-likelihood
};

// `episodes` has a row for each episode, and `weights` (or null) one for each subject. With `warm`,
// the estimate's levels and coef hold a start. `enough` is the StoppingRule's.
Outcome fit_episodes(const Timeline& timeline, const Covariates& episodes, const double* weights,
                     Link link, bool warm, double enough, const EpisodeEstimate& estimate);

// Overwrites each row of `sides` [count, cells] with A^-1 times it, where A is the negative Hessian
// in the levels at a maximum, on the pools between its jumps.
void solve_at_maximum(const Timeline& timeline, const Covariates& episodes, const double* weights,
                      Link link, const double* levels, const double* coef, int64_t count,
                      double* sides);

}  // namespace torchic
