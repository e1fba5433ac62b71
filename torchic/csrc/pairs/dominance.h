// Weighted counts of smaller ranks among the first rows of a list: the sums of a concordance index.
#pragma once

#include <cstdint>

namespace torchic {

// For each query k, sums [size, 2] gets the weight among rows [0, prefix[k]) with a rank below
// query[k], and that with a rank equal to it. The inputs are [size], ranks lie in [0, size), and
// prefixes do not decrease. O(size log size).
void dominance_sums(const int64_t* rank, const double* weight, const int64_t* prefix,
                    const int64_t* query, int64_t size, double* sums);

}  // namespace torchic
