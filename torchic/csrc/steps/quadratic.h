// The second-order model of the log-likelihood in the levels a and the coefficients b. For a step
// (da, db) it gains
//
//   slope' da + coef_slope' db - (da' A da + 2 da' cross db + db' coef_curvature db) / 2.
//
// A is a diagonal plus the Laplacian of a graph, which has an edge for each row with two finite
// ends:
//
//   da' A da = sum_j curvature_j da_j^2 + sum_edges coupling (da_upper - da_lower)^2.
#pragma once

#include <cstdint>
#include <vector>

#include "../base/buffer.h"

namespace torchic {

struct Edge {
  int32_t lower;
  int32_t upper;
  double coupling;
};

struct Quadratic {
  // Each level has a cell of 3 + p numbers.
  enum Field : int64_t {
    kSlope,
    kCurvature,
    kCoupling,  // the sum over the level's edges
    kCross      // the first of p
  };

  int64_t size() const { return levels.size(); }
  int64_t n_strata() const { return strata.size() - 1; }
  int64_t cell_size() const { return kCross + p; }
  double* cell(int64_t level) { return cells.data() + level * cell_size(); }
  const double* cell(int64_t level) const { return cells.data() + level * cell_size(); }

  double slope(int64_t level) const { return cell(level)[kSlope]; }
  double curvature(int64_t level) const { return cell(level)[kCurvature]; }
  double coupling(int64_t level) const { return cell(level)[kCoupling]; }
  const double* cross(int64_t level) const { return cell(level) + kCross; }

  // Of A.
  double diagonal(int64_t level) const { return curvature(level) + coupling(level); }

  int64_t p = 0;
  Buffer<double> levels;        // [size]: the point of expansion
  std::vector<int64_t> strata;  // stratum s owns the levels [strata[s], strata[s + 1])
  double gain = 0;              // the model's value there, less that at the current estimate
  Buffer<double> cells;         // [size, 3 + p]
  Buffer<Edge> edges;
  std::vector<double> coef_slope;      // [p]
  std::vector<double> coef_curvature;  // [p, p], lower triangle
};

// Where the likelihood is nearly linear, curvature is added to keep a step within this reach.
constexpr double kReach = 8;

// The least curvature that a solver divides by.
constexpr double kLeastCurvature = 1e-200;

}  // namespace torchic
