#include "start.h"

#include <algorithm>
#include <cmath>
#include <vector>

#include "../base/parallel.h"
#include "em.h"

namespace torchic {
namespace {

constexpr int kStartingEmSteps = 3;

// Whether the interval below each level is the whole of some row, and so is sure to have mass.
std::vector<uint8_t> find_sure_intervals(const StepRows& rows) {
  std::vector<uint8_t> sure(rows.n_levels());
  const int32_t* lower = rows.lower.data();
  const int32_t* upper = rows.upper.data();
  for (const StepRows::Slice& slice : rows.slices) {
    const StepRows::Run run = slice.runs[kIntervalCensored];
    for (int64_t i = run.begin; i < run.end(); ++i) {
      const uint8_t one_interval = upper[i] == lower[i] + 1;
      sure[upper[i]] |= one_interval;
    }
  }
  return sure;
}

// Of m intervals, about 4 m^(1/3) end up with mass. Those that are sure to, which include the first
// and the last, get that larger share from the start.
void guess_cdf(const StepRows& rows, double* cdf) {
  const std::vector<uint8_t> sure = find_sure_intervals(rows);
  for (int64_t s = 0; s < rows.n_strata(); ++s) {
    const int64_t begin = rows.stratum_begin(s);
    const int64_t end = rows.stratum_end(s);
    const double bonus = std::pow(end - begin, 2.0 / 3) / 4;
    double sum = 0;
    for (int64_t j = begin; j < end; ++j) {
      const int has_bonus = sure[j] | (j == begin);
      sum += 1 + bonus * has_bonus;
      cdf[j] = sum;
    }
    const double with_last_interval = sum + 1 + bonus;
    for (int64_t j = begin; j < end; ++j) cdf[j] /= with_last_interval;
  }
}

// A trace of the uniform distribution keeps every gap open.
void mix_with_uniform(const StepRows& rows, double* cdf) {
  constexpr double kTrace = 1e-6;
  for (int64_t s = 0; s < rows.n_strata(); ++s) {
    double* own = cdf + rows.stratum_begin(s);
    const auto size = static_cast<int32_t>(rows.stratum_end(s) - rows.stratum_begin(s));
    const double mass = kTrace / (size + 1);
    for (int32_t j = 0; j < size; ++j) own[j] = (1 - kTrace) * own[j] + mass * (j + 1);
  }
}

// Replaces probabilities F by G^-1(F).
void to_link_scale(Link link, int64_t size, double* levels) {
  Partition(size, kComputingGrain).for_each([&](int64_t, int64_t begin, int64_t end) {
    for (int64_t j = begin; j < end; ++j) {
      const double cdf = levels[j];
      const double hazard_or_odds = link == Link::kHazards ? -std::log1p(-cdf) : cdf / (1 - cdf);
      levels[j] = std::log(hazard_or_odds);
    }
  });
}

// Calls visit(row, its first finite level) for every row.
template <class F>
void for_each_row(const StepRows& rows, F visit) {
  for (const StepRows::Slice& slice : rows.slices) {
    for (const RowKind kind : kRowKinds) {
      const int32_t* level = rows.first_levels(kind);
      const StepRows::Run run = slice.runs[kind];
      for (int64_t i = run.begin; i < run.end(); ++i) visit(i, level[i]);
    }
  }
}

// Under proportional hazards, an offset divides each jump of the cumulative hazard by the mean of
// exp(offset) over the rows still at risk, as in Breslow's estimator. Without this, Newton's method
// would come down from a large offset one unit at a time.
void allow_for_offset(const StepRows& rows, double* log_hazard) {
  double largest = -kInf;
  for_each_row(rows, [&](int64_t i, int32_t) {
    const double offset = rows.design.offset(i);
    largest = std::max(largest, offset);
  });

  // The sums of w and of w exp(offset - largest): over the rows at a level, then over its risk set.
  std::vector<double> weight(rows.n_levels());
  std::vector<double> risk(rows.n_levels());
  for_each_row(rows, [&](int64_t i, int32_t level) {
    const double log_risk = std::max(rows.design.offset(i) - largest, -600.0);
    weight[level] += rows.weight[i];
    risk[level] += rows.weight[i] * std::exp(log_risk);
  });

  for (int64_t s = 0; s < rows.n_strata(); ++s) {
    const int64_t begin = rows.stratum_begin(s);
    const int64_t end = rows.stratum_end(s);
    for (int64_t j = end - 1; j > begin; --j) {
      weight[j - 1] += weight[j];
      risk[j - 1] += risk[j];
    }
    double old_hazard_below = 0;
    double hazard = 0;
    for (int64_t j = begin; j < end; ++j) {
      const double old_hazard = std::exp(log_hazard[j]);
      const double jump = (old_hazard - old_hazard_below) * weight[j] / risk[j];
      hazard += std::max(jump, 1e-9 * hazard);
      old_hazard_below = old_hazard;
      log_hazard[j] = std::log(hazard) - largest;
    }
  }
}

}  // namespace

void starting_levels(const StepRows& rows, Link link, double* levels) {
  guess_cdf(rows, levels);
  for (int step = 0; step < kStartingEmSteps; ++step) {
    em_step(rows, levels);
    mix_with_uniform(rows, levels);
  }
  if (link == Link::kIdentity) return;
  to_link_scale(link, rows.n_levels(), levels);
  if (link == Link::kHazards && rows.design.has_offset()) allow_for_offset(rows, levels);
}

}  // namespace torchic
