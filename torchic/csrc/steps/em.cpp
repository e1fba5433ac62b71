#include "em.h"

#include <algorithm>

#include "../base/parallel.h"

namespace torchic {
namespace {

// From one interval to the next, d changes by the rows that start and end at the level between
// them.
struct ChangeAtLevel {
  double left_censored;  // the sum of w / P over such rows that end here
  double others;         // that over the other rows that start here, less those that end here
};

Buffer<ChangeAtLevel> find_changes(const StepRows& rows, const double* cdf) {
  Buffer<ChangeAtLevel> changes(rows.n_levels());
  Buffer<double> edge_terms(rows.n_edges);
  for_each_task(rows.slices.size(), [&](int64_t k) {
    const StepRows::Slice& slice = rows.slices[k];
    std::fill(changes.data() + slice.level_begin, changes.data() + slice.level_end,
              ChangeAtLevel{});

    const StepRows::Run right_censored = slice.runs[kRightCensored];
    for (int64_t i = right_censored.begin; i < right_censored.end(); ++i) {
      const double probability = 1 - cdf[rows.lower[i]];
      changes[rows.lower[i]].others += rows.weight[i] / probability;
    }
    const StepRows::Run left_censored = slice.runs[kLeftCensored];
    for (int64_t i = left_censored.begin; i < left_censored.end(); ++i) {
      const double probability = cdf[rows.upper[i]];
      changes[rows.upper[i]].left_censored += rows.weight[i] / probability;
    }
    const StepRows::Run edges = slice.runs[kIntervalCensored];
    for (int64_t e = 0; e < edges.size; ++e) {
      const int64_t i = edges.begin + e;
      const double probability = cdf[rows.upper[i]] - cdf[rows.lower[i]];
      const double term = rows.weight[i] / probability;
      changes[rows.lower[i]].others += term;
      edge_terms[slice.edge_begin + e] = term;
    }
  });
  // An edge's upper level may be another thread's, so it waits for a second pass.
  for_each_task(rows.slices.size(), [&](int64_t k) {
    rows.for_each_edge_into(
        k, [&](int64_t edge, int64_t row) { changes[rows.upper[row]].others -= edge_terms[edge]; });
  });
  return changes;
}

// For a stratum with `size` levels, and so size + 1 intervals.
void update_masses(const ChangeAtLevel* changes, int64_t size, double* cdf) {
  double d = 0;
  for (int64_t j = 0; j < size; ++j) d += changes[j].left_censored;
  const double least_d = 1e-13 * d;  // rounding must not take a mass to zero

  double old_cdf_below = 0;
  double sum = 0;
  for (int64_t j = 0; j < size; ++j) {
    const double mass = cdf[j] - old_cdf_below;
    sum += mass * std::max(d, least_d);
    old_cdf_below = cdf[j];
    cdf[j] = sum;
    d += changes[j].others - changes[j].left_censored;
  }
  const double last_mass = 1 - old_cdf_below;
  sum += last_mass * std::max(d, least_d);
  for (int64_t j = 0; j < size; ++j) cdf[j] /= sum;
}

}  // namespace

void em_step(const StepRows& rows, double* cdf) {
  const Buffer<ChangeAtLevel> changes = find_changes(rows, cdf);
  for (int64_t s = 0; s < rows.n_strata(); ++s) {
    const int64_t begin = rows.stratum_begin(s);
    update_masses(changes.data() + begin, rows.stratum_end(s) - begin, cdf + begin);
  }
}

}  // namespace torchic
