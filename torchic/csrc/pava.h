// Pool-adjacent-violators: the non-decreasing weighted least-squares fit.
#pragma once

#include <cstdint>

#include "buffer.h"

namespace torchic {

// A run of equal fitted values; it starts where the one before it ends.
struct Pool {
  double mean, weight;
  int64_t end;
};

// Appends the pools of y[begin, end) to `pools`. The weights are positive, or null for ones.
void pool_violators(const double* y, const double* weights, int64_t begin, int64_t end,
                    Buffer<Pool>& pools);

// Writes the fitted values of y[0, size).
void pava(const double* y, const double* weights, int64_t size, double* fitted);

}  // namespace torchic
