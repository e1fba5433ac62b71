// One pass over the rows of a non- or semi-parametric fit. With levels a and eta = x' coef +
// offset,
//
//   log-likelihood = sum_i w_i log(G(a[upper_i] + eta_i) - G(a[lower_i] + eta_i)).
#pragma once

#include <cstdint>

#include "../base/links.h"
#include "quadratic.h"
#include "rows.h"

namespace torchic {

class StepLikelihood {
 public:
  StepLikelihood(const StepRows& rows, Link link)
      : rows_(rows), link_(link), upper_ends_(rows.n_edges) {}

  // Returns the log-likelihood at model.levels and coef [p], and fills the rest of `model` with its
  // derivatives.
  double expand(const double* coef, Quadratic& model);

 private:
  const StepRows& rows_;
  Link link_;
  Buffer<End<double>> upper_ends_;  // of the edges, whose upper level may be another thread's
};

// For the caller's rows under a fitted baseline [intervals], fills terms [3, size] with each row's
// log-likelihood and its derivatives in the lower and the upper level. An impossible row gets
// zeros.
void step_terms(const IntervalRanges& ranges, const double* baseline, const double* eta,
                int64_t size, Link link, double* terms);

}  // namespace torchic
