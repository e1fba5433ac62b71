// A safeguarded Newton method for the parametric models.
#pragma once

#include "../base/outcome.h"
#include "likelihood.h"

namespace torchic {

// Moves parameters [strata * k + p] from their start to the maximum, and leaves the derivatives
// there in `expansion`. The covariates are taken to have unit variance.
Outcome fit_parametric(const ParametricRows& rows, Family family, Link link, double* parameters,
                       Expansion& expansion);

}  // namespace torchic
