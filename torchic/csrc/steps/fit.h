// Maximum likelihood with a step baseline: the NPMLE by EM-ICM, and the semi-parametric
// proportional hazards and proportional odds models. P(T <= t) = G(baseline(t) + eta).
#pragma once

#include "../base/design.h"
#include "../base/links.h"
#include "../base/outcome.h"
#include "levels.h"

namespace torchic {

struct StepEstimate {
  double* baseline;     // [intervals]: its value just above each interval
  double* coef;         // [p]
  double* information;  // [p, p]: the negative Hessian of the profile log-likelihood
  double* adjustment;   // [p, intervals], or null: minus the baseline's derivative in coef
};

// With `warm`, the estimate's baseline and coef hold a start at which every row is possible.
// `enough` is the StoppingRule's.
Outcome fit_steps(const IntervalRanges& ranges, const Covariates& covariates, Link link, bool warm,
                  double enough, const StepEstimate& estimate);

}  // namespace torchic
