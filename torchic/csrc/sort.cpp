// Most-significant-digit radix sort. Each pass spreads a range over buckets by the leading bits of
// key - min, so ties cost one scan and the bits that a bucket shares are skipped.
#include "sort.h"

#include <algorithm>

namespace torchic {
namespace {

constexpr int64_t kInsertionSize = 24;
constexpr int64_t kParallelSize = 1 << 14;
constexpr int kMaxBits = 13, kParallelBits = 11;

struct KeyRange {
  uint64_t min = ~uint64_t{0}, max = 0;

  void cover(const Keyed* items, int64_t size) {
    for (int64_t i = 0; i < size; ++i) {
      min = std::min(min, items[i].key);
      max = std::max(max, items[i].key);
    }
  }
  // The shift that leaves at most `bits` bits of key - min. Needs min < max.
  int shift(int bits) const { return std::max(0, 64 - __builtin_clzll(max - min) - bits); }
};

// `to` may be `from`.
void insertion_sort(const Keyed* from, Keyed* to, int64_t size) {
  for (int64_t i = 0; i < size; ++i) {
    const Keyed item = from[i];
    int64_t j = i;
    for (; j > 0 && to[j - 1].key > item.key; --j) to[j] = to[j - 1];
    to[j] = item;
  }
}

// Sorts `from` into `to`, and spoils `from`.
void sort_into(Keyed* from, Keyed* to, int64_t size) {
  if (size <= kInsertionSize) return insertion_sort(from, to, size);
  KeyRange range;
  range.cover(from, size);
  if (range.min == range.max) {
    std::copy_n(from, size, to);
    return;
  }
  const int bits = std::min(kMaxBits, 65 - __builtin_clzll(size));
  const int shift = range.shift(bits);
  const auto bucket = [&](const Keyed& item) { return (item.key - range.min) >> shift; };
  std::vector<uint32_t> next(((range.max - range.min) >> shift) + 1);
  for (int64_t i = 0; i < size; ++i) ++next[bucket(from[i])];
  uint32_t filled = 0, largest = 0;
  for (uint32_t& count : next) {
    largest = std::max(largest, count);
    filled += std::exchange(count, filled);
  }
  for (int64_t i = 0; i < size; ++i) to[next[bucket(from[i])]++] = from[i];
  if (largest > kInsertionSize) {
    uint32_t begin = 0;
    for (const uint32_t end : next) {
      if (end - begin > kInsertionSize) {
        std::copy(to + begin, to + end, from + begin);
        sort_into(from + begin, to + begin, end - begin);
      }
      begin = end;
    }
  }
  insertion_sort(to, to, size);  // only the small buckets are still out of order
}

}  // namespace

void sort_by_key(Keyed* items, Keyed* scratch, int64_t size) {
  if (size < kParallelSize) {
    std::copy_n(items, size, scratch);
    return sort_into(scratch, items, size);
  }
  const Partition split(size, kParallelSize);
  std::vector<KeyRange> ranges(split.parts());
  split.for_each([&](int64_t part, int64_t begin, int64_t end) {
    ranges[part].cover(items + begin, end - begin);
  });
  KeyRange range;
  for (const KeyRange& part : ranges) {
    range = {std::min(range.min, part.min), std::max(range.max, part.max)};
  }
  if (range.min == range.max) return;

  constexpr int64_t kBuckets = 1 << kParallelBits;
  const auto bucket = [min = range.min, shift = range.shift(kParallelBits)](const Keyed& item) {
    return (item.key - min) >> shift;
  };
  const std::vector<uint32_t> starts = counting_sort(items, scratch, size, kBuckets, bucket);
  constexpr int64_t kBucketsPerTask = 8;
  for_each_task(kBuckets / kBucketsPerTask, [&](int64_t task) {
    for (int64_t b = task * kBucketsPerTask; b < (task + 1) * kBucketsPerTask; ++b) {
      sort_into(scratch + starts[b], items + starts[b], starts[b + 1] - starts[b]);
    }
  });
}

}  // namespace torchic
