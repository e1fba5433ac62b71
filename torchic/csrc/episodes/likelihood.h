// The passes over the subjects of a fit with entry or episodes.
#pragma once

#include <vector>

#include "../base/buffer.h"
#include "../base/links.h"
#include "exposure.h"
#include "histories.h"
#include "quadratic.h"

namespace torchic {

class EpisodeLikelihood {
 public:
  EpisodeLikelihood(const Histories& histories, Link link, int64_t n_cells);

  // The weighted log-likelihood at `levels`, which go by boundary, and `coef`.
  double evaluate(const double* levels, const double* coef);

  // Its slope in every level, at the point last evaluated.
  const double* slopes();

  // Fills `model` on its working set, at the point last evaluated. Unless `exact`, the curvature is
  // that of Gauss and Newton, which is never negative.
  void expand(bool exact, EpisodeQuadratic& model);

  // What `evaluate` leaves of one slice of the histories.
  struct Evaluated {
    struct Subject {
      ByPart exposure;
      ByPart slope;  // in the exposures, without the subject's weight
    };
    Buffer<Subject> subjects;
    Buffer<double> risk;  // by piece: exp(eta)
    Buffer<double> pull;  // by piece: the slope in Lambda at its upper boundary, from it alone
    double value = 0;
  };

 private:
  const Histories& histories_;
  bool is_odds_;
  Buffer<double> cumulative_;  // Lambda, by boundary
  Buffer<double> slopes_;
  std::vector<Evaluated> evaluated_;
  std::vector<CurvatureSums> sums_;
};

}  // namespace torchic
