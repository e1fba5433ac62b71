#include "dominance.h"

#include <vector>

namespace torchic {
namespace {

// Fenwick's tree of weights by rank. Node i holds the lowest_bit(i) ranks just below i.
class FenwickTree {
 public:
  explicit FenwickTree(int64_t size) : size_(size), nodes_(size + 1) {}

  void add(int64_t rank, double weight) {
    for (int64_t i = rank + 1; i <= size_; i += lowest_bit(i)) nodes_[i] += weight;
  }

  double weight_below(int64_t rank) const {
    double sum = 0;
    for (int64_t i = rank; i > 0; i -= lowest_bit(i)) sum += nodes_[i];
    return sum;
  }

 private:
  static int64_t lowest_bit(int64_t i) { return i & -i; }

  int64_t size_;
  std::vector<double> nodes_;
};

}  // namespace

void dominance_sums(const int64_t* rank, const double* weight, const int64_t* prefix,
                    const int64_t* query, int64_t size, double* sums) {
  FenwickTree tree(size);
  std::vector<double> weight_at(size);
  int64_t row = 0;
  for (int64_t k = 0; k < size; ++k) {
    for (; row < prefix[k]; ++row) {
      weight_at[rank[row]] += weight[row];
      tree.add(rank[row], weight[row]);
    }
    sums[2 * k] = tree.weight_below(query[k]);
    sums[2 * k + 1] = weight_at[query[k]];
  }
}

}  // namespace torchic
