#include "matmul.h"

#include <algorithm>
#include <utility>
#include <vector>

#include "compiler.h"
#include "parallel.h"

namespace torchic {
namespace {

// The sum of a(i, k) b(k, j) over k in [begin, end). Four sums hide the latency of an addition.
TORCHIC_INLINE double partial_product(const MatrixView& a, const MatrixView& b, int64_t i,
                                      int64_t j, int64_t begin, int64_t end) {
  double sums[4] = {};
  int64_t k = begin;
  for (; k + 4 <= end; k += 4) {
    TORCHIC_UNROLL
    for (int l = 0; l < 4; ++l) sums[l] += a(i, k + l) * b(k + l, j);
  }
  for (; k < end; ++k) sums[0] += a(i, k) * b(k, j);
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

// For short sums: each task takes some rows of the product.
void multiply_by_rows(const MatrixView& a, const MatrixView& b, double* product) {
  const int64_t work_per_row = 1 + a.columns * b.columns;
  const Partition split(a.rows, 1 + kMovingGrain / work_per_row);
  split.for_each([&](int64_t, int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) {
      for (int64_t j = 0; j < b.columns; ++j) {
        product[i * b.columns + j] = partial_product(a, b, i, j, 0, a.columns);
      }
    }
  });
}

// For long sums: each task takes some terms of every sum, in slabs that stay in the cache.
void multiply_by_terms(const MatrixView& a, const MatrixView& b, double* product) {
  constexpr int64_t kSlab = 256;
  const int64_t size = a.rows * b.columns;
  const Partition split(a.columns, kComputingGrain);
  std::vector<std::vector<double>> parts(split.parts());
  split.for_each([&](int64_t part, int64_t begin, int64_t end) {
    std::vector<double> sums(size);
    for (int64_t slab = begin; slab < end; slab += kSlab) {
      const int64_t slab_end = std::min(end, slab + kSlab);
      for (int64_t i = 0; i < a.rows; ++i) {
        for (int64_t j = 0; j < b.columns; ++j) {
          sums[i * b.columns + j] += partial_product(a, b, i, j, slab, slab_end);
        }
      }
    }
    parts[part] = std::move(sums);
  });
  std::fill_n(product, size, 0.0);
  for (const std::vector<double>& sums : parts) {
    for (int64_t i = 0; i < size; ++i) product[i] += sums[i];
  }
}

}  // namespace

void matmul(const MatrixView& a, const MatrixView& b, double* product) {
  if (a.columns < kComputingGrain) {
    multiply_by_rows(a, b, product);
  } else {
    multiply_by_terms(a, b, product);
  }
}

}  // namespace torchic
