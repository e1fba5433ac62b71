#include "em.h"

#include <algorithm>
#include <cmath>

#include "parallel.h"

namespace torchic {
namespace {

constexpr int kStartingSteps = 3;

// Calls visit(row, first finite level) for the rows of a slice.
template <class F>
void for_each_row(const StepRows& rows, const StepRows::Slice& slice, F visit) {
  for (int kind : {kAbove, kBelow, kBetween}) {
    const int32_t* level = kind == kBelow ? rows.upper.data() : rows.lower.data();
    const StepRows::Run run = slice.runs[kind];
    for (int64_t i = run.begin; i < run.begin + run.size; ++i) visit(i, level[i]);
  }
}

// Under proportional hazards, an offset divides each jump of the cumulative hazard by the mean of
// exp(offset) over the rows still at risk, as in Breslow's estimator. Without this, Newton's method
// would come down from a large offset one unit at a time.
void allow_for_offset(const StepRows& rows, double* log_hazard) {
  std::vector<double> weight(rows.n_levels()), risk(rows.n_levels());
  double largest = -kInf;
  for (const StepRows::Slice& slice : rows.slices) {
    for_each_row(rows, slice,
                 [&](int64_t i, int32_t) { largest = std::max(largest, rows.design.offset(i)); });
  }
  for (const StepRows::Slice& slice : rows.slices) {
    for_each_row(rows, slice, [&](int64_t i, int32_t level) {
      weight[level] += rows.weight[i];
      risk[level] += rows.weight[i] * std::exp(std::max(rows.design.offset(i) - largest, -600.0));
    });
  }
  for (int64_t s = 0; s < rows.n_strata(); ++s) {
    for (int64_t j = rows.strata[s + 1] - 1; j > rows.strata[s]; --j) {
      weight[j - 1] += weight[j];
      risk[j - 1] += risk[j];
    }
    double previous = 0, hazard = 0;
    for (int64_t j = rows.strata[s]; j < rows.strata[s + 1]; ++j) {
      const double plain = std::exp(log_hazard[j]);
      hazard += std::max((plain - previous) * weight[j] / risk[j], 1e-9 * hazard);
      previous = plain;
      log_hazard[j] = std::log(hazard) - largest;
    }
  }
}

}  // namespace

void em_step(const StepRows& rows, double* cdf) {
  // The sum of w / P(row) over the rows that cover an interval changes, from one interval to the
  // next, by the rows that start and end at the level between them.
  struct Flow {
    double change, from_bottom;
  };
  Buffer<Flow> flow(rows.n_levels());
  Buffer<double> ending(rows.n_edges);
  for_each_task(rows.slices.size(), [&](int64_t k) {
    const StepRows::Slice& slice = rows.slices[k];
    std::fill(flow.data() + slice.level_begin, flow.data() + slice.level_end, Flow{});
    const auto [above, below, between] = slice.runs;
    for (int64_t i = above.begin; i < above.begin + above.size; ++i) {
      flow[rows.lower[i]].change += rows.weight[i] / (1 - cdf[rows.lower[i]]);
    }
    for (int64_t i = below.begin; i < below.begin + below.size; ++i) {
      flow[rows.upper[i]].from_bottom += rows.weight[i] / cdf[rows.upper[i]];
    }
    for (int64_t e = 0, i = between.begin; e < between.size; ++e, ++i) {
      const double share = rows.weight[i] / (cdf[rows.upper[i]] - cdf[rows.lower[i]]);
      flow[rows.lower[i]].change += ending[slice.edge_begin + e] = share;
    }
  });
  for_each_task(rows.slices.size(), [&](int64_t k) {
    rows.for_each_edge_into(k,
                            [&](int64_t e, int64_t i) { flow[rows.upper[i]].change -= ending[e]; });
  });
  for (int64_t s = 0; s < rows.n_strata(); ++s) {
    const int64_t begin = rows.strata[s], end = rows.strata[s + 1];
    double cover = 0, previous = 0, sum = 0;
    for (int64_t j = begin; j < end; ++j) cover += flow[j].from_bottom;
    const double least = 1e-13 * cover;  // rounding must not take a mass to zero
    for (int64_t j = begin; j < end; ++j) {
      sum += (cdf[j] - previous) * std::max(cover, least);
      previous = cdf[j];
      cdf[j] = sum;
      cover += flow[j].change - flow[j].from_bottom;
    }
    sum += (1 - previous) * std::max(cover, least);
    for (int64_t j = begin; j < end; ++j) cdf[j] /= sum;
  }
}

void starting_levels(const StepRows& rows, Link link, double* levels) {
  // Of m intervals, about 4 m^(1/3) end up with mass; one that is all of some row is sure to.
  std::vector<uint8_t> is_row(rows.n_levels());
  for (const StepRows::Slice& slice : rows.slices) {
    const StepRows::Run run = slice.runs[kBetween];
    for (int64_t i = run.begin; i < run.begin + run.size; ++i) {
      is_row[rows.upper[i]] |= rows.upper[i] == rows.lower[i] + 1;
    }
  }
  for (int64_t s = 0; s < rows.n_strata(); ++s) {
    const int64_t begin = rows.strata[s], end = rows.strata[s + 1];
    const double bonus = std::pow(end - begin, 2.0 / 3) / 4;
    double sum = 0;
    for (int64_t j = begin; j < end; ++j) levels[j] = sum += 1 + bonus * (is_row[j] | (j == begin));
    for (int64_t j = begin; j < end; ++j) levels[j] /= sum + 1 + bonus;
  }
  for (int step = 0; step < kStartingSteps; ++step) {
    em_step(rows, levels);
    // A trace of the uniform distribution keeps every gap open.
    for (int64_t s = 0; s < rows.n_strata(); ++s) {
      const int64_t begin = rows.strata[s], end = rows.strata[s + 1];
      const double trace = 1e-6, mass = trace / (end - begin + 1);
      for (int64_t j = begin; j < end; ++j)
        levels[j] = (1 - trace) * levels[j] + mass * (j - begin + 1);
    }
  }
  if (link == Link::kIdentity) return;
  Partition(rows.n_levels(), 1 << 12).for_each([&](int64_t, int64_t begin, int64_t end) {
    for (int64_t j = begin; j < end; ++j) {
      const double cdf = levels[j];
      levels[j] = std::log(link == Link::kHazards ? -std::log1p(-cdf) : cdf / (1 - cdf));
    }
  });
  if (link == Link::kHazards && rows.design.has_offset()) allow_for_offset(rows, levels);
}

}  // namespace torchic
