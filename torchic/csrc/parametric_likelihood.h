// One fused pass over the rows of a parametric fit: the log-likelihood and two derivatives.
#pragma once

#include <vector>

#include "family.h"
#include "parametric_rows.h"

namespace torchic {

// Parameters are each stratum's k baseline parameters, then the p coefficients. Strata meet only
// through the coefficients, so the negative Hessian has the shape of an arrow.
struct ArrowModel {
  double value;
  std::vector<double> gradient;  // [strata * k + p]
  std::vector<double> blocks;    // [strata, k, k]
  std::vector<double> cross;     // [strata, k, p]
  std::vector<double> corner;    // [p, p]
};

// Under kHazards and kOdds, eta is added to the distribution function on that scale; under kTime,
// to mu.
void expand_parametric(const ParametricRows& rows, Family family, Link link,
                       const double* parameters, ArrowModel& model);

}  // namespace torchic
