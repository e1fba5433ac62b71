// Pooling in any order gives the same fit: first within parts, in parallel, then across their ends.
#include "pava.h"

#include <algorithm>
#include <vector>

#include "buffer.h"
#include "parallel.h"

namespace torchic {
namespace {

// A run of equal fitted values.
struct Block {
  double mean, weight;
  int64_t begin, end;
};

// The block being built. It is kept as a sum, so that taking in a value needs no division.
class OpenBlock {
 public:
  OpenBlock(const double* y, const double* weights, int64_t size, int64_t at)
      : block{y[at], weights ? weights[at] : 1.0, at, at + 1},
        y_(y),
        weights_(weights),
        size_(size),
        sum_(block.mean * block.weight) {}

  // Takes in the values ahead that are below the mean.
  void advance() {
    const int64_t start = block.end;
    for (; block.end < size_ && y_[block.end] * block.weight < sum_; ++block.end) {
      const double weight = weights_ ? weights_[block.end] : 1.0;
      sum_ += y_[block.end] * weight;
      block.weight += weight;
    }
    if (block.end > start) block.mean = sum_ / block.weight;  // a lone value keeps its last bit
  }

  // Takes in the block just behind, if that is above the mean.
  bool absorbs(const Block& behind) {
    if (!(behind.mean > block.mean)) return false;
    sum_ += behind.mean * behind.weight;
    block.weight += behind.weight;
    block = {sum_ / block.weight, block.weight, behind.begin, block.end};
    advance();
    return true;
  }

  Block block;

 private:
  const double *y_, *weights_;
  int64_t size_;
  double sum_;
};

void fit_part(const double* y, const double* weights, int64_t size, double* fitted) {
  Buffer<Block> stack(size);
  int64_t height = 0;
  for (int64_t at = 0; at < size;) {
    OpenBlock open(y, weights, size, at);
    open.advance();
    while (height > 0 && open.absorbs(stack[height - 1])) --height;
    stack[height++] = open.block;
    at = open.block.end;
  }
  for (int64_t k = 0; k < height; ++k) {
    for (int64_t i = stack[k].begin; i < stack[k].end; ++i) fitted[i] = stack[k].mean;
  }
}

}  // namespace

void pava(const double* y, const double* weights, int64_t size, double* fitted) {
  const Partition split(size, 1 << 12);
  split.for_each([&](int64_t, int64_t begin, int64_t end) {
    fit_part(y + begin, weights ? weights + begin : nullptr, end - begin, fitted + begin);
  });
  std::vector<Block> joins;
  for (int64_t part = 1; part < split.parts(); ++part) {
    if (!joins.empty() && joins.back().end > split.begin(part)) continue;
    OpenBlock open(fitted, weights, size, split.begin(part));
    open.advance();
    while (open.block.begin > 0) {
      const int64_t behind = open.block.begin - 1;
      const bool joined = !joins.empty() && joins.back().end > behind;
      if (!open.absorbs(joined ? joins.back() : OpenBlock(fitted, weights, size, behind).block))
        break;
      if (joined) joins.pop_back();
    }
    joins.push_back(open.block);
  }
  for (const Block& join : joins) std::fill(fitted + join.begin, fitted + join.end, join.mean);
}

}  // namespace torchic
