// The second-order model of the log-likelihood in a working set's levels and the coefficients.
//
// In the levels, the negative Hessian is a sum of a few sparse rank-one terms for each subject. So
// a product with it takes time linear in the episodes.
#pragma once

#include <cstdint>
#include <vector>

#include "../base/buffer.h"
#include "working_set.h"

namespace torchic {

// The sum of weight * v v' over some sparse vectors v.
struct SparseTerms {
  struct Entry {
    int32_t slot;
    double value;
  };
  struct Term {
    int64_t end;  // of its entries, which begin where the previous term's end
    double weight;
  };

  // product += this * z.
  void add_product(const double* z, double* product) const;
  // matrix [size, size] += this.
  void add_to(double* matrix, int64_t size) const;

  Buffer<Entry> entries;
  Buffer<Term> terms;
};

// Short terms are kept apart by their length, so that a product's loops are predictable.
constexpr int64_t kTermLengths = 5;

// Sums over subjects, by slot where nothing else is said.
struct CurvatureSums {
  void reset(int64_t size, int64_t p);
  void add(const CurvatureSums& other);

  std::vector<double> cross;           // [slots, p]: in a level and a coefficient
  std::vector<double> coef_slope;      // [p]
  std::vector<double> coef_curvature;  // [p, p], lower triangle
  // A tridiagonal stand-in for the Gauss-Newton part: a diagonal, and a curvature in each jump. An
  // event over a few cells adds to their jumps'; any other adds its own diagonal.
  std::vector<double> ground;
  std::vector<double> chain;
};

struct EpisodeQuadratic : CurvatureSums {
  // Sums the terms into a matrix, if a product with that costs less.
  void compress();

  // product [slots] = the negative Hessian in the levels times z [slots]. Slot 0 of z must be 0.
  void times(const double* z, double* product) const;

  // About the number of multiplications in `times`.
  int64_t cost() const;

  int64_t p = 0;
  WorkingSet set;
  std::vector<SparseTerms> terms;  // [slices of the subjects, kTermLengths]
  std::vector<double> diagonal;    // from the curvature of Lambda itself

 private:
  int64_t count_entries() const;

  std::vector<double> dense_;
};

}  // namespace torchic
