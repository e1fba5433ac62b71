// The rows of a non- or semi-parametric fit, laid out for its likelihood passes.
//
// The unknowns are "levels": the baseline, on the link's scale, between one Turnbull interval and
// the next. A row depends on the level below its first interval and the one above its last.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "buffer.h"
#include "design.h"

namespace torchic {

struct IntervalRanges {
  const int64_t* first;  // per row
  const int64_t* last;
  const int64_t* bounds;  // stratum s owns the intervals [bounds[s], bounds[s + 1])
  int64_t n_strata;

  int64_t n_intervals() const { return bounds[n_strata]; }
};

// Which of a row's two levels are finite: the lower, the upper, or both.
enum RowKind : int { kAbove, kBelow, kBetween };

struct StepRows {
  // Rows of one kind, in order of level, followed by weightless copies up to a padded size. The
  // kBetween rows, or edges, go first by the slice that holds their upper level.
  struct Run {
    int64_t begin, size;
  };
  // The rows whose first finite level lies in [level_begin, level_end): one thread's work.
  struct Slice {
    int64_t level_begin, level_end;
    Run runs[3];
    int64_t edge_begin;  // kBetween rows in earlier slices
  };

  // Drops rows without weight, and the intervals that only they set apart. Merges equal rows.
  StepRows(const IntervalRanges& ranges, const Covariates& covariates);

  int64_t n_levels() const { return strata.back(); }
  int64_t n_strata() const { return strata.size() - 1; }

  // Calls visit(edge, row) for the edges whose upper level lies in slices[k].
  template <class F>
  void for_each_edge_into(int64_t k, F visit) const {
    for (int64_t from = 0; from <= k; ++from) {
      const Run run = slices[from].runs[kBetween];
      const int32_t* levels = upper.data() + run.begin;
      const auto position = [&](int64_t level) {
        return std::lower_bound(levels, levels + run.size, level) - levels;
      };
      for (int64_t i = position(slices[k].level_begin), end = position(slices[k].level_end);
           i < end; ++i) {
        visit(slices[from].edge_begin + i, run.begin + i);
      }
    }
  }

  // Converts between levels and the baseline just above each of the caller's intervals. `bottom`
  // and `top` stand for probabilities 0 and 1; a stratum without weight gets NaN.
  void read_levels(const double* baseline, double* levels) const;
  void write_levels(const double* levels, double bottom, double top, double* baseline) const;

  std::vector<int64_t> strata;  // stratum s owns the levels [strata[s], strata[s + 1])
  std::vector<Slice> slices;
  Buffer<int32_t> lower, upper;  // per row; negative where infinite
  Buffer<double> weight;
  Design design;
  int64_t n_edges = 0;
  double total_weight = 0;  // of the rows that depend on a level

 private:
  struct Placed {
    int32_t lower, upper, row;
  };

  void number_levels(const Covariates& covariates);
  void lay_out(const Covariates& covariates);
  double fill_run(const Covariates& covariates, const Placed* source, bool merge, Run& run);

  IntervalRanges ranges_;
  Buffer<int32_t> level_below_, level_above_;  // per interval
  std::vector<uint8_t> starts_;                // whether a row with weight starts there
};

}  // namespace torchic
