// One pass over the rows of a parametric fit: the log-likelihood and two derivatives.
//
// With w = (log t - mu) / sigma, the baseline has the level a(w) = G^-1(P(W <= w)). Under kHazards
// and kOdds, P(T <= t | x) = G(a(w) + eta). Under kTime, eta is added to mu, and either G serves.
#pragma once

#include <vector>

#include "family.h"
#include "rows.h"

namespace torchic {

// The parameters are each stratum's k baseline parameters, then the p coefficients. Strata meet
// only through the coefficients, so the negative Hessian has these blocks and no others.
struct BlockHessian {
  std::vector<double> baseline;  // [strata, k, k]
  std::vector<double> cross;     // [strata, k, p]
  std::vector<double> coef;      // [p, p]
};

// The log-likelihood to second order.
struct Expansion {
  double value = 0;
  std::vector<double> gradient;  // [strata * k + p]
  BlockHessian hessian;
};

void expand_parametric(const ParametricRows& rows, Family family, Link link,
                       const double* parameters, Expansion& expansion);

}  // namespace torchic
