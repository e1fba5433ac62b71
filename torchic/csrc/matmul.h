// A matrix product whose rounding does not depend on the number of threads, as BLAS's does.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "parallel.h"

namespace torchic {

struct MatrixView {
  const double* data;
  int64_t rows, columns, row_stride, column_stride;

  double operator()(int64_t i, int64_t j) const { return data[i * row_stride + j * column_stride]; }
};

// out[a.rows x b.columns] = a b.
inline void matmul(const MatrixView& a, const MatrixView& b, double* out) {
  const int64_t depth = a.columns, size = a.rows * b.columns;
  // Four sums at a time hide the latency of an addition.
  const auto product = [&](int64_t i, int64_t j, int64_t begin, int64_t end) {
    double sums[4] = {};
    int64_t k = begin;
    for (; k + 4 <= end; k += 4) {
      for (int l = 0; l < 4; ++l) sums[l] += a(i, k + l) * b(k + l, j);
    }
    for (; k < end; ++k) sums[0] += a(i, k) * b(k, j);
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
  };
  if (depth < 4096) {
    Partition(a.rows, 1 + 16384 / (1 + depth * b.columns))
        .for_each([&](int64_t, int64_t begin, int64_t end) {
          for (int64_t i = begin; i < end; ++i) {
            for (int64_t j = 0; j < b.columns; ++j)
              out[i * b.columns + j] = product(i, j, 0, depth);
          }
        });
    return;
  }
  const Partition split(depth, 4096);
  std::vector<std::vector<double>> parts(split.parts());
  split.for_each([&](int64_t part, int64_t begin, int64_t end) {
    std::vector<double> sums(size);
    for (int64_t k = begin; k < end; k += 256) {  // a slab that stays in the cache
      for (int64_t i = 0; i < a.rows; ++i) {
        for (int64_t j = 0; j < b.columns; ++j)
          sums[i * b.columns + j] += product(i, j, k, std::min(end, k + 256));
      }
    }
    parts[part] = std::move(sums);
  });
  std::fill_n(out, size, 0.0);
  for (const std::vector<double>& sums : parts) {
    for (int64_t i = 0; i < size; ++i) out[i] += sums[i];
  }
}

}  // namespace torchic
