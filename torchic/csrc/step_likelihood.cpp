#include "step_likelihood.h"

#include <algorithm>

#include "parallel.h"

namespace torchic {
namespace {

struct Sums {
  double value = 0;
  std::vector<double> slope, curvature;
};

TORCHIC_INLINE void add_end(double* __restrict cell, End<double> end, double coupling,
                            const Design& design, int64_t row) {
  cell[Quadratic::kSlope] += end.slope;
  cell[Quadratic::kGround] += end.curvature;
  cell[Quadratic::kDegree] += coupling;
  for (int64_t j = 0; j < design.p(); ++j) {
    cell[Quadratic::kCross + j] += end.curvature * design.column(j)[row];
  }
}

// Adds one run of rows to the sums and to the cells of their first finite level.
template <class T, class G, RowKind kind>
TORCHIC_INLINE void add_run(const StepRows& rows, const StepRows::Slice& slice, const double* coef,
                            Quadratic& model, End<double>* upper_ends, Sums& sums) {
  const StepRows::Run run = slice.runs[kind];
  const double* levels = model.levels.data();
  double eta[kTile], slope[kTile], curvature[kTile];
  double upper_slope[kTile], upper_curvature[kTile], coupling[kTile];
  for (int64_t done = 0; done < run.size; done += kTile) {
    const int64_t begin = run.begin + done, count = std::min(kTile, run.size - done);
    const int32_t *lower = &rows.lower[begin], *upper = &rows.upper[begin];
    if constexpr (kind == kBetween) {
      for (int64_t i = 0; i < count; ++i) {
        __builtin_prefetch(levels + upper[i]);
        __builtin_prefetch(model.cell(lower[i]));
      }
    }
    rows.design.predict<T>(coef, begin, padded(count), eta);
    T value{};
    for (int64_t i = 0; i < padded(count); i += kLanes<T>) {
      const T shift = load<T>(eta + i), w = load<T>(&rows.weight[begin + i]);
      RowTerms<T> terms;
      if constexpr (kind == kAbove) {
        terms = G::above(gather<T>(levels, lower + i) + shift);
      } else if constexpr (kind == kBelow) {
        terms = G::below(gather<T>(levels, upper + i) + shift);
      } else {
        const T low = gather<T>(levels, lower + i), high = gather<T>(levels, upper + i);
        terms = G::between(low + shift, high + shift, high - low);
        store(upper_slope + i, w * terms.upper.slope);
        store(upper_curvature + i, w * terms.upper.curvature);
        store(coupling + i, w * terms.coupling);
      }
      const End<T> own = kind == kBelow ? terms.upper : terms.lower;
      store(slope + i, w * own.slope);
      store(curvature + i, w * own.curvature);
      value += w * terms.value;
    }
    sums.value += total(value);

    for (int64_t i = 0; i < count; ++i) {
      add_end(model.cell(kind == kBelow ? upper[i] : lower[i]), {slope[i], curvature[i]},
              kind == kBetween ? coupling[i] : 0.0, rows.design, begin + i);
    }
    if constexpr (kind == kBetween) {
      for (int64_t i = 0; i < count; ++i) {
        model.edges[slice.edge_begin + done + i] = {lower[i], upper[i], coupling[i]};
        upper_ends[slice.edge_begin + done + i] = {upper_slope[i], upper_curvature[i]};
        slope[i] += upper_slope[i];
        curvature[i] += upper_curvature[i];
      }
      std::fill(slope + count, slope + padded(count), 0.0);
    }
    rows.design.add_products<T>(slope, begin, padded(count), sums.slope.data());
    rows.design.add_gram<T>(curvature, begin, padded(count), sums.curvature.data());
  }
}

template <class G>
void add_slice(const StepRows& rows, const StepRows::Slice& slice, const double* coef,
               Quadratic& model, End<double>* upper_ends, Sums& sums) {
  dispatch([&](auto lanes) TORCHIC_LAMBDA {
    using T = typename decltype(lanes)::type;
    add_run<T, G, kAbove>(rows, slice, coef, model, upper_ends, sums);
    add_run<T, G, kBelow>(rows, slice, coef, model, upper_ends, sums);
    add_run<T, G, kBetween>(rows, slice, coef, model, upper_ends, sums);
  });
}

template <class G>
RowTerms<double> row_terms(double lower, double upper, double eta) {
  if (!(lower < upper) || (lower == -kInf && upper == kInf)) return {};
  if (lower == -kInf) return G::below(upper + eta);
  if (upper == kInf) return G::above(lower + eta);
  return G::between(lower + eta, upper + eta, upper - lower);
}

}  // namespace

void step_terms(const IntervalRanges& ranges, const double* baseline, const double* eta,
                int64_t size, Link link, double* terms) {
  std::vector<double> below(ranges.n_intervals() + 1);
  std::copy_n(baseline, ranges.n_intervals(), below.begin() + 1);
  for (int64_t s = 0; s < ranges.n_strata; ++s) below[ranges.bounds[s]] = -kInf;
  const auto of_row = link == Link::kHazards ? row_terms<HazardsLink> : row_terms<OddsLink>;
  Partition(size, 1 << 12).for_each([&](int64_t, int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) {
      const RowTerms<double> row = of_row(below[ranges.first[i]], baseline[ranges.last[i]], eta[i]);
      const bool possible = std::isfinite(row.value);
      terms[i] = possible ? row.value : 0;
      terms[size + i] = possible ? row.lower.slope : 0;
      terms[2 * size + i] = possible ? row.upper.slope : 0;
    }
  });
}

double StepLikelihood::expand(const double* coef, Quadratic& model) {
  const int64_t p = model.p = rows_.design.p();
  model.strata = rows_.strata;
  model.cells.resize(model.size() * model.stride());
  model.edges.resize(rows_.n_edges);
  const auto add = link_ == Link::kIdentity  ? add_slice<IdentityLink>
                   : link_ == Link::kHazards ? add_slice<HazardsLink>
                                             : add_slice<OddsLink>;
  std::vector<Sums> parts(rows_.slices.size());
  for_each_task(parts.size(), [&](int64_t k) {
    const StepRows::Slice& slice = rows_.slices[k];
    std::fill(model.cell(slice.level_begin), model.cell(slice.level_end), 0.0);
    Sums sums{0, std::vector<double>(p), std::vector<double>(p * p)};
    add(rows_, slice, coef, model, upper_ends_.data(), sums);
    parts[k] = std::move(sums);
  });
  for_each_task(parts.size(), [&](int64_t k) {
    rows_.for_each_edge_into(k, [&](int64_t e, int64_t row) {
      const Edge& edge = model.edges[e];
      add_end(model.cell(edge.upper), upper_ends_[e], edge.coupling, rows_.design, row);
    });
  });

  double value = 0;
  model.coef_slope.assign(p, 0.0);
  model.coef_curvature.assign(p * p, 0.0);
  for (size_t k = 0; k < parts.size(); ++k) {
    value += parts[k].value;
    for (int64_t j = 0; j < p; ++j) model.coef_slope[j] += parts[k].slope[j];
    for (int64_t j = 0; j < p * p; ++j) model.coef_curvature[j] += parts[k].curvature[j];
  }
  return value;
}

}  // namespace torchic
