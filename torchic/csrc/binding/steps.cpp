// Operators for step baselines: Turnbull intervals, PAVA and the fits.
#include "../parallel.h"
#include "../pava.h"
#include "../step_fit.h"
#include "../step_likelihood.h"
#include "../turnbull.h"
#include "tensors.h"

namespace torchic {
namespace {

using FiveTensors = std::tuple<Tensor, Tensor, Tensor, Tensor, Tensor>;

FiveTensors turnbull_op(const Tensor& left, const Tensor& right, const MaybeTensor& strata,
                        int64_t n_strata, bool left_closed, bool right_closed) {
  const int64_t n = extent(left, 0, "left");
  require(1 <= n_strata && n_strata <= kMaxRows && (strata || n_strata == 1), "n_strata",
          "is out of range");
  const Observations rows{n,
                          read<double>(left, {n}, "left"),
                          read<double>(right, {n}, "right"),
                          read_indices(strata, n, n_strata, "strata"),
                          n_strata,
                          left_closed,
                          right_closed};
  require_all(
      n, [&](int64_t i) { return rows.left[i] <= rows.right[i]; }, "left", "must be at most right");
  const Output<int64_t> first({n}), last({n});
  const TurnbullIntervals found = turnbull_intervals(rows, first.data, last.data);
  return {to_tensor(found.lower), to_tensor(found.upper), first.tensor, last.tensor,
          to_tensor(found.bounds)};
}

Tensor pava_op(const Tensor& y, const MaybeTensor& weights) {
  const int64_t rows = extent(y, 0, "y"), m = extent(y, 1, "y");
  const double* values = read<double>(y, {rows, m}, "y");
  const double* w = read<double>(weights, {rows, m}, "weights");
  const Output<double> fitted({rows, m});
  Partition(rows, 1 + 4096 / (m + 1)).for_each([&](int64_t, int64_t begin, int64_t end) {
    for (int64_t b = begin; b < end; ++b) {
      pava(values + b * m, w ? w + b * m : nullptr, m, fitted.data + b * m);
    }
  });
  return fitted.tensor;
}

IntervalRanges read_ranges(const Tensor& first, const Tensor& last, const Tensor& bounds, int64_t n,
                           int64_t m) {
  const int64_t strata = extent(bounds, 0, "bounds") - 1;
  require(strata >= 1 && 0 <= m && m <= kMaxRows, "bounds", "must describe at least one stratum");
  const IntervalRanges ranges{read_indices(first, n, m, "first"), read_indices(last, n, m, "last"),
                              read<int64_t>(bounds, {strata + 1}, "bounds"), strata};
  require(ranges.bounds[0] == 0 && ranges.bounds[strata] == m &&
              std::is_sorted(ranges.bounds, ranges.bounds + strata + 1),
          "bounds", "must rise from 0 to the number of intervals");
  require_all(
      n, [&](int64_t i) { return ranges.first[i] <= ranges.last[i]; }, "first",
      "must be at most last");
  if (strata > 1) {
    Buffer<int32_t> owner(m);
    for (int64_t s = 0; s < strata; ++s) {
      std::fill(owner.begin() + ranges.bounds[s], owner.begin() + ranges.bounds[s + 1], s);
    }
    require_all(
        n, [&](int64_t i) { return owner[ranges.first[i]] == owner[ranges.last[i]]; }, "first",
        "and last must lie in one stratum");
  }
  return ranges;
}

FiveTensors fit_steps_op(const Tensor& first, const Tensor& last, const Tensor& bounds, int64_t m,
                         const Tensor& x, const Tensor& centre, const MaybeTensor& offset,
                         const MaybeTensor& weights, int64_t link_code,
                         const MaybeTensor& start_baseline, const MaybeTensor& start_coef,
                         bool with_adjustment) {
  const CovariateBatch batch(x, centre, offset, weights);
  const int64_t p = batch.p;
  const IntervalRanges ranges = read_ranges(first, last, bounds, batch.n, m);
  const Link link = read_option(link_code, Link::kIdentity, Link::kOdds, "link");
  require(link != Link::kIdentity || (p == 0 && !offset), "the NPMLE", "takes no covariates");
  const double* baseline_start = read<double>(start_baseline, {m}, "start_baseline");
  const double* coef_start = read<double>(start_coef, {p}, "start_coef");
  const bool warm = start_baseline && start_coef;

  const Output<double> baseline({batch.size, m}), coef({batch.size, p});
  const Output<double> information({batch.size, p, p});
  const Output<double> adjustment({batch.size, with_adjustment ? p : 0, m});
  const OutcomeTable outcomes(batch.size);
  for_each_task(batch.size, [&](int64_t b) {
    const StepEstimate estimate{baseline.data + b * m, coef.data + b * p,
                                information.data + b * p * p,
                                with_adjustment ? adjustment.data + b * p * m : nullptr};
    if (warm) {
      std::copy_n(baseline_start, m, estimate.baseline);
      std::copy_n(coef_start, p, estimate.coef);
    }
    outcomes.set(b, fit_steps(ranges, batch[b], link, warm, estimate));
  });
  return {baseline.tensor, coef.tensor, information.tensor, adjustment.tensor, outcomes.tensor};
}

Tensor step_terms_op(const Tensor& first, const Tensor& last, const Tensor& bounds,
                     const Tensor& baseline, const Tensor& eta, int64_t link) {
  const int64_t n = extent(eta, 0, "eta"), m = extent(baseline, 0, "baseline");
  const Output<double> terms({3, n});
  step_terms(read_ranges(first, last, bounds, n, m), read<double>(baseline, {m}, "baseline"),
             read<double>(eta, {n}, "eta"), n,
             read_option(link, Link::kHazards, Link::kOdds, "link"), terms.data);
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
      "Tensor? start_coef, bool with_adjustment) -> (Tensor, Tensor, Tensor, Tensor, Tensor)");
}

STABLE_TORCH_LIBRARY_IMPL(torchic, CPU, m) {
  m.impl("turnbull", TORCH_BOX(&turnbull_op));
  m.impl("step_terms", TORCH_BOX(&step_terms_op));
  m.impl("pava", TORCH_BOX(&pava_op));
  m.impl("fit_steps", TORCH_BOX(&fit_steps_op));
}

}  // namespace torchic
