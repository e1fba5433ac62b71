// One pass over the rows of a flexible parametric fit. It is the twin of the jets in
// solvers/flexible/, for the forms that are fitted most.
#pragma once

#include <vector>

#include "../parametric/rows.h"
#include "levels.h"

namespace torchic {

// Rows that all have one kind of censoring.
struct FlexibleRows {
  Censoring kind;
  const double* log_time[2];  // the row's first finite end; the upper end of an interval
  Covariates covariates;
};

// In the P parameters: the coefficients, the baseline's, and any intercept of the cure.
struct FlexibleSums {
  explicit FlexibleSums(int64_t size) : gradient(size), hessian(size * size) {}

  double value = 0;
  std::vector<double> gradient;
  std::vector<double> hessian;  // [P, P]
};

// The weighted log-likelihood, with the density of log time for an exact row. It is NaN where a
// spline falls across a row that has weight.
FlexibleSums expand_flexible(const FlexibleForm& form, const FlexibleRows& rows,
                             const double* parameters);

}  // namespace torchic
