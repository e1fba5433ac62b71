// Ties neighbouring levels of a quadratic model into pools, each of which moves as one level.
#pragma once

#include <cstdint>

#include "../base/buffer.h"
#include "quadratic.h"

namespace torchic {

// Where each pool ends; it starts where the one before it ends.
using Pools = Buffer<int64_t>;

// Pools the neighbours within a stratum of `model` whose values [levels] tie or cross.
void find_pools(const Quadratic& model, const double* values, Pools& pools);

// Keeps its working space from one call to the next.
class Pooler {
 public:
  // Writes into `pooled` the model of the pools, expanded about the mean of each pool's levels
  // under weights [levels]. Moving the levels there changes the slopes and the gain.
  void pool(const Quadratic& model, const Pools& pools, const double* weights, Quadratic& pooled);

 private:
  // Where a level goes.
  struct Move {
    double shift;
    int32_t pool;
  };

  // What is left of some edges once their ends are pooled.
  struct MergedEdges {
    int64_t end;
    double tension;  // the sum of coupling * stretch^2
  };

  void pool_levels(const Quadratic& model, const Pools& pools, const double* weights,
                   Quadratic& pooled);
  double sum_cells(const Quadratic& model, int64_t begin, int64_t end, int32_t pool,
                   Quadratic& pooled, double* coef_slope_change);
  void pool_edges(const Quadratic& model, Quadratic& pooled);
  MergedEdges merge_edges(const Edge* source, int64_t begin, int64_t end, Edge* merged);

  Buffer<Move> moves_;    // [levels]
  Buffer<double> pulls_;  // [edges]: coupling * stretch, where stretch is the change in the gap
};

}  // namespace torchic
