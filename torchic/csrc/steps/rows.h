// The rows of a non- or semi-parametric fit, laid out for its likelihood passes.
//
// Rows are in order of level, and cut into slices so that threads write to different levels. A row
// with two finite levels joins them, and so is also an "edge" of the graph in quadratic.h.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "../base/buffer.h"
#include "../base/design.h"
#include "levels.h"

namespace torchic {

// Which of a row's two levels are finite: the lower, the upper, or both.
enum RowKind : int { kRightCensored, kLeftCensored, kIntervalCensored };
constexpr RowKind kRowKinds[] = {kRightCensored, kLeftCensored, kIntervalCensored};

struct StepRows {
  // Rows of one kind, in order of level, followed by weightless copies up to a padded size. The
  // edges go first by the slice that holds their upper level.
  struct Run {
    int64_t begin;
    int64_t size;

    int64_t end() const { return begin + size; }
  };

  // The rows whose first finite level lies in [level_begin, level_end): one thread's work.
  struct Slice {
    int64_t level_begin;
    int64_t level_end;
    Run runs[3];         // by RowKind
    int64_t edge_begin;  // the number of edges in earlier slices
  };

  // Drops rows without weight, and merges equal rows.
  StepRows(const IntervalRanges& ranges, const Covariates& covariates);

  int64_t n_levels() const { return numbers.size(); }
  int64_t n_strata() const { return numbers.strata().size() - 1; }

  // Stratum s owns the levels [stratum_begin(s), stratum_end(s)).
  int64_t stratum_begin(int64_t s) const { return numbers.strata()[s]; }
  int64_t stratum_end(int64_t s) const { return numbers.strata()[s + 1]; }

  // The first finite level of each row of this kind.
  const int32_t* first_levels(RowKind kind) const {
    return kind == kLeftCensored ? upper.data() : lower.data();
  }

  // Calls visit(edge, row) for the edges whose upper level lies in slices[k].
  template <class F>
  void for_each_edge_into(int64_t k, F visit) const {
    for (int64_t from = 0; from <= k; ++from) {
      const Run run = slices[from].runs[kIntervalCensored];
      const int64_t edge_begin = slices[from].edge_begin;
      const int64_t end = count_ending_below(run, slices[k].level_end);
      for (int64_t i = count_ending_below(run, slices[k].level_begin); i < end; ++i) {
        visit(edge_begin + i, run.begin + i);
      }
    }
  }

  LevelNumbers numbers;
  std::vector<Slice> slices;
  Buffer<int32_t> lower;  // each row's lower level; negative where infinite
  Buffer<int32_t> upper;
  Buffer<double> weight;
  Design design;
  int64_t n_edges = 0;
  double total_weight = 0;  // of the rows that depend on a level

 private:
  // How many of a run's edges end below `level`, which is the bound of a slice.
  int64_t count_ending_below(const Run& run, int64_t level) const {
    const int32_t* levels = upper.data() + run.begin;
    return std::lower_bound(levels, levels + run.size, level) - levels;
  }
};

}  // namespace torchic
