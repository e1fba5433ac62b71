// Most-significant-digit radix sort. Each pass spreads a range over buckets by the leading bits of
// key - min, so ties cost one scan and the bits that a bucket shares are skipped.
#include "sort.h"

#include <algorithm>

#include "compiler.h"

namespace torchic {
namespace {

constexpr int64_t kInsertionSize = 24;  // up to this many items, insertion is faster
constexpr int kMaxDigitBits = 13;
constexpr int kParallelDigitBits = 11;

struct KeyRange {
  uint64_t min = ~uint64_t{0};
  uint64_t max = 0;

  void cover(uint64_t low, uint64_t high) {
    min = std::min(min, low);
    max = std::max(max, high);
  }
};

KeyRange key_range(const Keyed* items, int64_t size) {
  KeyRange range;
  for (int64_t i = 0; i < size; ++i) range.cover(items[i].key, items[i].key);
  return range;
}

// An item's bucket: at most `bits` leading bits of key - min. Needs min < max.
class LeadingDigit {
 public:
  LeadingDigit(const KeyRange& range, int bits)
      : min_(range.min), shift_(std::max(0, bit_width(range.max - range.min) - bits)) {}

  uint64_t of_key(uint64_t key) const { return (key - min_) >> shift_; }
  uint64_t operator()(const Keyed& item) const { return of_key(item.key); }

 private:
  uint64_t min_;
  int shift_;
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
void radix_sort(Keyed* from, Keyed* to, int64_t size) {
  if (size <= kInsertionSize) return insertion_sort(from, to, size);
  const KeyRange range = key_range(from, size);
  if (range.min == range.max) {
    std::copy_n(from, size, to);
    return;
  }
  const LeadingDigit bucket(range, std::min(kMaxDigitBits, bit_width(size) + 1));

  // `next` holds each bucket's count, then its next free position, and at last its end.
  std::vector<uint32_t> next(bucket.of_key(range.max) + 1);
  for (int64_t i = 0; i < size; ++i) ++next[bucket(from[i])];
  uint32_t filled = 0;
  uint32_t largest = 0;
  for (uint32_t& entry : next) {
    const uint32_t count = entry;
    entry = filled;
    filled += count;
    largest = std::max(largest, count);
  }
  for (int64_t i = 0; i < size; ++i) to[next[bucket(from[i])]++] = from[i];

  if (largest > kInsertionSize) {
    uint32_t begin = 0;
    for (const uint32_t end : next) {
      if (end - begin > kInsertionSize) {
        std::copy(to + begin, to + end, from + begin);
        radix_sort(from + begin, to + begin, end - begin);
      }
      begin = end;
    }
  }
  insertion_sort(to, to, size);  // only the small buckets are still out of order
}

KeyRange key_range_in_parallel(const Keyed* items, int64_t size) {
  const Partition split(size, kMovingGrain);
  KeyRange parts[Partition::kMaxParts];
  split.for_each([&](int64_t part, int64_t begin, int64_t end) {
    parts[part] = key_range(items + begin, end - begin);
  });
  KeyRange range;
  for (const KeyRange& part : parts) range.cover(part.min, part.max);
  return range;
}

}  // namespace

std::vector<uint32_t> counts_to_positions(uint32_t* counts, int64_t parts, int64_t bins) {
  std::vector<uint32_t> starts(bins + 1);
  uint32_t filled = 0;
  for (int64_t bin = 0; bin < bins; ++bin) {
    for (int64_t part = 0; part < parts; ++part) {
      const uint32_t count = counts[part * bins + bin];
      counts[part * bins + bin] = filled;
      filled += count;
    }
    starts[bin + 1] = filled;
  }
  return starts;
}

void sort_by_key(Keyed* items, Keyed* scratch, int64_t size) {
  if (size < kMovingGrain) {
    std::copy_n(items, size, scratch);
    return radix_sort(scratch, items, size);
  }
  const KeyRange range = key_range_in_parallel(items, size);
  if (range.min == range.max) return;

  constexpr int64_t kBuckets = 1 << kParallelDigitBits;
  constexpr int64_t kBucketsPerTask = 8;
  const LeadingDigit bucket(range, kParallelDigitBits);
  const std::vector<uint32_t> starts = counting_sort(items, scratch, size, kBuckets, bucket);
  for_each_task(kBuckets / kBucketsPerTask, [&](int64_t task) {
    for (int64_t b = task * kBucketsPerTask; b < (task + 1) * kBucketsPerTask; ++b) {
      radix_sort(scratch + starts[b], items + starts[b], starts[b + 1] - starts[b]);
    }
  });
}

}  // namespace torchic
