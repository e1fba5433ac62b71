#include "laplacian.h"

#include <algorithm>
#include <cmath>

#include "../base/parallel.h"
#include "../base/simd.h"

namespace torchic {
namespace {

// A vector over the levels for each lane of T.
template <class T>
struct LaneColumns {
  double* data;
  int64_t stride;

  TORCHIC_INLINE T operator[](int64_t level) const { return load<T>(data + level * stride); }
  TORCHIC_INLINE void set(int64_t level, T x) const { store(data + level * stride, x); }
};

// Preconditioned conjugate gradients, for one right-hand side in each lane of T. The textbook's
// steps are fused into one sweep up the levels, one sweep down, and a pass over the long edges.
template <class T>
struct ConjugateGradients {
  const TridiagonalRow* rows;
  int64_t size;
  const Buffer<Edge>& long_edges;
  LaneColumns<T> solution;   // z
  LaneColumns<T> residual;   // r
  LaneColumns<T> direction;  // d
  LaneColumns<T> work;       // D^-1 L^-1 r after the sweep up; A d after the sweep down

  TORCHIC_INLINE void run(double tolerance) const {
    T step{};
    T old_norm{};
    T goal{};
    for (int64_t iteration = 0; iteration < 2 * size + 20; ++iteration) {
      const bool first = iteration == 0;
      const T norm = first ? sweep_up<true>(step) : sweep_up<false>(step);
      if (first) goal = tolerance * norm;
      if (!any(norm > goal)) break;
      const T momentum = where(old_norm > 0.0, norm / old_norm, 0.0);
      old_norm = norm;

      T curvature = first ? sweep_down<true>(momentum) : sweep_down<false>(momentum);
      curvature = add_long_edges(curvature);
      step = where(curvature > 0.0, norm / curvature, 0.0);
      step = where(norm > 1e-8 * goal, step, 0.0);  // a finished lane would only stir its rounding
    }
  }

  // Takes the last step, z += step d and r -= step A d, and solves with L D. Returns r' M^-1 r.
  template <bool kFirst>
  TORCHIC_INLINE T sweep_up(T step) const {
    T carried{};
    T norm{};
    for (int64_t i = 0; i < size; ++i) {
      const TridiagonalRow row = rows[i];
      T r = residual[i];
      if constexpr (!kFirst) {
        solution.set(i, solution[i] + step * direction[i]);
        r -= step * work[i];
        residual.set(i, r);
      }
      const T eliminated = r + carried;
      const T scaled = eliminated * row.inverse_pivot;
      norm += eliminated * scaled;
      work.set(i, scaled);
      // Multiplied out, so that a level waits for the one before it for one operation only.
      carried = row.multiplier() * carried + row.multiplier() * r;
    }
    return norm;
  }

  // Solves with L', renews the direction, d = M^-1 r + momentum d, and multiplies it by A without
  // the long edges. Returns that part of d' A d.
  template <bool kFirst>
  TORCHIC_INLINE T sweep_down(T momentum) const {
    T preconditioned{};
    T next_d{};
    T next_product{};
    T curvature{};
    for (int64_t i = size - 1; i >= 0; --i) {
      const TridiagonalRow row = rows[i];
      preconditioned = work[i] + row.multiplier() * preconditioned;
      T d = preconditioned;
      if constexpr (!kFirst) d += momentum * direction[i];
      direction.set(i, d);

      const T stretch = next_d - d;
      const T pull = row.to_next * stretch;
      const T diagonal_term = row.curvature * d;
      curvature += pull * stretch + diagonal_term * d;
      if (i + 1 < size) work.set(i + 1, next_product + pull);
      next_product = diagonal_term - pull;
      next_d = d;
    }
    work.set(0, next_product);
    return curvature;
  }

  // Completes A d, and returns the whole of d' A d.
  TORCHIC_INLINE T add_long_edges(T curvature) const {
    for (const Edge edge : long_edges) {
      const T stretch = direction[edge.upper] - direction[edge.lower];
      const T pull = edge.coupling * stretch;
      curvature += pull * stretch;
      work.set(edge.lower, work[edge.lower] - pull);
      work.set(edge.upper, work[edge.upper] + pull);
    }
    return curvature;
  }
};

}  // namespace

void LaplacianSolver::factorise(const Quadratic& model) {
  // Until the last loop, inverse_pivot holds the diagonal less the couplings to the two neighbours.
  rows_.resize(model.size());
  for (int64_t i = 0; i < model.size(); ++i) {
    const double needed_for_reach = std::abs(model.slope(i)) / kReach - model.coupling(i);
    const double curvature = std::max(model.curvature(i), needed_for_reach);
    rows_[i].curvature = std::max(curvature, kLeastCurvature);
    rows_[i].to_next = 0;
    rows_[i].inverse_pivot = rows_[i].curvature;
  }

  long_edges_.resize(model.edges.size());
  int64_t n_long = 0;
  for (const Edge edge : model.edges) {
    const bool is_long = edge.upper != edge.lower + 1;
    rows_[edge.lower].to_next += !is_long * edge.coupling;
    rows_[edge.lower].inverse_pivot += is_long * edge.coupling;
    rows_[edge.upper].inverse_pivot += is_long * edge.coupling;
    long_edges_[n_long] = edge;
    n_long += is_long;
  }
  long_edges_.resize(n_long);

  // Each pivot is to_next plus an excess. Carrying the excess avoids any subtraction.
  double carried = 0;
  for (TridiagonalRow& row : rows_) {
    const double excess = row.inverse_pivot + carried;
    row.inverse_pivot = 1 / (excess + row.to_next);
    carried = excess * row.multiplier();
  }
}

// Starts from z = 0, where the residual is the right-hand side.
void LaplacianSolver::set_right_sides(const Quadratic& model) {
  solution_.assign(model.size() * width_, 0.0);
  residual_.resize(model.size() * width_);
  for (int64_t i = 0; i < model.size(); ++i) {
    double* b = &residual_[i * width_];
    b[0] = model.slope(i);
    for (int64_t j = 0; j + 1 < width_; ++j) b[1 + j] = j < model.p ? model.cross(i)[j] : 0.0;
  }
}

template <class T>
TORCHIC_INLINE void LaplacianSolver::solve_columns(int64_t first_column, double tolerance) {
  const int64_t size = rows_.size();
  double* own_work = &work_[2 * first_column * size];
  const LaneColumns<T> solution{&solution_[first_column], width_};
  const LaneColumns<T> residual{&residual_[first_column], width_};
  const LaneColumns<T> direction{own_work, kLanes<T>};
  const LaneColumns<T> work{own_work + size * kLanes<T>, kLanes<T>};
  ConjugateGradients<T> method{rows_.data(), size,      long_edges_, solution,
                               residual,     direction, work};
  method.run(tolerance);
}

void LaplacianSolver::solve(const Quadratic& model, double tolerance) {
  const int64_t columns = 1 + model.p;
  const int64_t lanes = columns > 1 && uses_vectors() ? kLanes<Vec> : 1;
  const int64_t groups = (columns + lanes - 1) / lanes;
  width_ = groups * lanes;
  if (model.size() == 0) return;
  factorise(model);
  set_right_sides(model);
  work_.resize(2 * model.size() * width_);
  for_each_task(groups, [&](int64_t group) {
    if (lanes == 1) return solve_columns<double>(group, tolerance);
    const auto with_vectors = [&](Lanes<Vec>)
                                  TORCHIC_LAMBDA { solve_columns<Vec>(group * lanes, tolerance); };
    run_with_vectors(with_vectors);
  });
}

}  // namespace torchic
