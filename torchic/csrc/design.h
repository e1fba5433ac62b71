// The covariates of a fit, and the products with them that every likelihood pass needs.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>

#include "buffer.h"
#include "simd.h"

namespace torchic {

// Rows are processed in tiles that stay in the first-level cache.
constexpr int64_t kTile = 256;

// A fit's rows as the caller holds them.
struct Covariates {
  int64_t size, p;
  const double* x;        // [size, p]
  const double* centre;   // [p], subtracted from x
  const double* offset;   // [size], or null
  const double* weights;  // [size], non-negative, or null for ones

  double weight(int64_t row) const { return weights ? weights[row] : 1.0; }

  bool same(int64_t a, int64_t b) const {
    return std::equal(x + a * p, x + (a + 1) * p, x + b * p) && (!offset || offset[a] == offset[b]);
  }

  // Equal for rows that are the same.
  uint64_t hash(int64_t row) const {
    double mixed = offset ? offset[row] : 0;
    for (int64_t j = 0; j < p; ++j) mixed = 1.618 * mixed + x[row * p + j];
    uint64_t bits;
    std::memcpy(&bits, &mixed, sizeof bits);
    return (bits * 0x9e3779b97f4a7c15) >> 32;
  }
};

// The same rows in a solver's own order, stored by column.
class Design {
 public:
  void resize(const Covariates& source, int64_t size) {
    size_ = size;
    p_ = source.p;
    x_.resize(size * p_);
    offset_.resize(source.offset ? size : 0);
  }

  void copy_row(const Covariates& source, int64_t from, int64_t to) {
    for (int64_t j = 0; j < p_; ++j)
      x_[j * size_ + to] = source.x[from * p_ + j] - source.centre[j];
    if (source.offset) offset_[to] = source.offset[from];
  }

  int64_t p() const { return p_; }
  bool has_offset() const { return !offset_.empty(); }
  double offset(int64_t row) const { return offset_[row]; }
  const double* column(int64_t j) const { return x_.data() + j * size_; }

  // eta = x coef + offset, for `count` rows from `begin`.
  template <class T>
  TORCHIC_INLINE void predict(const double* coef, int64_t begin, int64_t count, double* eta) const {
    for (int64_t i = 0; i < count; i += kLanes<T>) {
      T sum = has_offset() ? load<T>(&offset_[begin + i]) : T{};
      for (int64_t j = 0; j < p_; ++j) sum += coef[j] * load<T>(column(j) + begin + i);
      store(eta + i, sum);
    }
  }

  // sums += x' values.
  template <class T>
  TORCHIC_INLINE void add_products(const double* values, int64_t begin, int64_t count,
                                   double* sums) const {
    for (int64_t j = 0; j < p_; ++j) sums[j] += dot<T>(values, column(j) + begin, count);
  }

  // The lower triangle of gram[p x p] += x' diag(values) x, for at most a tile of rows.
  template <class T>
  TORCHIC_INLINE void add_gram(const double* values, int64_t begin, int64_t count,
                               double* gram) const {
    double scaled[kTile];
    for (int64_t j = 0; j < p_; ++j) {
      for (int64_t i = 0; i < count; i += kLanes<T>) {
        store(scaled + i, load<T>(values + i) * load<T>(column(j) + begin + i));
      }
      for (int64_t k = 0; k <= j; ++k) gram[j * p_ + k] += dot<T>(scaled, column(k) + begin, count);
    }
  }

 private:
  int64_t size_ = 0, p_ = 0;
  Buffer<double> x_, offset_;
};

}  // namespace torchic
