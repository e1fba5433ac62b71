// Pool-adjacent-violators: the non-decreasing weighted least-squares fit.
#pragma once

#include <cstdint>

namespace torchic {

// Writes the fitted values of y[0, size). The weights are positive, or null for ones.
void pava(const double* y, const double* weights, int64_t size, double* fitted);

}  // namespace torchic
