// Every end is a cut just before or just after its time. Walking the cuts in order, an interval
// lies wherever a left end is followed by a right end; at one cut, right ends come first.
#include "turnbull.h"

#include <algorithm>
#include <numeric>

#include "parallel.h"
#include "simd.h"
#include "sort.h"

namespace torchic {
namespace {

// A tag is 4 * row + one of these. An exact time is one item for both of its ends.
enum EndKind : uint64_t { kLeft, kRight, kExact };

// Finds one stratum's intervals. The ends that equal its smallest left end or its largest right
// end are not sorted: they are most of the ends of heavily censored data.
class Sweep {
 public:
  Sweep(const Observations& rows, int64_t* first, int64_t* last, TurnbullIntervals& found)
      : rows_(rows), first_(first), last_(last), found_(found) {}

  // row_at(k) is the stratum's k-th row.
  template <class RowAt>
  void run(int64_t size, RowAt row_at) {
    const double *left = rows_.left, *right = rows_.right;
    double earliest = kInf, latest = -kInf;
    for (int64_t k = 0; k < size; ++k) {
      earliest = std::min(earliest, left[row_at(k)]);
      latest = std::max(latest, right[row_at(k)]);
    }
    items_.resize(2 * size + 2);
    int64_t count = 0, n_earliest = 0, n_latest = 0;
    uint64_t an_earliest = 0, a_latest = 0;
    for (int64_t k = 0; k < size; ++k) {
      const uint64_t row = row_at(k);
      const bool exact = left[row] == right[row];
      const bool starts = (left[row] == earliest) & !exact, ends = (right[row] == latest) & !exact;
      items_[count] = {to_key(left[row]), 4 * row + (exact ? kExact : kLeft)};
      count += !starts;
      items_[count] = {to_key(right[row]), 4 * row + kRight};
      count += !(ends | exact);
      n_earliest += starts;
      n_latest += ends;
      an_earliest = starts ? row : an_earliest;
      a_latest = ends ? row : a_latest;
    }
    // One row stands in for each group of unsorted ends.
    if (n_earliest) items_[count++] = {to_key(earliest), 4 * an_earliest + kLeft};
    if (n_latest) items_[count++] = {to_key(latest), 4 * a_latest + kRight};
    scratch_.resize(count);
    sort_by_key(items_.data(), scratch_.data(), count);
    const Range unsorted = walk(count);

    Partition(size, 1 << 14).for_each([&](int64_t, int64_t begin, int64_t end) {
      for (int64_t k = begin; k < end; ++k) {
        first_[row_at(k)] = unsorted.first;
        last_[row_at(k)] = unsorted.last;
      }
    });
    Partition(count, 1 << 14).for_each([&](int64_t, int64_t begin, int64_t end) {
      int64_t* const targets[2] = {first_, last_};
      for (int64_t i = begin; i < end; ++i) {
        const uint64_t row = items_[i].tag >> 2, kind = items_[i].tag & 3;
        targets[kind == kRight][row] = targets[kind != kLeft][row] = items_[i].key;
      }
    });
  }

 private:
  struct Range {
    int64_t first, last;
  };

  // Numbers the intervals, and replaces each sorted end's key by its own. Returns those of the
  // unsorted ends. Branch-free on the kind of end, which is as good as random.
  Range walk(int64_t count) {
    int64_t emitted = found_.lower.size();
    found_.lower.resize(emitted + count + 2);
    found_.upper.resize(emitted + count + 2);
    double *lower = found_.lower.data(), *upper = found_.upper.data();
    const unsigned right_before = rows_.right_closed ? 0 : 1u << kRight;
    const unsigned left_before = (rows_.left_closed ? 1u << kLeft : 0) | 1u << kExact;
    const unsigned right_after = (rows_.right_closed ? 1u << kRight : 0) | 1u << kExact;
    const unsigned left_after = rows_.left_closed ? 0 : 1u << kLeft;
    Range unsorted{};
    bool open = false;
    for (int64_t begin = 0, end; begin < count; begin = end) {
      unsigned kinds = 0;
      for (end = begin; end < count && items_[end].key == items_[begin].key; ++end) {
        kinds |= 1u << (items_[end].tag & 3);
      }
      const double time = from_key(items_[begin].key);
      const auto pass_cut = [&](bool closes, bool opens) {
        upper[emitted] = time;
        emitted += open & closes;
        lower[emitted + !opens] = time;  // without a left end, into a slot not yet in use
        open = opens | (open & !closes);
        return emitted;
      };
      const int64_t before = pass_cut(kinds & right_before, kinds & left_before);
      const int64_t after = pass_cut(kinds & right_after, kinds & left_after);
      const int64_t index[3] = {rows_.left_closed ? before : after,
                                (rows_.right_closed ? after : before) - 1, before};
      for (int64_t i = begin; i < end; ++i) items_[i].key = index[items_[i].tag & 3];
      unsorted = {begin == 0 ? index[kLeft] : unsorted.first, index[kRight]};
    }
    found_.lower.resize(emitted);
    found_.upper.resize(emitted);
    return unsorted;
  }

  const Observations& rows_;
  int64_t *first_, *last_;
  TurnbullIntervals& found_;
  Buffer<Keyed> items_, scratch_;
};

}  // namespace

TurnbullIntervals turnbull_intervals(const Observations& rows, int64_t* first, int64_t* last) {
  TurnbullIntervals found;
  found.bounds.push_back(0);
  Sweep sweep(rows, first, last, found);
  if (!rows.strata) {
    sweep.run(rows.size, [](int64_t k) { return k; });
    found.bounds.push_back(found.lower.size());
    return found;
  }
  Buffer<int32_t> given(rows.size), order(rows.size);
  std::iota(given.begin(), given.end(), 0);
  const std::vector<uint32_t> start =
      counting_sort(given.data(), order.data(), rows.size, rows.n_strata,
                    [&](int32_t row) { return rows.strata[row]; });
  for (int64_t s = 0; s < rows.n_strata; ++s) {
    sweep.run(start[s + 1] - start[s], [&](int64_t k) -> int64_t { return order[start[s] + k]; });
    found.bounds.push_back(found.lower.size());
  }
  return found;
}

}  // namespace torchic
