#include "quadratic.h"

#include <algorithm>

#include "parallel.h"

namespace torchic {
namespace {

// Adds up the edges that join the same two pools, when there are few pools.
void merge_parallel_edges(Quadratic& model) {
  const int64_t size = model.size();
  if (size * size > 4 * static_cast<int64_t>(model.edges.size())) return;
  std::vector<double> table(size * size);
  for (const Edge& edge : model.edges) table[edge.lower * size + edge.upper] += edge.coupling;
  model.edges.clear();
  for (int32_t i = 0; i < size; ++i) {
    for (int32_t j = i + 1; j < size; ++j) {
      if (table[i * size + j] != 0) model.edges.push_back({i, j, table[i * size + j]});
    }
  }
}

}  // namespace

void Quadratic::pool(const Pools& pools, const double* weights, Quadratic& pooled) const {
  const int64_t count = pools.size();
  pooled.p = p;
  pooled.levels.resize(count);
  pooled.cells.resize(count * stride());
  pooled.coef_slope = coef_slope;
  pooled.coef_curvature = coef_curvature;
  pooled.gain = gain;
  pooled.strata.clear();
  for (const int64_t bound : strata) {
    pooled.strata.push_back(std::upper_bound(pools.begin(), pools.end(), bound) - pools.begin());
  }

  Buffer<Move>& moves = pooled.moves_;
  moves.resize(size());
  const Partition split(size(), 1 << 12);
  std::vector<std::vector<double>> changes(split.parts());  // in coef_slope, then in gain
  split.for_each([&](int64_t part, int64_t from, int64_t to) {
    std::vector<double> change(p + 1);
    int32_t k = std::upper_bound(pools.begin(), pools.end(), from) - pools.begin();
    for (; k < count && pools[k] <= to; ++k) {
      const int64_t begin = k ? pools[k - 1] : 0, end = pools[k];
      double mean = levels[begin], excess = 0;  // levels already tied stay put to the last bit
      double weight = weights[begin];
      for (int64_t i = begin + 1; i < end; ++i) {
        excess += weights[i] * (levels[i] - mean);
        weight += weights[i];
      }
      mean += excess / weight;
      pooled.levels[k] = mean;
      double slope = 0, ground = 0, gained = 0;
      for (int64_t i = begin; i < end; ++i) {
        const double shift = mean - levels[i];
        moves[i] = {shift, k};
        slope += cell(i)[kSlope] - cell(i)[kGround] * shift;
        gained += shift * (cell(i)[kSlope] - 0.5 * cell(i)[kGround] * shift);
        ground += cell(i)[kGround];
      }
      double* sum = pooled.cell(k);
      sum[kSlope] = slope;
      sum[kGround] = ground;
      sum[kDegree] = 0;
      change[p] += gained;
      for (int64_t j = 0; j < p; ++j) {
        double cross = 0, moved = 0;
        for (int64_t i = begin; i < end; ++i) {
          cross += cell(i)[kCross + j];
          moved += cell(i)[kCross + j] * moves[i].shift;
        }
        sum[kCross + j] = cross;
        change[j] -= moved;
      }
    }
    changes[part] = std::move(change);
  });
  for (const std::vector<double>& change : changes) {
    for (int64_t j = 0; j < p; ++j) pooled.coef_slope[j] += change[j];
    pooled.gain += change[p];
  }

  pooled.edges.resize(edges.size());
  int64_t kept = 0;
  double stretched = 0;
  for (const Edge& edge : edges) {
    const Move &lower = moves[edge.lower], &upper = moves[edge.upper];
    const double stretch = upper.shift - lower.shift, pull = edge.coupling * stretch;
    if (stretch != 0) {
      stretched += pull * stretch;
      pooled.cell(lower.pool)[kSlope] += pull;
      pooled.cell(upper.pool)[kSlope] -= pull;
    }
    pooled.edges[kept] = {lower.pool, upper.pool, edge.coupling};
    kept += lower.pool != upper.pool;
  }
  pooled.gain -= 0.5 * stretched;
  pooled.edges.resize(kept);
  merge_parallel_edges(pooled);
  for (const Edge& edge : pooled.edges) {
    pooled.cell(edge.lower)[kDegree] += edge.coupling;
    pooled.cell(edge.upper)[kDegree] += edge.coupling;
  }
}

}  // namespace torchic
