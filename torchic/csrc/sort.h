// A radix sort of doubles that carry a tag.
#pragma once

#include <cstdint>
#include <cstring>

#include "buffer.h"

namespace torchic {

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
