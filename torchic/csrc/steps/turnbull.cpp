// Every end is a cut just before or just after its time. Walking the cuts in order, an interval
// lies wherever a left end is followed by a right end; at one cut, right ends come first.
//
// The loops avoid branching on the kind of an end, which is as good as random.
#include "turnbull.h"

#include <algorithm>
#include <numeric>

#include "../base/parallel.h"
#include "../base/simd.h"
#include "../base/sort.h"

namespace torchic {
namespace {

// An end is sorted as a key, its time, with a tag that holds its row and its kind. An exact time is
// one item for both of its ends.
enum EndKind : uint64_t { kLeftEnd, kRightEnd, kBothEnds };

Keyed make_end(double time, uint64_t row, EndKind kind) { return {to_key(time), 4 * row + kind}; }
uint64_t row_of(const Keyed& end) { return end.tag / 4; }
uint64_t kind_of(const Keyed& end) { return end.tag % 4; }

// A set of kinds, with one bit for each.
using EndKinds = unsigned;
constexpr EndKinds only(uint64_t kind) { return 1u << kind; }

// The kinds of end that act at one cut.
struct Cut {
  EndKinds closing;
  EndKinds opening;
};

Cut cut_before_a_time(const Observations& rows) {
  const EndKinds closing = rows.right_closed ? 0 : only(kRightEnd);
  const EndKinds opening = rows.left_closed ? only(kLeftEnd) : 0;
  return {closing, opening | only(kBothEnds)};
}

Cut cut_after_a_time(const Observations& rows) {
  const EndKinds closing = rows.right_closed ? only(kRightEnd) : 0;
  const EndKinds opening = rows.left_closed ? 0 : only(kLeftEnd);
  return {closing | only(kBothEnds), opening};
}

// Appends intervals to arrays that have two slots to spare.
struct IntervalWriter {
  double* lower;
  double* upper;
  int64_t count;
  bool open = false;  // whether a left end has come since the last interval

  // Passes a cut at a time that has these kinds of end. Returns the number of intervals below it.
  int64_t pass(const Cut& cut, double time, EndKinds present) {
    const bool closes = (present & cut.closing) != 0;
    const bool opens = (present & cut.opening) != 0;
    upper[count] = time;
    count += open & closes;
    lower[count + !opens] = time;  // without a left end, into a slot not yet in use
    open = opens | (open & !closes);
    return count;
  }
};

// The first and the last of some intervals.
struct Covered {
  int64_t first;
  int64_t last;
};

// Finds the intervals of one stratum after another. The ends that equal a stratum's smallest left
// end or its largest right end are not sorted: they are most of the ends of heavily censored data.
class IntervalFinder {
 public:
  IntervalFinder(const Observations& rows, int64_t* first, int64_t* last, TurnbullIntervals& found)
      : rows_(rows), first_(first), last_(last), found_(found) {}

  // row_at(k) is the stratum's k-th row.
  template <class RowAt>
  void add_stratum(int64_t size, RowAt row_at) {
    list_ends(size, row_at);
    scratch_.resize(ends_.size());
    sort_by_key(ends_.data(), scratch_.data(), ends_.size());
    const Covered all = number_intervals();
    found_.bounds.push_back(found_.lower.size());

    // A row covers all of the intervals, unless one of its ends was sorted.
    Partition(size, kMovingGrain).for_each([&](int64_t, int64_t begin, int64_t end) {
      for (int64_t k = begin; k < end; ++k) {
        first_[row_at(k)] = all.first;
        last_[row_at(k)] = all.last;
      }
    });
    write_sorted_ends();
  }

 private:
  // Fills ends_ with the ends to sort. One row stands in for each group of unsorted ends.
  template <class RowAt>
  void list_ends(int64_t size, RowAt row_at) {
    const double* left = rows_.left;
    const double* right = rows_.right;
    double earliest = kInf;
    double latest = -kInf;
    for (int64_t k = 0; k < size; ++k) {
      earliest = std::min(earliest, left[row_at(k)]);
      latest = std::max(latest, right[row_at(k)]);
    }

    ends_.resize(2 * size + 2);
    Keyed* ends = ends_.data();
    int64_t count = 0;
    int64_t an_earliest_row = -1;
    int64_t a_latest_row = -1;
    for (int64_t k = 0; k < size; ++k) {
      const int64_t row = row_at(k);
      const bool exact = left[row] == right[row];
      const bool is_earliest = (left[row] == earliest) & !exact;
      const bool is_latest = (right[row] == latest) & !exact;
      // Each end is written, and then kept or not by the count.
      ends[count] = make_end(left[row], row, exact ? kBothEnds : kLeftEnd);
      count += !is_earliest;
      ends[count] = make_end(right[row], row, kRightEnd);
      count += !(is_latest | exact);
      an_earliest_row = is_earliest ? row : an_earliest_row;
      a_latest_row = is_latest ? row : a_latest_row;
    }
    if (an_earliest_row >= 0) ends[count++] = make_end(earliest, an_earliest_row, kLeftEnd);
    if (a_latest_row >= 0) ends[count++] = make_end(latest, a_latest_row, kRightEnd);
    ends_.resize(count);
  }

  // Walks the sorted ends, appends the intervals, and replaces each end's key by the number of the
  // interval that it starts or ends with. Returns those numbers for the unsorted ends.
  Covered number_intervals() {
    const int64_t n_ends = ends_.size();
    const int64_t n_earlier = found_.lower.size();
    found_.lower.resize(n_earlier + n_ends + 2);
    found_.upper.resize(n_earlier + n_ends + 2);
    IntervalWriter writer{found_.lower.data(), found_.upper.data(), n_earlier};
    const Cut before = cut_before_a_time(rows_);
    const Cut after = cut_after_a_time(rows_);
    const bool left_closed = rows_.left_closed;
    const bool right_closed = rows_.right_closed;

    Keyed* ends = ends_.data();
    Covered all{};
    for (int64_t begin = 0; begin < n_ends;) {
      const uint64_t key = ends[begin].key;
      EndKinds present = 0;
      int64_t end = begin;
      for (; end < n_ends && ends[end].key == key; ++end) present |= only(kind_of(ends[end]));

      const double time = from_key(key);
      const int64_t n_before = writer.pass(before, time, present);
      const int64_t n_after = writer.pass(after, time, present);
      int64_t interval_of[3];
      interval_of[kLeftEnd] = left_closed ? n_before : n_after;
      interval_of[kRightEnd] = (right_closed ? n_after : n_before) - 1;
      interval_of[kBothEnds] = n_before;

      if (begin == 0) all.first = interval_of[kLeftEnd];
      all.last = interval_of[kRightEnd];
      for (; begin < end; ++begin) ends[begin].key = interval_of[kind_of(ends[begin])];
    }
    found_.lower.resize(writer.count);
    found_.upper.resize(writer.count);
    return all;
  }

  // A left end gives its row's first interval, a right end the last, and an exact time both.
  void write_sorted_ends() {
    Partition(ends_.size(), kMovingGrain).for_each([&](int64_t, int64_t begin, int64_t end) {
      int64_t* const first_or_last[2] = {first_, last_};
      for (int64_t i = begin; i < end; ++i) {
        const Keyed item = ends_[i];
        first_or_last[kind_of(item) == kRightEnd][row_of(item)] = item.key;
        first_or_last[kind_of(item) != kLeftEnd][row_of(item)] = item.key;
      }
    });
  }

  const Observations& rows_;
  int64_t* first_;
  int64_t* last_;
  TurnbullIntervals& found_;
  Buffer<Keyed> ends_;
  Buffer<Keyed> scratch_;
};

}  // namespace

TurnbullIntervals turnbull_intervals(const Observations& rows, int64_t* first, int64_t* last) {
  TurnbullIntervals found;
  found.bounds.push_back(0);
  IntervalFinder finder(rows, first, last, found);
  if (!rows.strata) {
    finder.add_stratum(rows.size, [](int64_t k) { return k; });
    return found;
  }
  Buffer<int32_t> as_given(rows.size);
  std::iota(as_given.begin(), as_given.end(), 0);
  Buffer<int32_t> by_stratum(rows.size);
  const auto stratum_of = [&](int32_t row) { return rows.strata[row]; };
  const std::vector<uint32_t> starts =
      counting_sort(as_given.data(), by_stratum.data(), rows.size, rows.n_strata, stratum_of);
  for (int64_t s = 0; s < rows.n_strata; ++s) {
    const int32_t* members = by_stratum.data() + starts[s];
    finder.add_stratum(starts[s + 1] - starts[s], [members](int64_t k) { return members[k]; });
  }
  return found;
}

}  // namespace torchic
