// The generalized gamma's W at many points, for the distributions' curves and quantiles.
#pragma once

#include <cstdint>

namespace torchic {

// A row for the log-density, and one each for its derivatives in w and in q. Then three such for
// the log of a tail over the density. Then 1 where that is the upper tail, and else -1.
constexpr int64_t kGammaTerms = 7;

// Fills terms [kGammaTerms, size].
void gamma_terms(const double* w, const double* q, int64_t size, double* terms);

}  // namespace torchic
