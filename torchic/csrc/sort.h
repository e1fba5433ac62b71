// A counting sort, and a radix sort of doubles that carry a tag.
#pragma once

#include <cstdint>
#include <cstring>
#include <utility>
#include <vector>

#include "parallel.h"

namespace torchic {

// Copies from[0, size) to `to` in order of bin(item), which lies in [0, bins), and keeps the order
// within each bin. Returns where each bin starts, and then `size`.
template <class Item, class Bin>
std::vector<uint32_t> counting_sort(const Item* from, Item* to, int64_t size, int64_t bins,
                                    Bin bin) {
  const Partition split(size, std::max<int64_t>(1 << 14, 8 * bins));
  const int64_t parts = split.parts();
  std::vector<uint32_t> next(parts * bins), starts(bins + 1);
  split.for_each([&](int64_t part, int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) ++next[part * bins + bin(from[i])];
  });
  uint32_t filled = 0;
  for (int64_t b = 0; b < bins; ++b) {
    for (int64_t part = 0; part < parts; ++part) {
      filled += std::exchange(next[part * bins + b], filled);
    }
    starts[b + 1] = filled;
  }
  split.for_each([&](int64_t part, int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) to[next[part * bins + bin(from[i])]++] = from[i];
  });
  return starts;
}

struct Keyed {
  uint64_t key;
  uint64_t tag;
};

// Integers that order as the doubles do, with -0 equal to 0.
inline uint64_t to_key(double x) {
  x += 0.0;
  uint64_t bits;
  std::memcpy(&bits, &x, sizeof bits);
  return bits ^ (static_cast<uint64_t>(static_cast<int64_t>(bits) >> 63) | uint64_t{1} << 63);
}

inline double from_key(uint64_t key) {
  const uint64_t bits = key >> 63 ? key ^ uint64_t{1} << 63 : ~key;
  double x;
  std::memcpy(&x, &bits, sizeof x);
  return x;
}

// Sorts items[0, size) by key, with scratch[0, size) as working space.
void sort_by_key(Keyed* items, Keyed* scratch, int64_t size);

}  // namespace torchic
