#include "design.h"

#include "simd.h"

namespace torchic {

void Design::resize(const Covariates& source, int64_t size) {
  size_ = size;
  p_ = source.p;
  x_.resize(size * p_);
  offset_.resize(source.offset ? size : 0);
}

// eta for kVectors vectors of rows from `row` on. Several at a time share the loads of coef.
template <class T, int kVectors>
TORCHIC_INLINE void Design::predict_rows(const double* coef, int64_t row, double* eta) const {
  T sums[kVectors] = {};
  if (has_offset()) {
    TORCHIC_UNROLL
    for (int k = 0; k < kVectors; ++k) sums[k] = load<T>(&offset_[row] + k * kLanes<T>);
  }
  for (int64_t j = 0; j < p_; ++j) {
    const double* x = column(j) + row;
    TORCHIC_UNROLL
    for (int k = 0; k < kVectors; ++k) sums[k] += coef[j] * load<T>(x + k * kLanes<T>);
  }
  TORCHIC_UNROLL
  for (int k = 0; k < kVectors; ++k) store(eta + k * kLanes<T>, sums[k]);
}

void Design::predict(const double* coef, int64_t begin, int64_t count, double* eta) const {
  dispatch([&](auto lanes) TORCHIC_LAMBDA {
    using T = typename decltype(lanes)::type;
    constexpr int64_t kBlock = 4 * kLanes<T>;
    int64_t i = 0;
    for (; i + kBlock <= count; i += kBlock) predict_rows<T, 4>(coef, begin + i, eta + i);
    for (; i < count; i += kLanes<T>) predict_rows<T, 1>(coef, begin + i, eta + i);
  });
}

void Design::add_products(const double* values, int64_t begin, int64_t count, double* sums) const {
  if (p_ == 0) return;
  dispatch([&](auto lanes) TORCHIC_LAMBDA {
    using T = typename decltype(lanes)::type;
    add_dots<T>(values, column(0) + begin, p_, size_, count, sums);
  });
}

void Design::add_gram(const double* values, int64_t begin, int64_t count, double* gram) const {
  dispatch([&](auto lanes) TORCHIC_LAMBDA {
    using T = typename decltype(lanes)::type;
    double scaled[kTile];
    for (int64_t j = 0; j < p_; ++j) {
      const double* x = column(j) + begin;
      for (int64_t i = 0; i < count; i += kLanes<T>) {
        store(scaled + i, load<T>(values + i) * load<T>(x + i));
      }
      add_dots<T>(scaled, column(0) + begin, j + 1, size_, count, gram + j * p_);
    }
  });
}

}  // namespace torchic
