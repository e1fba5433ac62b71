// Small dense symmetric systems, row-major.
#pragma once

#include <cstdint>

namespace torchic {

// Overwrites the lower triangle of a [n, n] with the factor L of a = L L'. Returns false unless a
// is positive definite.
bool cholesky(double* a, int64_t n);

// Overwrites b [n] with the solution x of L L' x = b.
void cholesky_solve(const double* factor, int64_t n, double* b);

}  // namespace torchic
