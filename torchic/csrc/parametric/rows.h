// The rows of a parametric fit as log times, grouped by stratum and kind of censoring.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "../base/buffer.h"
#include "../base/design.h"

namespace torchic {

// The caller's times, each [rows].
struct Times {
  const double* left;     // 0 if left-censored
  const double* right;    // infinite if right-censored
  const double* entry;    // at most `left`; or null
  const int64_t* strata;  // codes in [0, n_strata), or null for one stratum
  int64_t n_strata;
  double narrow;  // an interval with log(right / left) under this counts as density times width
};

enum class Censoring : int { kExact, kRight, kLeft, kInterval };

// How many finite ends such a row has.
inline int count_ends(Censoring kind) { return kind == Censoring::kInterval ? 2 : 1; }

struct ParametricRows {
  // Rows of one stratum and kind, with weightless copies up to a padded size.
  struct Run {
    int64_t stratum;
    Censoring kind;
    int64_t begin;
    int64_t end;
  };

  // A late entry divides a row's likelihood by S(entry), and so becomes one more right-censored
  // row, of negative weight.
  ParametricRows(const Times& times, const Covariates& covariates);

  int64_t n_tasks() const { return task_starts.size() - 1; }

  int64_t n_strata;
  std::vector<Run> runs;
  std::vector<size_t> task_starts;  // task k takes the runs [task_starts[k], task_starts[k + 1])
  Buffer<double> log_time[2];       // the row's first finite end; the upper end of an interval
  Buffer<double> weight;
  Design design;
  double total_weight = 0;  // of the rows that carry information
  double constant = 0;      // the part of the log-likelihood that no parameter changes
};

}  // namespace torchic
