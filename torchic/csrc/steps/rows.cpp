// The rows are sorted into bands of levels, the bands are grouped into slices, and the rows are
// sorted again within each slice, which by then fits the cache.
#include "rows.h"

#include <algorithm>

#include "../base/parallel.h"
#include "../base/simd.h"
#include "../base/sort.h"

namespace torchic {
namespace {

constexpr int64_t kSliceRows = 2048;
constexpr int64_t kBands = 256;

// One of the caller's rows, with its two levels.
struct LevelledRow {
  int32_t lower;
  int32_t upper;
  int32_t row;

  // Huge if neither is finite: such a row carries no information.
  uint32_t first_level() const { return std::min<uint32_t>(lower, upper); }

  // Its RowKind.
  int64_t kind() const { return (lower >= 0) + 2 * (upper >= 0) - 1; }
};

// A row without weight gets no finite level.
Buffer<LevelledRow> find_levels(const IntervalRanges& ranges, const Covariates& covariates,
                                const LevelNumbers& numbers) {
  Buffer<LevelledRow> rows(covariates.size);
  Partition(covariates.size, kMovingGrain).for_each([&](int64_t, int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) {
      const int32_t all_bits_if_dropped = covariates.weight(i) > 0 ? 0 : -1;
      rows[i].lower = numbers.below(ranges.first[i]) | all_bits_if_dropped;
      rows[i].upper = numbers.above(ranges.last[i]) | all_bits_if_dropped;
      rows[i].row = static_cast<int32_t>(i);
    }
  });
  return rows;
}

// Remembers the latest row with each hash, so that an equal row can be merged into it.
class RecentRows {
 public:
  struct Entry {
    int32_t position;  // in the layout, or negative if there is none yet
    int32_t row;       // the caller's
  };

  void clear() {
    for (Entry& entry : entries_) entry.position = -1;
  }

  Entry& operator[](uint64_t hash) { return entries_[hash % kSize]; }

 private:
  static constexpr int kSize = 512;
  Entry entries_[kSize];
};

// Fills in a StepRows whose levels are numbered.
class StepLayout {
 public:
  StepLayout(const IntervalRanges& ranges, const Covariates& covariates, StepRows& rows)
      : covariates_(covariates),
        rows_(rows),
        sorted_(find_levels(ranges, covariates, rows.numbers)),
        banded_(covariates.size) {}

  void fill() {
    const std::vector<uint32_t> band_starts = sort_into_bands();
    group_into_slices(band_starts);

    const int64_t n_slices = rows_.slices.size();
    const int64_t size = slice_position(n_slices);
    rows_.lower.resize(size);
    rows_.upper.resize(size);
    rows_.weight.resize(size);
    rows_.design.resize(covariates_, size);

    // Merging pays where many rows share a level, or have nothing else to tell them apart.
    const bool crowded = band_starts[kBands] > 8 * rows_.n_levels();
    const bool plain = covariates_.p == 0 && !covariates_.offset;
    merge_ = crowded || plain;

    std::vector<double> weights(n_slices);
    for_each_task(n_slices, [&](int64_t k) { weights[k] = fill_slice(k); });
    for (int64_t k = 0; k < n_slices; ++k) {
      rows_.slices[k].edge_begin = rows_.n_edges;
      rows_.n_edges += rows_.slices[k].runs[kIntervalCensored].size;
      rows_.total_weight += weights[k];
    }
  }

 private:
  int64_t band_begin(int64_t band) const { return band << band_bits_; }

  // Each slice has room to pad its three runs.
  int64_t slice_position(int64_t k) const { return padded(slice_starts_[k]) + k * 4 * kMaxLanes; }

  // Returns where each band starts in banded_. Rows without information go to an extra, last band.
  std::vector<uint32_t> sort_into_bands() {
    while (band_begin(kBands) < rows_.n_levels()) ++band_bits_;
    const auto band_of = [bits = band_bits_](const LevelledRow& row) {
      return std::min<uint32_t>(row.first_level() >> bits, kBands);
    };
    return counting_sort(sorted_.data(), banded_.data(), covariates_.size, kBands + 1, band_of);
  }

  // Gives the slices whole bands, and nearly equal numbers of rows.
  void group_into_slices(const std::vector<uint32_t>& band_starts) {
    const int64_t n_levels = rows_.n_levels();
    const Partition even(band_starts[kBands], kSliceRows);
    slice_starts_.push_back(0);
    for (int64_t band = 0; band_begin(band) < n_levels;) {
      const int64_t k = rows_.slices.size();
      const bool is_last = k + 1 == even.parts();
      const int64_t row_end = even.begin(k + 1);
      StepRows::Slice slice{};
      slice.level_begin = band_begin(band);
      do {
        slice_of_band_[band++] = k;
      } while (band_begin(band) < n_levels && (is_last || band_starts[band] < row_end));
      slice.level_end = std::min(band_begin(band), n_levels);
      rows_.slices.push_back(slice);
      slice_starts_.push_back(band_starts[band]);
    }
  }

  // Sorts a slice by kind and level, copies its rows, and returns their weight.
  double fill_slice(int64_t k) {
    StepRows::Slice& slice = rows_.slices[k];
    const int64_t size = slice_starts_[k + 1] - slice_starts_[k];
    const int64_t width = slice.level_end - slice.level_begin;
    LevelledRow* banded = banded_.data() + slice_starts_[k];
    LevelledRow* sorted = sorted_.data() + slice_starts_[k];
    const auto bin_of = [width, level_begin = slice.level_begin](const LevelledRow& row) {
      return row.kind() * width + row.first_level() - level_begin;
    };
    const std::vector<uint32_t> bin_starts = counting_sort(banded, sorted, size, 3 * width, bin_of);

    double weight = 0;
    int64_t position = slice_position(k);
    for (const RowKind kind : kRowKinds) {
      const LevelledRow* source = sorted + bin_starts[kind * width];
      StepRows::Run& run = slice.runs[kind];
      run.begin = position;
      run.size = bin_starts[(kind + 1) * width] - bin_starts[kind * width];
      if (kind == kIntervalCensored && rows_.slices.size() > 1) {
        sort_by_upper_slice(source, banded, run.size);
        source = banded;
      }
      weight += fill_run(source, run);
      position += padded(run.size);
    }
    return weight;
  }

  void sort_by_upper_slice(const LevelledRow* from, LevelledRow* to, int64_t size) const {
    const auto slice_of = [this, bits = band_bits_](const LevelledRow& row) {
      return slice_of_band_[row.upper >> bits];
    };
    counting_sort(from, to, size, rows_.slices.size(), slice_of);
  }

  // Copies run.size rows to run.begin, and returns their weight. Merging shortens the run.
  double fill_run(const LevelledRow* source, StepRows::Run& run) {
    const Covariates covariates = covariates_;
    const int64_t size = run.size;
    RecentRows recent;
    if (merge_) recent.clear();
    int64_t position = run.begin;
    double run_weight = 0;
    for (int64_t i = 0; i < size; ++i) {
      prefetch(covariates.row(source[std::min(i + kAhead, size - 1)].row));
      const LevelledRow row = source[i];
      const double weight = covariates.weight(row.row);
      run_weight += weight;
      if (merge_) {
        RecentRows::Entry& earlier = recent[row.upper + covariates.hash(row.row)];
        if (has_levels_of(earlier.position, row) && covariates.same(earlier.row, row.row)) {
          rows_.weight[earlier.position] += weight;
          continue;
        }
        earlier = {static_cast<int32_t>(position), row.row};
      }
      write_row(position++, row, weight);
    }
    run.size = position - run.begin;
    while (position < run.begin + padded(run.size)) write_row(position++, source[0], 0.0);
    return run_weight;
  }

  bool has_levels_of(int32_t position, const LevelledRow& row) const {
    if (position < 0) return false;
    return rows_.lower[position] == row.lower && rows_.upper[position] == row.upper;
  }

  TORCHIC_INLINE void write_row(int64_t position, const LevelledRow& row, double weight) {
    rows_.lower[position] = row.lower;
    rows_.upper[position] = row.upper;
    rows_.weight[position] = weight;
    rows_.design.copy_row(covariates_, row.row, position);
  }

  const Covariates covariates_;
  StepRows& rows_;
  Buffer<LevelledRow> sorted_;  // first in the caller's order, at last by slice, kind and level
  Buffer<LevelledRow> banded_;
  int band_bits_ = 0;  // a band has 2^band_bits_ levels
  int64_t slice_of_band_[kBands];
  std::vector<uint32_t> slice_starts_;  // in banded_
  bool merge_ = false;
};

}  // namespace

StepRows::StepRows(const IntervalRanges& ranges, const Covariates& covariates)
    : numbers(ranges, covariates) {
  StepLayout(ranges, covariates, *this).fill();
}

}  // namespace torchic
