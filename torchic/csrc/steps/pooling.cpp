#include "pooling.h"

#include <algorithm>
#include <utility>

#include "../base/compiler.h"
#include "../base/parallel.h"

namespace torchic {
namespace {

// The number of pools that end at or before `level`.
int64_t pools_up_to(const Pools& pools, int64_t level) {
  return std::upper_bound(pools.begin(), pools.end(), level) - pools.begin();
}

// Taken about the first value, so that levels already tied stay put to the last bit.
double weighted_mean(const double* values, const double* weights, int64_t begin, int64_t end) {
  const double first = values[begin];
  double excess = 0;
  double weight = weights[begin];
  for (int64_t i = begin + 1; i < end; ++i) {
    excess += weights[i] * (values[i] - first);
    weight += weights[i];
  }
  return first + excess / weight;
}

}  // namespace

void find_pools(const Quadratic& model, const double* values, Pools& pools) {
  pools.resize(model.size() + 1);
  int64_t count = 0;
  for (int64_t s = 0; s < model.n_strata(); ++s) {
    const int64_t end = model.strata[s + 1];
    for (int64_t k = model.strata[s] + 1; k <= end; ++k) {
      const bool pool_ends = k == end || !(values[k - 1] >= values[k]);
      pools[count] = k;
      count += pool_ends;
    }
  }
  pools.resize(count);
}

void Pooler::pool(const Quadratic& model, const Pools& pools, const double* weights,
                  Quadratic& pooled) {
  pooled.p = model.p;
  pooled.levels.resize(pools.size());
  pooled.cells.resize(pools.size() * model.cell_size());
  pooled.coef_slope = model.coef_slope;
  pooled.coef_curvature = model.coef_curvature;
  pooled.gain = model.gain;
  pooled.strata.clear();
  for (const int64_t bound : model.strata) pooled.strata.push_back(pools_up_to(pools, bound));
  pool_levels(model, pools, weights, pooled);
  pool_edges(model, pooled);
}

void Pooler::pool_levels(const Quadratic& model, const Pools& pools, const double* weights,
                         Quadratic& pooled) {
  moves_.resize(model.size());
  const Partition split(model.size(), kComputingGrain);
  double gains[Partition::kMaxParts];
  std::vector<std::vector<double>> coef_slope_changes(split.parts());
  // A part takes the pools that end in it.
  split.for_each([&](int64_t part, int64_t from, int64_t to) {
    double gain = 0;
    std::vector<double> coef_slope_change(model.p);
    const int64_t pool_end = pools_up_to(pools, to);
    for (int64_t k = pools_up_to(pools, from); k < pool_end; ++k) {
      const int64_t begin = k == 0 ? 0 : pools[k - 1];
      const int64_t end = pools[k];
      pooled.levels[k] = weighted_mean(model.levels.data(), weights, begin, end);
      gain +=
          sum_cells(model, begin, end, static_cast<int32_t>(k), pooled, coef_slope_change.data());
    }
    gains[part] = gain;
    coef_slope_changes[part] = std::move(coef_slope_change);
  });
  for (int64_t part = 0; part < split.parts(); ++part) {
    for (int64_t j = 0; j < model.p; ++j) pooled.coef_slope[j] += coef_slope_changes[part][j];
    pooled.gain += gains[part];
  }
}

// Moves the levels [begin, end) to their pool's level and adds up their cells, but for the edges.
// Returns the gain of that move.
TORCHIC_INLINE double Pooler::sum_cells(const Quadratic& model, int64_t begin, int64_t end,
                                        int32_t pool, Quadratic& pooled,
                                        double* coef_slope_change) {
  const double pool_level = pooled.levels[pool];
  double pool_slope = 0;
  double pool_curvature = 0;
  double gain = 0;
  for (int64_t i = begin; i < end; ++i) {
    const double shift = pool_level - model.levels[i];
    const double slope = model.slope(i);
    const double curvature = model.curvature(i);
    moves_[i] = {shift, pool};
    pool_slope += slope - curvature * shift;
    pool_curvature += curvature;
    gain += shift * (slope - 0.5 * curvature * shift);
  }

  double* cell = pooled.cell(pool);
  cell[Quadratic::kSlope] = pool_slope;
  cell[Quadratic::kCurvature] = pool_curvature;
  cell[Quadratic::kCoupling] = 0;
  for (int64_t j = 0; j < model.p; ++j) {
    double cross = 0;
    double cross_times_shift = 0;
    for (int64_t i = begin; i < end; ++i) {
      cross += model.cross(i)[j];
      cross_times_shift += model.cross(i)[j] * moves_[i].shift;
    }
    cell[Quadratic::kCross + j] = cross;
    coef_slope_change[j] -= cross_times_shift;
  }
  return gain;
}

// Joins pools in place of levels, drops the edges within a pool, and adds the terms of stretching.
void Pooler::pool_edges(const Quadratic& model, Quadratic& pooled) {
  pooled.edges.resize(model.edges.size());
  pulls_.resize(model.edges.size());
  const Partition split(model.edges.size(), kComputingGrain / 2);
  MergedEdges parts[Partition::kMaxParts];
  split.for_each([&](int64_t part, int64_t begin, int64_t end) {
    parts[part] = merge_edges(model.edges.data(), begin, end, pooled.edges.data());
  });

  int64_t kept = 0;
  for (int64_t part = 0; part < split.parts(); ++part) {
    pooled.gain -= 0.5 * parts[part].tension;
    for (int64_t e = split.begin(part); e < parts[part].end; ++e) {
      const Edge edge = pooled.edges[e];
      if (edge.lower == edge.upper) continue;
      double* lower = pooled.cell(edge.lower);
      double* upper = pooled.cell(edge.upper);
      lower[Quadratic::kSlope] += pulls_[e];
      upper[Quadratic::kSlope] -= pulls_[e];
      lower[Quadratic::kCoupling] += edge.coupling;
      upper[Quadratic::kCoupling] += edge.coupling;
      pooled.edges[kept++] = edge;
    }
  }
  pooled.edges.resize(kept);
}

// Writes source[begin, end) to `merged` from `begin` on. Edges that join the same two pools lie
// close together, so a small table of recent ones finds nearly all that can be merged.
Pooler::MergedEdges Pooler::merge_edges(const Edge* source, int64_t begin, int64_t end,
                                        Edge* merged) {
  constexpr uint32_t kRecent = 1024;
  int32_t latest_into[kRecent];  // by upper pool
  std::fill_n(latest_into, kRecent, static_cast<int32_t>(begin));
  const Move* moves = moves_.data();
  double* pulls = pulls_.data();
  int64_t next = begin;
  double tension = 0;
  for (int64_t e = begin; e < end; ++e) {
    const Edge& ahead = source[std::min(e + kAhead, end - 1)];
    prefetch(moves + ahead.lower);
    prefetch(moves + ahead.upper);
    const Move lower = moves[source[e].lower];
    const Move upper = moves[source[e].upper];
    const double coupling = source[e].coupling;
    const double stretch = upper.shift - lower.shift;
    const double pull = std::min(coupling, 1e300) * stretch;  // never infinity * 0
    tension += pull * stretch;

    // Without a branch: start an empty edge, and add to it unless the latest one is the same.
    merged[next] = {lower.pool, upper.pool, 0.0};
    pulls[next] = 0;
    int32_t& latest = latest_into[static_cast<uint32_t>(upper.pool) % kRecent];
    const bool same = (merged[latest].lower == lower.pool) & (merged[latest].upper == upper.pool);
    latest += !same * static_cast<int32_t>(next - latest);
    merged[latest].coupling += coupling;
    pulls[latest] += pull;
    next += latest == next;
  }
  return {next, tension};
}

}  // namespace torchic
