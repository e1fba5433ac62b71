// A counting sort, and a radix sort of doubles that carry a tag.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <vector>

#include "parallel.h"

namespace torchic {

// Turns counts [parts, bins] into the position of each part's first item in each bin. Returns where
// each bin starts, and then the number of items: [bins + 1].
std::vector<uint32_t> counts_to_positions(uint32_t* counts, int64_t parts, int64_t bins);

// Copies from[0, size) to `to` in order of bin_of(item), which lies in [0, bins), and keeps the
// order within each bin. Returns where each bin starts, and then `size`.
template <class Item, class BinOf>
std::vector<uint32_t> counting_sort(const Item* from, Item* to, int64_t size, int64_t bins,
                                    BinOf bin_of) {
  const Partition split(size, std::max(kMovingGrain, 8 * bins));
  std::vector<uint32_t> table(split.parts() * bins);
  split.for_each([&](int64_t part, int64_t begin, int64_t end) {
    uint32_t* counts = table.data() + part * bins;
    for (int64_t i = begin; i < end; ++i) ++counts[bin_of(from[i])];
  });
  std::vector<uint32_t> starts = counts_to_positions(table.data(), split.parts(), bins);
  split.for_each([&](int64_t part, int64_t begin, int64_t end) {
    uint32_t* next = table.data() + part * bins;
    for (int64_t i = begin; i < end; ++i) to[next[bin_of(from[i])]++] = from[i];
  });
  return starts;
}

struct Keyed {
  uint64_t key;
  uint64_t tag;
};

constexpr uint64_t kSignBit = uint64_t{1} << 63;

// An integer that orders as the double does, with -0 equal to 0: a positive number has its sign bit
// set, and a negative one has all its bits flipped.
inline uint64_t to_key(double x) {
  x += 0.0;
  uint64_t bits;
  std::memcpy(&bits, &x, sizeof bits);
  const uint64_t all_if_negative = 0 - (bits >> 63);
  return bits ^ (all_if_negative | kSignBit);
}

inline double from_key(uint64_t key) {
  const bool positive = key >= kSignBit;
  const uint64_t bits = positive ? key ^ kSignBit : ~key;
  double x;
  std::memcpy(&x, &bits, sizeof x);
  return x;
}

// Sorts items[0, size) by key, with scratch[0, size) as working space.
void sort_by_key(Keyed* items, Keyed* scratch, int64_t size);

}  // namespace torchic
