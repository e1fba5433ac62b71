#include "quadratic.h"

#include <algorithm>

#include "parallel.h"

namespace torchic {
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

  pooled.take_edges(edges);
}

// Renames the edges' ends by moves_, and adds the terms of stretching them. Edges that join the
// same two pools lie close together, so a small table of recent ones finds nearly all to merge.
void Quadratic::take_edges(const Buffer<Edge>& source) {
  edges.resize(source.size());
  pulls_.resize(source.size());
  const Partition split(source.size(), 1 << 11);
  std::vector<int64_t> ends(split.parts());
  std::vector<double> stretched(split.parts());
  split.for_each([&](int64_t part, int64_t begin, int64_t end) {
    constexpr int kRecent = 1024;
    int32_t recent[kRecent];
    std::fill_n(recent, kRecent, begin);
    int64_t kept = begin;
    double sum = 0;
    for (int64_t e = begin; e < end; ++e) {
      const Edge& ahead = source[std::min(e + kAhead, end - 1)];
      __builtin_prefetch(&moves_[ahead.lower]);
      __builtin_prefetch(&moves_[ahead.upper]);
      const Move lower = moves_[source[e].lower], upper = moves_[source[e].upper];
      const double stretch = upper.shift - lower.shift;
      const double pull = std::min(source[e].coupling, 1e300) * stretch;  // never infinity * 0
      sum += pull * stretch;
      edges[kept] = {lower.pool, upper.pool, 0.0};
      pulls_[kept] = 0;
      int32_t& at = recent[upper.pool % kRecent];
      const bool twin = (edges[at].lower == lower.pool) & (edges[at].upper == upper.pool);
      at += !twin * (kept - at);
      edges[at].coupling += source[e].coupling;
      pulls_[at] += pull;
      kept += at == kept;
    }
    ends[part] = kept;
    stretched[part] = sum;
  });
  int64_t kept = 0;
  for (int64_t part = 0; part < split.parts(); ++part) {
    gain -= 0.5 * stretched[part];
    for (int64_t e = split.begin(part); e < ends[part]; ++e) {
      const Edge edge = edges[e];
      if (edge.lower == edge.upper) continue;
      cell(edge.lower)[kSlope] += pulls_[e];
      cell(edge.upper)[kSlope] -= pulls_[e];
      cell(edge.lower)[kDegree] += edge.coupling;
      cell(edge.upper)[kDegree] += edge.coupling;
      edges[kept++] = edge;
    }
  }
  edges.resize(kept);
}

}  // namespace torchic
