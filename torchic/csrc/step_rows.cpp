#include "step_rows.h"

#include <algorithm>
#include <numeric>

#include "parallel.h"

namespace torchic {
namespace {

constexpr int32_t kBottom = -1, kTop = -2, kNoWeight = -3;
constexpr int64_t kSliceRows = 2048;

struct Placed {
  int32_t lower, upper, row;
};

}  // namespace

StepRows::StepRows(const IntervalRanges& ranges, const Covariates& covariates) : ranges_(ranges) {
  number_levels(covariates);
  lay_out(covariates);
}

// Turnbull's reduction again, on the rows with weight: mass is needed only where a row ends after
// another has started.
void StepRows::number_levels(const Covariates& covariates) {
  const int64_t m = ranges_.n_intervals();
  std::vector<uint8_t> ends(m);
  starts_.resize(m);
  for (int64_t i = 0; i < covariates.size; ++i) {
    const bool counts = covariates.weight(i) > 0;
    starts_[ranges_.first[i]] |= counts;
    ends[ranges_.last[i]] |= counts;
  }
  level_below_.resize(m);
  level_above_.resize(m);
  strata.assign(1, 0);
  for (int64_t s = 0; s < ranges_.n_strata; ++s) {
    const int64_t begin = ranges_.bounds[s], end = ranges_.bounds[s + 1];
    int32_t next = strata.back(), current = kBottom;
    bool open = false;
    for (int64_t j = begin; j < end; ++j) {
      level_below_[j] = current;
      open |= starts_[j];
      const bool kept = open & ends[j];
      current = kept ? next : current;
      next += kept;
      open &= !kept;
      level_above_[j] = current;
    }
    // Above the last interval with mass, the distribution function is 1.
    const int32_t replacement = current == kBottom ? kNoWeight : kTop;
    for (int64_t j = end - 1; j >= begin && level_above_[j] == current; --j) {
      level_above_[j] = replacement;
      if (level_below_[j] == current) level_below_[j] = replacement;
    }
    strata.push_back(next - (current != kBottom));
  }
}

void StepRows::lay_out(const Covariates& covariates) {
  const int64_t n = covariates.size, levels = n_levels();
  // A counting sort by kind, then level. Rows that carry no information go to one last bin.
  const auto bin = [levels](const Placed& row) {
    const int64_t above = row.lower >= 0, below = row.upper >= 0;
    const int64_t key = (above + 2 * below - 1) * levels + above * row.lower + !above * row.upper;
    return above | below ? key : 3 * levels;
  };
  Buffer<Placed> unsorted(n), sorted(n);
  Partition(n, 1 << 14).for_each([&](int64_t, int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) {
      const int32_t dropped = covariates.weight(i) > 0 ? 0 : -1;
      unsorted[i] = {level_below_[ranges_.first[i]] | dropped,
                     level_above_[ranges_.last[i]] | dropped, static_cast<int32_t>(i)};
    }
  });
  Buffer<int32_t> start(3 * levels + 3, 0);
  for (const Placed& row : unsorted) ++start[bin(row) + 2];
  std::partial_sum(start.begin(), start.end(), start.begin());
  for (const Placed& row : unsorted) sorted[start[bin(row) + 1]++] = row;

  const auto rows_before = [&](int64_t level) {
    return start[level] + (start[levels + level] - start[levels]) +
           (start[2 * levels + level] - start[2 * levels]);
  };
  const Partition split(start[3 * levels], kSliceRows);
  int64_t size = 0;
  for (int64_t part = 1, level = 0; level < levels; ++part) {
    Slice slice{level, level + 1, {}, 0};
    while (slice.level_end < levels &&
           (part >= split.parts() || rows_before(slice.level_end) < split.begin(part))) {
      ++slice.level_end;
    }
    for (int kind : {kAbove, kBelow, kBetween}) {
      const int64_t count = start[kind * levels + slice.level_end] - start[kind * levels + level];
      slice.runs[kind] = {size, count};
      size += padded(count);
    }
    slices.push_back(slice);
    level = slice.level_end;
  }

  lower.resize(size);
  upper.resize(size);
  weight.resize(size);
  design.resize(covariates, size);
  // Merging pays where many rows share a level, or have nothing else to tell them apart.
  const bool merge = start[3 * levels] > 8 * levels || (covariates.p == 0 && !covariates.offset);
  std::vector<double> slice_weight(slices.size());
  for_each_task(slices.size(), [&](int64_t k) {
    double sum = 0;
    for (int kind : {kAbove, kBelow, kBetween}) {
      Run& run = slices[k].runs[kind];
      const Placed* source = sorted.data() + start[kind * levels + slices[k].level_begin];
      int64_t at = run.begin;
      const auto append = [&](const Placed& row, double w) {
        lower[at] = row.lower;
        upper[at] = row.upper;
        weight[at] = w;
        design.copy_row(covariates, row.row, at++);
      };
      constexpr int kRecent = 512;
      struct {
        int32_t at, row;
      } recent[kRecent];  // the latest row with each hash, and where it went
      for (int h = 0; merge && h < kRecent; ++h) recent[h].at = -1;
      for (int64_t i = 0; i < run.size; ++i) {
        const Placed& row = source[i];
        const double w = covariates.weight(row.row);
        sum += w;
        if (merge) {
          auto& twin = recent[(row.upper + covariates.hash(row.row)) % kRecent];
          if (twin.at >= 0 && lower[twin.at] == row.lower && upper[twin.at] == row.upper &&
              covariates.same(twin.row, row.row)) {
            weight[twin.at] += w;
            continue;
          }
          twin = {static_cast<int32_t>(at), row.row};
        }
        append(row, w);
      }
      run.size = at - run.begin;
      while (at < run.begin + padded(run.size)) append(source[0], 0.0);
    }
    slice_weight[k] = sum;
  });
  for (size_t k = 0; k < slices.size(); ++k) {
    slices[k].edge_begin = n_edges;
    n_edges += slices[k].runs[kBetween].size;
    total_weight += slice_weight[k];
  }
}

void StepRows::read_levels(const double* baseline, double* levels) const {
  // Mass in a dropped interval goes to the neighbour that every row covering it also covers: the
  // one below, until a row starts.
  int32_t settled = kBottom;
  for (int64_t j = 0; j < ranges_.n_intervals(); ++j) {
    if (starts_[j]) settled = level_below_[j];
    if (level_above_[j] >= 0 && level_above_[j] != settled) levels[level_above_[j]] = baseline[j];
  }
}

void StepRows::write_levels(const double* levels, double bottom, double top,
                            double* baseline) const {
  for (int64_t j = 0; j < ranges_.n_intervals(); ++j) {
    const int32_t level = level_above_[j];
    baseline[j] = level >= 0         ? levels[level]
                  : level == kBottom ? bottom
                  : level == kTop    ? top
                                     : kNaN;
  }
}

}  // namespace torchic
