#include "laplacian.h"

#include <algorithm>

#include "parallel.h"
#include "simd.h"

namespace torchic {

void LaplacianSolver::factor(const Quadratic& model) {
  const int64_t size = model.size();
  nodes_.resize(size);
  for (int64_t i = 0; i < size; ++i) {
    const double* cell = model.cell(i);
    const double needed = std::abs(cell[Quadratic::kSlope]) / kReach - cell[Quadratic::kDegree];
    const double ground = std::max({cell[Quadratic::kGround], needed, 1e-200});
    nodes_[i] = {ground, 0.0, ground};  // `inverse` first collects the diagonal outside the chain
  }
  far_edges_.resize(model.edges.size());
  int64_t count = 0;
  for (const Edge& edge : model.edges) {
    const bool adjacent = edge.upper == edge.lower + 1;
    nodes_[edge.lower].chain += adjacent * edge.coupling;
    nodes_[edge.lower].inverse += !adjacent * edge.coupling;
    nodes_[edge.upper].inverse += !adjacent * edge.coupling;
    far_edges_[count] = edge;
    count += !adjacent;
  }
  far_edges_.resize(count);
  // Each pivot is its chain coupling plus an excess. Carrying the excess avoids any subtraction.
  double carried = 0;
  for (Node& node : nodes_) {
    const double excess = node.inverse + carried;
    node.inverse = 1 / (excess + node.chain);
    carried = excess * (node.chain * node.inverse);
  }
}

// Runs the columns from `column` on, one in each lane of T.
template <class T>
TORCHIC_INLINE void LaplacianSolver::iterate(int64_t column, double tolerance) {
  constexpr int L = kLanes<T>;
  const int64_t size = nodes_.size(), width = width_;
  const Node* nodes = nodes_.data();
  double *z = &solution_[column], *r = &residual_[column];
  double *direction = &work_[2 * column * size], *product = direction + L * size;

  T step{}, energy{}, goal{};
  for (int64_t iteration = 0; iteration < 2 * size + 20; ++iteration) {
    // Takes the last step, and leaves the preconditioned residual half solved in `product`.
    T carried{}, fresh{};
    for (int64_t i = 0; i < size; ++i) {
      T left = load<T>(r + i * width);
      if (iteration > 0) {
        store(z + i * width, load<T>(z + i * width) + step * load<T>(direction + i * L));
        store(r + i * width, left -= step * load<T>(product + i * L));
      }
      const T scaled = (left + carried) * nodes[i].inverse;
      fresh += (left + carried) * scaled;
      store(product + i * L, scaled);
      const double ratio = nodes[i].chain * nodes[i].inverse;
      carried = ratio * carried + ratio * left;
    }
    if (iteration == 0) goal = tolerance * fresh;
    if (!any(fresh > goal)) break;
    const T momentum = energy > 0.0 ? fresh / energy : T{};
    energy = fresh;

    // Finishes that solve, renews the direction and multiplies it by A.
    T solved{}, next{}, next_product{}, curvature{};
    for (int64_t i = size - 1; i >= 0; --i) {
      solved = load<T>(product + i * L) + (nodes[i].chain * nodes[i].inverse) * solved;
      const T own = iteration > 0 ? solved + momentum * load<T>(direction + i * L) : solved;
      store(direction + i * L, own);
      const T pull = nodes[i].chain * (next - own), held = nodes[i].ground * own;
      curvature += pull * (next - own) + held * own;
      if (i + 1 < size) store(product + (i + 1) * L, next_product + pull);
      next_product = held - pull;
      next = own;
    }
    store(product, next_product);
    for (const Edge& edge : far_edges_) {
      double *lower = product + int64_t{edge.lower} * L, *upper = product + int64_t{edge.upper} * L;
      const T stretch =
          load<T>(direction + (upper - product)) - load<T>(direction + (lower - product));
      const T pull = edge.coupling * stretch;
      curvature += pull * stretch;
      store(lower, load<T>(lower) - pull);
      store(upper, load<T>(upper) + pull);
    }
    step = curvature > 0.0 ? energy / curvature : T{};
    step = energy > 1e-8 * goal ? step : T{};  // a finished lane would only stir its rounding
  }
}

void LaplacianSolver::solve(const Quadratic& model, double tolerance) {
  factor(model);
  const int64_t size = model.size(), columns = 1 + model.p;
  const int64_t lanes = columns > 1 && uses_vectors() ? kLanes<Vec> : 1;
  width_ = lanes > 1 ? padded(columns) : columns;
  solution_.assign(size * width_, 0.0);
  residual_.resize(size * width_);
  work_.resize(2 * size * width_);
  for (int64_t i = 0; i < size; ++i) {
    double* right_side = &residual_[i * width_];
    right_side[0] = model.cell(i)[Quadratic::kSlope];
    for (int64_t j = 1; j < width_; ++j) {
      right_side[j] = j < columns ? model.cell(i)[Quadratic::kCross + j - 1] : 0.0;
    }
  }
  for_each_task(size ? width_ / lanes : 0, [&](int64_t group) {
    if (lanes == 1) return iterate<double>(group, tolerance);
    dispatch([&](auto type) TORCHIC_LAMBDA {
      iterate<typename decltype(type)::type>(group * lanes, tolerance);
    });
  });
}

}  // namespace torchic
