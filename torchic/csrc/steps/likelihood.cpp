#include "likelihood.h"

#include <algorithm>
#include <cmath>
#include <utility>
#include <vector>

#include "../base/parallel.h"

namespace torchic {
namespace {

// Up to kTile rows of one run, with their weighted derivatives.
struct StepTile {
  int64_t begin;
  int64_t count;
  double eta[kTile];
  double slope[kTile];  // in the first finite level, and at last in eta
  double curvature[kTile];
  double upper_slope[kTile];  // these three are for edges only
  double upper_curvature[kTile];
  double coupling[kTile];
};

// What one slice adds to the log-likelihood and to its derivatives in the coefficients.
struct SliceSums {
  double value = 0;
  std::vector<double> coef_slope;      // [p]
  std::vector<double> coef_curvature;  // [p, p], lower triangle
};

// Fills the tile's derivatives from its eta, and returns its log-likelihood.
template <class T, class G, RowKind kKind>
TORCHIC_INLINE double differentiate_tile(const StepRows& rows, const double* levels,
                                         StepTile& tile) {
  const int32_t* lower = &rows.lower[tile.begin];
  const int32_t* upper = &rows.upper[tile.begin];
  const double* weights = &rows.weight[tile.begin];
  const int64_t count = padded(tile.count);
  T value{};
  for (int64_t i = 0; i < count; i += kLanes<T>) {
    const T eta = load<T>(tile.eta + i);
    const T weight = load<T>(weights + i);
    RowTerms<T> terms;
    if constexpr (kKind == kRightCensored) {
      terms = G::right_censored(gather<T>(levels, lower + i) + eta);
    } else if constexpr (kKind == kLeftCensored) {
      terms = G::left_censored(gather<T>(levels, upper + i) + eta);
    } else {
      const T low = gather<T>(levels, lower + i);
      const T high = gather<T>(levels, upper + i);
      terms = G::interval_censored(low + eta, high + eta, high - low);
      store(tile.upper_slope + i, weight * terms.upper.slope);
      store(tile.upper_curvature + i, weight * terms.upper.curvature);
      store(tile.coupling + i, weight * terms.coupling);
    }
    const End<T> first_end = kKind == kLeftCensored ? terms.upper : terms.lower;
    store(tile.slope + i, weight * first_end.slope);
    store(tile.curvature + i, weight * first_end.curvature);
    value += weight * terms.value;
  }
  return total(value);
}

template <class G>
double differentiate_under(RowKind kind, const StepRows& rows, const double* levels,
                           StepTile& tile) {
  double value = 0;
  dispatch([&](auto lanes) TORCHIC_LAMBDA {
    using T = typename decltype(lanes)::type;
    if (kind == kRightCensored) {
      value = differentiate_tile<T, G, kRightCensored>(rows, levels, tile);
    } else if (kind == kLeftCensored) {
      value = differentiate_tile<T, G, kLeftCensored>(rows, levels, tile);
    } else {
      value = differentiate_tile<T, G, kIntervalCensored>(rows, levels, tile);
    }
  });
  return value;
}

double differentiate(Link link, RowKind kind, const StepRows& rows, const double* levels,
                     StepTile& tile) {
  if (link == Link::kHazards) return differentiate_under<HazardsLink>(kind, rows, levels, tile);
  if (link == Link::kOdds) return differentiate_under<OddsLink>(kind, rows, levels, tile);
  return differentiate_under<IdentityLink>(kind, rows, levels, tile);
}

// Adds one end of a row to the cell of its level.
TORCHIC_INLINE void add_end(double* TORCHIC_RESTRICT cell, End<double> end, const Design& design,
                            int64_t row) {
  cell[Quadratic::kSlope] += end.slope;
  cell[Quadratic::kCurvature] += end.curvature;
  for (int64_t j = 0; j < design.p(); ++j) {
    cell[Quadratic::kCross + j] += end.curvature * design.column(j)[row];
  }
}

// Adds the tile's rows to the cells of their first finite level.
void add_first_ends(RowKind kind, const StepRows& rows, const StepTile& tile, Quadratic& model) {
  // No vectors, but the fused multiply-add that comes with them.
  dispatch([&](auto) TORCHIC_LAMBDA {
    const int32_t* level = rows.first_levels(kind) + tile.begin;
    for (int64_t i = 0; i < tile.count; ++i) {
      const End<double> end{tile.slope[i], tile.curvature[i]};
      add_end(model.cell(level[i]), end, rows.design, tile.begin + i);
    }
  });
}

// Writes a tile of edges to the model, and keeps their upper ends for the second pass.
void record_edges(const StepRows& rows, const StepTile& tile, int64_t first_edge, Quadratic& model,
                  End<double>* upper_ends) {
  const int32_t* lower = &rows.lower[tile.begin];
  const int32_t* upper = &rows.upper[tile.begin];
  Edge* edges = &model.edges[first_edge];
  for (int64_t i = 0; i < tile.count; ++i) {
    const double coupling = tile.coupling[i];
    model.cell(lower[i])[Quadratic::kCoupling] += coupling;
    edges[i] = {lower[i], upper[i], coupling};
    upper_ends[first_edge + i] = {tile.upper_slope[i], tile.upper_curvature[i]};
  }
}

// eta moves both ends of an edge, and leaves the gap between them as it is.
void sum_both_ends(StepTile& tile) {
  dispatch([&](auto lanes) TORCHIC_LAMBDA {
    using T = typename decltype(lanes)::type;
    const int64_t count = padded(tile.count);
    for (int64_t i = 0; i < count; i += kLanes<T>) {
      store(tile.slope + i, load<T>(tile.slope + i) + load<T>(tile.upper_slope + i));
      store(tile.curvature + i, load<T>(tile.curvature + i) + load<T>(tile.upper_curvature + i));
    }
  });
  std::fill(tile.slope + tile.count, tile.slope + padded(tile.count), 0.0);
}

void prefetch_edges(const StepRows& rows, const StepTile& tile, const Quadratic& model) {
  for (int64_t i = tile.begin; i < tile.begin + tile.count; ++i) {
    prefetch(model.levels.data() + rows.upper[i]);
    prefetch(model.cell(rows.lower[i]));
  }
}

// The first pass: all that a slice's rows add, but for the upper ends of its edges.
SliceSums add_slice(const StepRows& rows, const StepRows::Slice& slice, Link link,
                    const double* coef, Quadratic& model, End<double>* upper_ends) {
  std::fill(model.cell(slice.level_begin), model.cell(slice.level_end), 0.0);
  SliceSums sums;
  sums.coef_slope.resize(model.p);
  sums.coef_curvature.resize(model.p * model.p);
  StepTile tile;
  for (const RowKind kind : kRowKinds) {
    const StepRows::Run run = slice.runs[kind];
    for (int64_t done = 0; done < run.size; done += kTile) {
      tile.begin = run.begin + done;
      tile.count = std::min(kTile, run.size - done);
      const int64_t padded_count = padded(tile.count);
      if (kind == kIntervalCensored) prefetch_edges(rows, tile, model);

      rows.design.predict(coef, tile.begin, padded_count, tile.eta);
      sums.value += differentiate(link, kind, rows, model.levels.data(), tile);
      add_first_ends(kind, rows, tile, model);
      if (kind == kIntervalCensored) {
        record_edges(rows, tile, slice.edge_begin + done, model, upper_ends);
      }

      if (model.p == 0) continue;
      if (kind == kIntervalCensored) sum_both_ends(tile);
      rows.design.add_products(tile.slope, tile.begin, padded_count, sums.coef_slope.data());
      rows.design.add_gram(tile.curvature, tile.begin, padded_count, sums.coef_curvature.data());
    }
  }
  return sums;
}

// A row between two levels that may be infinite.
template <class G>
RowTerms<double> terms_between(double lower, double upper, double eta) {
  const bool impossible = !(lower < upper);
  const bool certain = lower == -kInf && upper == kInf;
  if (impossible || certain) return {};
  if (lower == -kInf) return G::left_censored(upper + eta);
  if (upper == kInf) return G::right_censored(lower + eta);
  return G::interval_censored(lower + eta, upper + eta, upper - lower);
}

}  // namespace

double StepLikelihood::expand(const double* coef, Quadratic& model) {
  const int64_t p = rows_.design.p();
  model.p = p;
  model.strata = rows_.numbers.strata();
  model.cells.resize(model.size() * model.cell_size());
  model.edges.resize(rows_.n_edges);

  const int64_t n_slices = rows_.slices.size();
  std::vector<SliceSums> slices(n_slices);
  for_each_task(n_slices, [&](int64_t k) {
    slices[k] = add_slice(rows_, rows_.slices[k], link_, coef, model, upper_ends_.data());
  });
  for_each_task(n_slices, [&](int64_t k) {
    rows_.for_each_edge_into(k, [&](int64_t e, int64_t row) {
      const Edge& edge = model.edges[e];
      double* cell = model.cell(edge.upper);
      cell[Quadratic::kCoupling] += edge.coupling;
      add_end(cell, upper_ends_[e], rows_.design, row);
    });
  });

  double value = 0;
  model.coef_slope.assign(p, 0.0);
  model.coef_curvature.assign(p * p, 0.0);
  for (const SliceSums& sums : slices) {
    value += sums.value;
    for (int64_t j = 0; j < p; ++j) model.coef_slope[j] += sums.coef_slope[j];
    for (int64_t j = 0; j < p * p; ++j) model.coef_curvature[j] += sums.coef_curvature[j];
  }
  return value;
}

void step_terms(const IntervalRanges& ranges, const double* baseline, const double* eta,
                int64_t size, Link link, double* terms) {
  std::vector<double> baseline_below(ranges.n_intervals() + 1);
  std::copy_n(baseline, ranges.n_intervals(), baseline_below.begin() + 1);
  for (int64_t s = 0; s < ranges.n_strata; ++s) baseline_below[ranges.bounds[s]] = -kInf;

  double* values = terms;
  double* lower_slopes = terms + size;
  double* upper_slopes = terms + 2 * size;
  const auto of_row =
      link == Link::kHazards ? &terms_between<HazardsLink> : &terms_between<OddsLink>;
  Partition(size, kComputingGrain).for_each([&](int64_t, int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) {
      const double lower = baseline_below[ranges.first[i]];
      const double upper = baseline[ranges.last[i]];
      const RowTerms<double> row = of_row(lower, upper, eta[i]);
      const bool possible = std::isfinite(row.value);
      values[i] = possible ? row.value : 0;
      lower_slopes[i] = possible ? row.lower.slope : 0;
      upper_slopes[i] = possible ? row.upper.slope : 0;
    }
  });
}

}  // namespace torchic
