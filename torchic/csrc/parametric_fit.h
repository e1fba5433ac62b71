// A safeguarded Newton method for the parametric models.
#pragma once

#include "outcome.h"
#include "parametric_likelihood.h"

namespace torchic {

// Moves `parameters` from their start to the maximum, and leaves the derivatives there in `model`.
// The covariates are taken to have unit variance.
Outcome fit_parametric(const ParametricRows& rows, Family family, Link link, double* parameters,
                       ArrowModel& model);

}  // namespace torchic
