// The second-order model of the log-likelihood in the levels and the coefficients.
//
// In the levels, the negative Hessian is a diagonal plus the Laplacian of a graph with an edge for
// each row that has two finite ends.
#pragma once

#include <cstdint>
#include <vector>

#include "buffer.h"

namespace torchic {

struct Edge {
  int32_t lower, upper;
  double coupling;
};

// Where each pool of neighbouring levels ends; it starts where the one before it ends.
using Pools = Buffer<int64_t>;

struct Quadratic {
  // Each level has a cell of 3 + p numbers: the gradient, the diagonal without the Laplacian, the
  // Laplacian's diagonal, and the negative second derivatives in this level and each coefficient.
  enum Field : int64_t { kSlope, kGround, kDegree, kCross };

  int64_t size() const { return levels.size(); }
  int64_t stride() const { return kCross + p; }
  double* cell(int64_t level) { return cells.data() + level * stride(); }
  const double* cell(int64_t level) const { return cells.data() + level * stride(); }
  double diagonal(int64_t level) const { return cell(level)[kGround] + cell(level)[kDegree]; }

  // Writes into `pooled` the model in which the levels of each pool move as one, expanded about
  // their weighted mean.
  void pool(const Pools& pools, const double* weights, Quadratic& pooled) const;

  int64_t p = 0;
  Buffer<double> levels;        // the point of expansion
  std::vector<int64_t> strata;  // stratum s owns the levels [strata[s], strata[s + 1])
  double gain = 0;              // the model's value there, less that at the current estimate
  Buffer<double> cells;
  Buffer<Edge> edges;
  std::vector<double> coef_slope;      // [p]
  std::vector<double> coef_curvature;  // [p x p], lower triangle

 private:
  void take_edges(const Buffer<Edge>& source);

  // Working space of the `pool` call that fills this model.
  struct Move {
    double shift;
    int32_t pool;
  };
  Buffer<Move> moves_;
  Buffer<double> pulls_;
};

}  // namespace torchic
