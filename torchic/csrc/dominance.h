// Weighted counts of smaller ranks among the first rows of a list, with a Fenwick tree.
#pragma once

#include <cstdint>
#include <vector>

namespace torchic {

// For each query k, the weight among rows [0, prefix[k]) with a rank below query[k], and with a
// rank equal to it: sums[2 k] and sums[2 k + 1]. All arrays have `size` entries, ranks lie in
// [0, size), and prefixes do not decrease. O(size log size).
inline void dominance_sums(const int64_t* rank, const double* weight, const int64_t* prefix,
                           const int64_t* query, int64_t size, double* sums) {
  std::vector<double> tree(size + 1), tied(size);
  for (int64_t k = 0, row = 0; k < size; ++k) {
    for (; row < prefix[k]; ++row) {
      tied[rank[row]] += weight[row];
      for (int64_t i = rank[row] + 1; i <= size; i += i & -i) tree[i] += weight[row];
    }
    double below = 0;
    for (int64_t i = query[k]; i > 0; i -= i & -i) below += tree[i];
    sums[2 * k] = below;
    sums[2 * k + 1] = tied[query[k]];
  }
}

}  // namespace torchic
