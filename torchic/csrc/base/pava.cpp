// Pooling in any order gives the same fit: first within parts, in parallel, then across their ends.
#include "pava.h"

#include <algorithm>
#include <vector>

#include "buffer.h"
#include "parallel.h"

namespace torchic {
namespace {

// A run of equal fitted values, at [begin, end).
struct Block {
  double mean;
  double weight;
  int64_t begin;
  int64_t end;
};

// The values to be fitted.
struct Sequence {
  const double* y;
  const double* weights;  // or null for ones
  int64_t size;

  double weight(int64_t i) const { return weights ? weights[i] : 1.0; }
  Block lone_block(int64_t i) const { return {y[i], weight(i), i, i + 1}; }
};

// The block being built. It is kept as a sum, so that taking in a value needs no division.
class OpenBlock {
 public:
  OpenBlock(const Sequence& sequence, int64_t begin)
      : sequence_(sequence), block_(sequence.lone_block(begin)), sum_(block_.mean * block_.weight) {
    absorb_violators_ahead();
  }

  const Block& block() const { return block_; }

  bool violates(const Block& behind) const { return behind.mean > block_.mean; }

  void absorb(const Block& behind) {
    sum_ += behind.mean * behind.weight;
    block_.weight += behind.weight;
    block_.mean = sum_ / block_.weight;
    block_.begin = behind.begin;
    absorb_violators_ahead();
  }

 private:
  // Takes in the next values while they are below the mean.
  void absorb_violators_ahead() {
    const int64_t old_end = block_.end;
    for (; block_.end < sequence_.size; ++block_.end) {
      const double y = sequence_.y[block_.end];
      if (!(y * block_.weight < sum_)) break;
      const double weight = sequence_.weight(block_.end);
      sum_ += y * weight;
      block_.weight += weight;
    }
    // A lone value keeps its last bit.
    if (block_.end > old_end) block_.mean = sum_ / block_.weight;
  }

  Sequence sequence_;
  Block block_;
  double sum_;
};

void write_block(const Block& block, double* fitted) {
  std::fill(fitted + block.begin, fitted + block.end, block.mean);
}

void pool_within_part(const Sequence sequence, double* fitted) {
  Buffer<Block> stack(sequence.size);
  int64_t height = 0;
  for (int64_t next = 0; next < sequence.size;) {
    OpenBlock open(sequence, next);
    while (height > 0 && open.violates(stack[height - 1])) open.absorb(stack[--height]);
    stack[height++] = open.block();
    next = open.block().end;
  }
  for (int64_t k = 0; k < height; ++k) write_block(stack[k], fitted);
}

// The blocks that mend a sequence which is already non-decreasing within each part.
std::vector<Block> pool_across_parts(const Sequence& sequence, const Partition& split) {
  std::vector<Block> joins;
  const auto last_join_covers = [&](int64_t i) { return !joins.empty() && joins.back().end > i; };
  for (int64_t part = 1; part < split.parts(); ++part) {
    if (last_join_covers(split.begin(part))) continue;
    OpenBlock open(sequence, split.begin(part));
    while (open.block().begin > 0) {
      const int64_t previous = open.block().begin - 1;
      const bool joined = last_join_covers(previous);
      const Block behind = joined ? joins.back() : sequence.lone_block(previous);
      if (!open.violates(behind)) break;
      open.absorb(behind);
      if (joined) joins.pop_back();
    }
    joins.push_back(open.block());
  }
  return joins;
}

}  // namespace

void pava(const double* y, const double* weights, int64_t size, double* fitted) {
  const Partition split(size, kComputingGrain);
  split.for_each([&](int64_t, int64_t begin, int64_t end) {
    const Sequence part{y + begin, weights ? weights + begin : nullptr, end - begin};
    pool_within_part(part, fitted + begin);
  });
  for (const Block& join : pool_across_parts({fitted, weights, size}, split)) {
    write_block(join, fitted);
  }
}

}  // namespace torchic
