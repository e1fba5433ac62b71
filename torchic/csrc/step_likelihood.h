// One pass over the rows of a non- or semi-parametric fit.
#pragma once

#include "link.h"
#include "quadratic.h"
#include "step_rows.h"

namespace torchic {

class StepLikelihood {
 public:
  StepLikelihood(const StepRows& rows, Link link)
      : rows_(rows), link_(link), upper_ends_(rows.n_edges) {}

  // Returns sum_i w_i log(G(upper_i + eta_i) - G(lower_i + eta_i)) at model.levels and `coef`, and
  // fills the rest of `model` with its derivatives.
  double expand(const double* coef, Quadratic& model);

 private:
  const StepRows& rows_;
  Link link_;
  Buffer<End<double>> upper_ends_;  // of the edges, whose upper level may be another thread's
};

}  // namespace torchic
