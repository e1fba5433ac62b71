// Operators for step baselines: Turnbull intervals, PAVA and the fits.
#include <algorithm>
#include <tuple>

#include "../base/parallel.h"
#include "../base/pava.h"
#include "../steps/fit.h"
#include "../steps/likelihood.h"
#include "../steps/turnbull.h"
#include "batch.h"
#include "tensors.h"

namespace torchic {
namespace {

using FiveTensors = std::tuple<Tensor, Tensor, Tensor, Tensor, Tensor>;

// The intervals' lower and upper ends, each row's first and last interval, and the strata's bounds.
FiveTensors turnbull_op(const Tensor& left, const Tensor& right, const MaybeTensor& strata,
                        int64_t n_strata, bool left_closed, bool right_closed) {
  const int64_t n = extent(left, 0, "left");
  const int64_t most_strata = strata ? kMaxRows : 1;
  require(1 <= n_strata && n_strata <= most_strata, "n_strata", "is out of range");
  Observations rows;
  rows.size = n;
  rows.left = read<double>(left, {n}, "left");
  rows.right = read<double>(right, {n}, "right");
  rows.strata = read_indices(strata, n, n_strata, "strata");
  rows.n_strata = n_strata;
  rows.left_closed = left_closed;
  rows.right_closed = right_closed;
  const auto in_order = [&](int64_t i) { return rows.left[i] <= rows.right[i]; };
  require_all(n, in_order, "left", "must be at most right");

  const Output<int64_t> first({n});
  const Output<int64_t> last({n});
  const TurnbullIntervals found = turnbull_intervals(rows, first.data, last.data);
  const Tensor lower = to_tensor(found.lower);
  const Tensor upper = to_tensor(found.upper);
  return {lower, upper, first.tensor, last.tensor, to_tensor(found.bounds)};
}

// Fits each row of y [rows, m].
Tensor pava_op(const Tensor& y, const MaybeTensor& weights) {
  const int64_t rows = extent(y, 0, "y");
  const int64_t m = extent(y, 1, "y");
  const double* values = read<double>(y, {rows, m}, "y");
  const double* all_weights = read<double>(weights, {rows, m}, "weights");
  const Output<double> fitted({rows, m});
  const Partition split(rows, 1 + kComputingGrain / (m + 1));
  split.for_each([&](int64_t, int64_t begin, int64_t end) {
    for (int64_t b = begin; b < end; ++b) {
      const double* own_weights = all_weights ? all_weights + b * m : nullptr;
      pava(values + b * m, own_weights, m, fitted.data + b * m);
    }
  });
  return fitted.tensor;
}

void require_one_stratum_per_row(const IntervalRanges& ranges, int64_t n) {
  Buffer<int32_t> stratum(ranges.n_intervals());
  for (int32_t s = 0; s < ranges.n_strata; ++s) {
    std::fill(stratum.begin() + ranges.bounds[s], stratum.begin() + ranges.bounds[s + 1], s);
  }
  const auto same = [&](int64_t i) { return stratum[ranges.first[i]] == stratum[ranges.last[i]]; };
  require_all(n, same, "first", "and last must lie in one stratum");
}

// Of n rows, among m intervals.
IntervalRanges read_ranges(const Tensor& first, const Tensor& last, const Tensor& bounds, int64_t n,
                           int64_t m) {
  const int64_t n_strata = extent(bounds, 0, "bounds") - 1;
  require(n_strata >= 1 && 0 <= m && m <= kMaxRows, "bounds", "must describe at least one stratum");
  IntervalRanges ranges;
  ranges.first = read_indices(first, n, m, "first");
  ranges.last = read_indices(last, n, m, "last");
  ranges.bounds = read<int64_t>(bounds, {n_strata + 1}, "bounds");
  ranges.n_strata = n_strata;

  const bool spans_all = ranges.bounds[0] == 0 && ranges.bounds[n_strata] == m;
  const bool rises = std::is_sorted(ranges.bounds, ranges.bounds + n_strata + 1);
  require(spans_all && rises, "bounds", "must rise from 0 to the number of intervals");
  const auto in_order = [&](int64_t i) { return ranges.first[i] <= ranges.last[i]; };
  require_all(n, in_order, "first", "must be at most last");
  if (n_strata > 1) require_one_stratum_per_row(ranges, n);
  return ranges;
}

// For each fit: the four arrays of a StepEstimate, and the outcome.
FiveTensors fit_steps_op(const Tensor& first, const Tensor& last, const Tensor& bounds, int64_t m,
                         const Tensor& x, const Tensor& centre, const MaybeTensor& offset,
                         const MaybeTensor& weights, int64_t link_code,
                         const MaybeTensor& start_baseline, const MaybeTensor& start_coef,
                         bool with_adjustment, double enough) {
  const CovariateBatch batch(x, centre, offset, weights);
  const int64_t p = batch.p;
  const IntervalRanges ranges = read_ranges(first, last, bounds, batch.n, m);
  const Link link = read_option(link_code, Link::kIdentity, Link::kOdds, "link");
  require(link != Link::kIdentity || (p == 0 && !offset), "the NPMLE", "takes no covariates");
  const double* baseline_start = read<double>(start_baseline, {m}, "start_baseline");
  const double* coef_start = read<double>(start_coef, {p}, "start_coef");
  const bool warm = start_baseline && start_coef;

  const Output<double> baseline({batch.size, m});
  const Output<double> coef({batch.size, p});
  const Output<double> information({batch.size, p, p});
  const Output<double> adjustment({batch.size, with_adjustment ? p : 0, m});
  const OutcomeTable outcomes(batch.size);
  for_each_task(batch.size, [&](int64_t b) {
    StepEstimate estimate;
    estimate.baseline = baseline.data + b * m;
    estimate.coef = coef.data + b * p;
    estimate.information = information.data + b * p * p;
    estimate.adjustment = with_adjustment ? adjustment.data + b * p * m : nullptr;
    if (warm) {
      std::copy_n(baseline_start, m, estimate.baseline);
      std::copy_n(coef_start, p, estimate.coef);
    }
    outcomes.set(b, fit_steps(ranges, batch[b], link, warm, enough, estimate));
  });
  return {baseline.tensor, coef.tensor, information.tensor, adjustment.tensor, outcomes.tensor};
}

Tensor step_terms_op(const Tensor& first, const Tensor& last, const Tensor& bounds,
                     const Tensor& baseline, const Tensor& eta, int64_t link_code) {
  const int64_t n = extent(eta, 0, "eta");
  const int64_t m = extent(baseline, 0, "baseline");
  const IntervalRanges ranges = read_ranges(first, last, bounds, n, m);
  const double* baseline_values = read<double>(baseline, {m}, "baseline");
  const double* eta_values = read<double>(eta, {n}, "eta");
  const Link link = read_option(link_code, Link::kHazards, Link::kOdds, "link");
  const Output<double> terms({3, n});
  step_terms(ranges, baseline_values, eta_values, n, link, terms.data);
  return terms.tensor;
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(torchic, m) {
  m.def(
      "turnbull(Tensor left, Tensor right, Tensor? strata, int n_strata, bool left_closed, "
      "bool right_closed) -> (Tensor, Tensor, Tensor, Tensor, Tensor)");
  m.def(
      "step_terms(Tensor first, Tensor last, Tensor bounds, Tensor baseline, Tensor eta, int link) "
      "-> Tensor");
  m.def("pava(Tensor y, Tensor? weights) -> Tensor");
  m.def(
      "fit_steps(Tensor first, Tensor last, Tensor bounds, int n_intervals, Tensor x, "
      "Tensor centre, Tensor? offset, Tensor? weights, int link, Tensor? start_baseline, "
      "Tensor? start_coef, bool with_adjustment, float enough=0.) "
      "-> (Tensor, Tensor, Tensor, Tensor, Tensor)");
}

STABLE_TORCH_LIBRARY_IMPL(torchic, CPU, m) {
  m.impl("turnbull", TORCH_BOX(&turnbull_op));
  m.impl("step_terms", TORCH_BOX(&step_terms_op));
  m.impl("pava", TORCH_BOX(&pava_op));
  m.impl("fit_steps", TORCH_BOX(&fit_steps_op));
}

}  // namespace torchic
