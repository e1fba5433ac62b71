#include "step_rows.h"

#include <algorithm>

#include "parallel.h"
#include "sort.h"

namespace torchic {
namespace {

constexpr int32_t kBottom = -1, kTop = -2, kNoWeight = -3;
constexpr int64_t kSliceRows = 2048, kBands = 256;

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

// Copies run.size rows to run.begin, and returns their weight. Merging shortens the run.
double StepRows::fill_run(const Covariates& covariates, const Placed* source, bool merge,
                          Run& run) {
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
  double sum = 0;
  for (int64_t i = 0; i < run.size; ++i) {
    const Placed& row = source[i];
    __builtin_prefetch(covariates.x +
                       source[std::min(i + kAhead, run.size - 1)].row * covariates.p);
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
  return sum;
}

// Sorts the rows into bands of levels, groups the bands into slices, and sorts within each slice,
// which by then fits the cache.
void StepRows::lay_out(const Covariates& covariates) {
  const int64_t n = covariates.size, levels = n_levels();
  Buffer<Placed> placed(n), banded(n);
  Partition(n, 1 << 14).for_each([&](int64_t, int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) {
      const int32_t dropped = covariates.weight(i) > 0 ? 0 : -1;
      placed[i] = {level_below_[ranges_.first[i]] | dropped,
                   level_above_[ranges_.last[i]] | dropped, static_cast<int32_t>(i)};
    }
  });
  // A row's first finite level. One without any carries no information, and goes to a last band.
  const auto level_of = [](const Placed& row) { return std::min<uint32_t>(row.lower, row.upper); };
  int shift = 0;
  while (levels > kBands << shift) ++shift;
  const std::vector<uint32_t> start = counting_sort(
      placed.data(), banded.data(), n, kBands + 1,
      [=](const Placed& row) { return std::min<uint32_t>(level_of(row) >> shift, kBands); });

  const Partition split(start[kBands], kSliceRows);
  std::vector<uint32_t> slice_start{0};
  int64_t slice_of[kBands];
  for (int64_t band = 0; band << shift < levels;) {
    const int64_t k = slices.size(), level_begin = band << shift;
    do {
      slice_of[band++] = k;
    } while (band << shift < levels &&
             (k + 1 == split.parts() || start[band] < split.begin(k + 1)));
    slices.push_back({level_begin, std::min(band << shift, levels), {}, 0});
    slice_start.push_back(start[band]);
  }

  // Each slice gets room to pad its three runs.
  const auto offset = [&](int64_t k) { return padded(slice_start[k]) + k * 4 * padded(1); };
  lower.resize(offset(slices.size()));
  upper.resize(lower.size());
  weight.resize(lower.size());
  design.resize(covariates, lower.size());
  // Merging pays where many rows share a level, or have nothing else to tell them apart.
  const bool merge = start[kBands] > 8 * levels || (covariates.p == 0 && !covariates.offset);
  std::vector<double> slice_weight(slices.size());
  for_each_task(slices.size(), [&](int64_t k) {
    Slice& slice = slices[k];
    const int64_t width = slice.level_end - slice.level_begin;
    Placed *spare = banded.data() + slice_start[k], *sorted = placed.data() + slice_start[k];
    const std::vector<uint32_t> bins = counting_sort(
        spare, sorted, slice_start[k + 1] - slice_start[k], 3 * width, [&](const Placed& row) {
          const int64_t kind = (row.lower >= 0) + 2 * (row.upper >= 0) - 1;
          return kind * width + level_of(row) - slice.level_begin;
        });
    int64_t at = offset(k);
    for (int kind : {kAbove, kBelow, kBetween}) {
      const Placed* source = sorted + bins[kind * width];
      Run& run = slice.runs[kind] = {at, bins[(kind + 1) * width] - bins[kind * width]};
      if (kind == kBetween && slices.size() > 1) {
        counting_sort(source, spare, run.size, slices.size(),
                      [&](const Placed& row) { return slice_of[row.upper >> shift]; });
        source = spare;
      }
      slice_weight[k] += fill_run(covariates, source, merge, run);
      at += padded(run.size);
    }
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
