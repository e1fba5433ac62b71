// The covariates of a fit, and the products with them that every likelihood pass needs.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>

#include "buffer.h"

namespace torchic {

// Rows are processed in tiles of this many, which stay in the first-level cache.
constexpr int64_t kTile = 256;

// A fit's rows as the caller holds them.
struct Covariates {
  int64_t size;
  int64_t p;
  const double* x;        // [size, p]
  const double* centre;   // [p], subtracted from x
  const double* offset;   // [size], or null
  const double* weights;  // [size], non-negative, or null for ones

  const double* row(int64_t i) const { return x + i * p; }
  double weight(int64_t i) const { return weights ? weights[i] : 1.0; }

  // Whether rows a and b have the same covariates and offset.
  bool same(int64_t a, int64_t b) const {
    if (!std::equal(row(a), row(a) + p, row(b))) return false;
    return !offset || offset[a] == offset[b];
  }

  // Equal for rows that are the same.
  uint64_t hash(int64_t i) const {
    double mixed = offset ? offset[i] : 0;
    for (int64_t j = 0; j < p; ++j) mixed = 1.618 * mixed + row(i)[j];
    uint64_t bits;
    std::memcpy(&bits, &mixed, sizeof bits);
    return (bits * 0x9e3779b97f4a7c15) >> 32;
  }
};

// The design matrix X: the same rows, centred, in a solver's own order, and stored by column.
class Design {
 public:
  // Makes room for `size` rows, which `copy_row` then fills.
  void resize(const Covariates& source, int64_t size);

  void copy_row(const Covariates& source, int64_t from, int64_t to) {
    const double* row = source.row(from);
    for (int64_t j = 0; j < p_; ++j) x_[j * size_ + to] = row[j] - source.centre[j];
    if (source.offset) offset_[to] = source.offset[from];
  }

  int64_t p() const { return p_; }
  bool has_offset() const { return !offset_.empty(); }
  double offset(int64_t row) const { return offset_[row]; }
  const double* column(int64_t j) const { return x_.data() + j * size_; }

  // These three take the rows [begin, begin + count), for a padded count. Each picks its own
  // vector instructions.

  // eta [count] = X coef + offset.
  void predict(const double* coef, int64_t begin, int64_t count, double* eta) const;

  // sums [p] += X' values.
  void add_products(const double* values, int64_t begin, int64_t count, double* sums) const;

  // The lower triangle of gram [p, p] += X' diag(values) X, for at most a tile of rows.
  void add_gram(const double* values, int64_t begin, int64_t count, double* gram) const;

 private:
  template <class T, int kVectors>
  void predict_rows(const double* coef, int64_t row, double* eta) const;

  int64_t size_ = 0;
  int64_t p_ = 0;
  Buffer<double> x_;       // [p, size]
  Buffer<double> offset_;  // [size], or empty
};

}  // namespace torchic
