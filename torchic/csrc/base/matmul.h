// A matrix product whose rounding does not depend on the number of threads, as BLAS's does.
#pragma once

#include <cstdint>

namespace torchic {

struct MatrixView {
  const double* data;
  int64_t rows;
  int64_t columns;
  int64_t row_stride;
  int64_t column_stride;

  double operator()(int64_t i, int64_t j) const { return data[i * row_stride + j * column_stride]; }
};

// product [a.rows, b.columns] = a b.
void matmul(const MatrixView& a, const MatrixView& b, double* product);

}  // namespace torchic
