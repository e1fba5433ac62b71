#include "pava.h"

#include <algorithm>

#include "parallel.h"

namespace torchic {
namespace {

// Pools item(0), ..., item(size - 1) onto an empty stack and returns its height. The open pool is
// kept as a sum, so that the chain from one item to the next holds no division. The stack may be
// where the items are.
template <class Item>
int64_t pool_onto(Pool* stack, int64_t size, Item item) {
  int64_t height = 0;
  for (int64_t i = 0; i < size;) {
    Pool open = item(i++);
    double sum = open.mean * open.weight;
    for (;;) {
      const int64_t start = i;
      for (; i < size && item(i).mean * open.weight < sum; ++i) {
        const Pool next = item(i);
        sum += next.mean * next.weight;
        open.weight += next.weight;
        open.end = next.end;
      }
      if (i > start) open.mean = sum / open.weight;  // a lone item keeps its value to the last bit
      if (height == 0 || !(stack[height - 1].mean >= open.mean)) break;
      const Pool& top = stack[--height];
      sum += top.mean * top.weight;
      open.weight += top.weight;
      if (top.mean != open.mean) open.mean = sum / open.weight;
    }
    stack[height++] = open;
  }
  return height;
}

}  // namespace

void pool_violators(const double* y, const double* weights, int64_t begin, int64_t end,
                    Buffer<Pool>& pools) {
  const int64_t base = pools.size();
  pools.resize(base + end - begin);
  Pool* stack = pools.data() + base;
  // Pooling in any order gives the same fit: first within parts, then across them.
  const Partition split(end - begin, 1 << 13);
  int64_t heights[Partition::kMaxParts];
  split.for_each([&](int64_t part, int64_t from, int64_t to) {
    heights[part] = pool_onto(stack + from, to - from, [=](int64_t k) {
      const int64_t i = begin + from + k;
      return Pool{y[i], weights ? weights[i] : 1.0, i + 1};
    });
  });
  int64_t height = heights[0];
  if (split.parts() > 1) {
    for (int64_t part = 1; part < split.parts(); height += heights[part++]) {
      const Pool* own = stack + split.begin(part);
      if (own != stack + height) std::copy_n(own, heights[part], stack + height);
    }
    height = pool_onto(stack, height, [=](int64_t k) { return stack[k]; });
  }
  pools.resize(base + height);
}

void pava(const double* y, const double* weights, int64_t size, double* fitted) {
  Buffer<Pool> pools;
  pool_violators(y, weights, 0, size, pools);
  Partition(size, 1 << 15).for_each([&](int64_t, int64_t begin, int64_t end) {
    auto pool = std::partition_point(pools.begin(), pools.end(),
                                     [=](const Pool& p) { return p.end <= begin; });
    for (int64_t i = begin; i < end; ++pool) {
      for (const int64_t stop = std::min(end, pool->end); i < stop; ++i) fitted[i] = pool->mean;
    }
  });
}

}  // namespace torchic
