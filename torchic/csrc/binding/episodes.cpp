// Operators for step baselines with entry and episodes.
#include <algorithm>
#include <functional>
#include <tuple>

#include "../base/parallel.h"
#include "../episodes/fit.h"
#include "batch.h"
#include "tensors.h"

namespace torchic {
namespace {

Timeline read_timeline(const Tensor& entry, const Tensor& left, const Tensor& right,
                       const Tensor& first, const Tensor& start, const Tensor& upper,
                       const Tensor& bounds) {
  const int64_t n = extent(entry, 0, "entry");
  const int64_t m = extent(upper, 0, "upper");
  Timeline t;
  t.n_subjects = n;
  t.n_episodes = extent(start, 0, "start");
  t.n_strata = extent(bounds, 0, "bounds") - 1;
  require(n >= 1 && t.n_strata >= 1, "entry", "and bounds must not be empty");
  t.entry = read_indices(entry, n, m, "entry");
  t.left = read_indices(left, n, m, "left");
  t.right = read_indices(right, n, m, "right");
  t.first = read_indices(first, n, t.n_episodes, "first");
  t.start = read_indices(start, t.n_episodes, m, "start");
  t.upper = read<double>(upper, {m}, "upper");
  t.bounds = read<int64_t>(bounds, {t.n_strata + 1}, "bounds");

  const auto rises = [](const int64_t* values, int64_t size) {
    return std::adjacent_find(values, values + size, std::greater_equal<>()) == values + size;
  };
  require(t.bounds[0] == 0 && t.n_cells() == m && rises(t.bounds, t.n_strata + 1), "bounds",
          "must rise from 0 to the number of cells");
  require(rises(t.first, n), "first", "must rise");
  const auto is_in_order = [&](int64_t i) {
    const int64_t end = t.stratum_of(t.entry[i])[1];
    return t.entry[i] <= t.left[i] && t.left[i] <= t.right[i] && t.right[i] < end;
  };
  require_all(n, is_in_order, "entry", "and left and right must be in order, in one stratum");
  return t;
}

// [size, n], or null.
const double* read_weights(const MaybeTensor& weights, int64_t size, int64_t n) {
  const double* w = read<double>(weights, {size, n}, "weights");
  const auto is_valid = [w](int64_t i) { return (w[i] >= 0) & (w[i] < kInf); };
  if (w) require_all(size * n, is_valid, "weights", "must be finite and non-negative");
  return w;
}

// Each fit's levels, infinite jumps, coefficients, information and outcome.
std::tuple<Tensor, Tensor, Tensor, Tensor, Tensor> fit_episodes_op(
    const Tensor& entry, const Tensor& left, const Tensor& right, const Tensor& first,
    const Tensor& start, const Tensor& upper, const Tensor& bounds, const Tensor& x,
    const Tensor& centre, const MaybeTensor& offset, const MaybeTensor& weights, int64_t link_code,
    const MaybeTensor& start_levels, const MaybeTensor& start_coef, double enough) {
  const Timeline timeline = read_timeline(entry, left, right, first, start, upper, bounds);
  const CovariateBatch batch(x, centre, offset, std::nullopt);
  require(batch.n == timeline.n_episodes, "x", "must have a row for each episode");
  const int64_t n = timeline.n_subjects;
  const int64_t m = timeline.n_cells();
  const int64_t p = batch.p;
  const double* w = read_weights(weights, batch.size, n);
  const Link link = read_option(link_code, Link::kHazards, Link::kOdds, "link");
  const double* given_levels = read<double>(start_levels, {m}, "start_levels");
  const double* given_coef = read<double>(start_coef, {p}, "start_coef");
  const bool warm = start_levels && start_coef;

  const Output<double> levels({batch.size, m});
  const Output<int64_t> infinite({batch.size, m});
  const Output<double> coef({batch.size, p});
  const Output<double> information({batch.size, p, p});
  const OutcomeTable outcomes(batch.size);
  for_each_task(batch.size, [&](int64_t b) {
    const EpisodeEstimate estimate{levels.data + b * m, infinite.data + b * m, coef.data + b * p,
                                   information.data + b * p * p};
    if (warm) {
      std::copy_n(given_levels, m, estimate.levels);
      std::copy_n(given_coef, p, estimate.coef);
    }
    const double* own = w ? w + b * n : nullptr;
    outcomes.set(b, fit_episodes(timeline, batch[b], own, link, warm, enough, estimate));
  });
  return {levels.tensor, infinite.tensor, coef.tensor, information.tensor, outcomes.tensor};
}

// The solutions [c, m] for the right sides [c, m], at a single fit.
Tensor solve_episodes_op(const Tensor& entry, const Tensor& left, const Tensor& right,
                         const Tensor& first, const Tensor& start, const Tensor& upper,
                         const Tensor& bounds, const Tensor& x, const Tensor& centre,
                         const MaybeTensor& offset, const MaybeTensor& weights, int64_t link_code,
                         const Tensor& levels, const Tensor& coef, const Tensor& sides) {
  const Timeline timeline = read_timeline(entry, left, right, first, start, upper, bounds);
  const CovariateBatch batch(x, centre, offset, std::nullopt);
  require(batch.n == timeline.n_episodes, "x", "must have a row for each episode");
  require(batch.size == 1, "centre", "must be that of a single fit");
  const int64_t m = timeline.n_cells();
  const int64_t count = extent(sides, 0, "sides");
  const double* at = read<double>(levels, {m}, "levels");
  const double* given = read<double>(sides, {count, m}, "sides");
  const Output<double> solutions({count, m});
  std::copy_n(given, count * m, solutions.data);
  solve_at_maximum(timeline, batch[0], read_weights(weights, 1, timeline.n_subjects),
                   read_option(link_code, Link::kHazards, Link::kOdds, "link"), at,
                   read<double>(coef, {batch.p}, "coef"), count, solutions.data);
  return solutions.tensor;
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(torchic, m) {
  m.def(
      "fit_episodes(Tensor entry, Tensor left, Tensor right, Tensor first, Tensor start, "
      "Tensor upper, Tensor bounds, Tensor x, Tensor centre, Tensor? offset, Tensor? weights, "
      "int link, Tensor? start_levels, Tensor? start_coef, float enough=0.) "
      "-> (Tensor, Tensor, Tensor, Tensor, Tensor)");
  m.def(
      "solve_episodes(Tensor entry, Tensor left, Tensor right, Tensor first, Tensor start, "
      "Tensor upper, Tensor bounds, Tensor x, Tensor centre, Tensor? offset, Tensor? weights, "
      "int link, Tensor levels, Tensor coef, Tensor sides) -> Tensor");
}

STABLE_TORCH_LIBRARY_IMPL(torchic, CPU, m) {
  m.impl("fit_episodes", TORCH_BOX(&fit_episodes_op));
  m.impl("solve_episodes", TORCH_BOX(&solve_episodes_op));
}

}  // namespace torchic
