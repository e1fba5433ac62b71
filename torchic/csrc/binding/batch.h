// What goes into and comes out of a batch of B fits, which differ in their weights.
#pragma once

#include "../base/design.h"
#include "../base/outcome.h"
#include "../base/simd.h"
#include "tensors.h"

namespace torchic {

// x [n, p], centre [B, p], offset [n] and weights [B, n].
class CovariateBatch {
 public:
  CovariateBatch(const Tensor& x, const Tensor& centre, const MaybeTensor& offset,
                 const MaybeTensor& weights)
      : size(extent(centre, 0, "centre")), n(extent(x, 0, "x")), p(extent(x, 1, "x")) {
    first_.size = n;
    first_.p = p;
    first_.x = read<double>(x, {n, p}, "x");
    first_.centre = read<double>(centre, {size, p}, "centre");
    first_.offset = read<double>(offset, {n}, "offset");
    first_.weights = read<double>(weights, {size, n}, "weights");
    const double* w = first_.weights;
    const auto valid = [w](int64_t i) { return (w[i] >= 0) & (w[i] < kInf); };
    if (w) require_all(size * n, valid, "weights", "must be finite and non-negative");
  }

  // Those of fit b.
  Covariates operator[](int64_t b) const {
    Covariates own = first_;
    own.centre += b * p;
    if (own.weights) own.weights += b * n;
    return own;
  }

  const int64_t size;  // B
  const int64_t n;
  const int64_t p;

 private:
  Covariates first_;
};

// [B, 4]: each fit's log-likelihood, gap, iterations and status.
struct OutcomeTable : Output<double> {
  explicit OutcomeTable(int64_t size) : Output({size, 4}) {}

  void set(int64_t b, const Outcome& outcome) const {
    double* row = data + 4 * b;
    row[0] = outcome.log_likelihood;
    row[1] = outcome.gap;
    row[2] = static_cast<double>(outcome.iterations);
    row[3] = static_cast<double>(outcome.status);
  }
};

}  // namespace torchic
