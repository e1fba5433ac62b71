#include "pooled.h"

#include <algorithm>
#include <numeric>

namespace torchic {

void PooledSystem::tie(const EpisodeQuadratic& model, const std::vector<uint8_t>& is_open) {
  const WorkingSet& set = model.set;
  std::vector<double> ground(1, 0.0);
  pool_.assign(set.size(), 0);
  chain_.assign(1, 0.0);
  for (int64_t k = 1; k < set.size(); ++k) {
    const int32_t below = pool_[set.below[k]];
    pool_[k] = below;
    if (is_open[k]) {
      pool_[k] = static_cast<int32_t>(size());
      if (below > 0) chain_[below] = model.chain[k];
      ground.push_back(below > 0 ? 0 : model.chain[k]);
      chain_.push_back(0);
    }
    ground[pool_[k]] += model.ground[k];
  }
  // Each pivot is its chain coupling plus an excess. Carrying the excess avoids any subtraction.
  inverse_.assign(size(), 0.0);
  double carried = 0;
  for (int64_t i = 1; i < size(); ++i) {
    const double excess = ground[i] + carried;
    inverse_[i] = 1 / (excess + chain_[i]);
    carried = excess * (chain_[i] * inverse_[i]);
  }
}

void PooledSystem::precondition(const double* values, double* solved) const {
  double carried = 0;
  for (int64_t i = 0; i < size(); ++i) {
    const double eliminated = values[i] + carried;
    solved[i] = eliminated * inverse_[i];
    carried = eliminated * (chain_[i] * inverse_[i]);
  }
  for (int64_t i = size() - 2; i > 0; --i) solved[i] += (chain_[i] * inverse_[i]) * solved[i + 1];
}

bool PooledSystem::solve(const EpisodeQuadratic& model, double tolerance, double* z,
                         double* residual) const {
  const int64_t slots = pool_.size();
  const auto dot = [&](const double* a, const std::vector<double>& b) {
    return std::inner_product(b.begin(), b.end(), a, 0.0);
  };
  std::vector<double> solved(size());
  std::vector<double> product(size());
  std::vector<double> spread(slots);
  std::vector<double> by_slot(slots);
  std::fill_n(z, size(), 0.0);
  precondition(residual, solved.data());
  std::vector<double> direction = solved;
  double energy = dot(residual, solved);
  const double goal = tolerance * energy;
  for (int64_t iteration = 0; iteration < 2 * size() + 20 && energy > goal; ++iteration) {
    for (int64_t k = 0; k < slots; ++k) spread[k] = direction[pool_[k]];
    model.times(spread.data(), by_slot.data());
    std::fill(product.begin(), product.end(), 0.0);
    for (int64_t k = 0; k < slots; ++k) product[pool_[k]] += by_slot[k];
    const double curvature = dot(direction.data(), product);
    if (!(curvature > 0)) return false;

    const double step = energy / curvature;
    for (int64_t i = 1; i < size(); ++i) {
      z[i] += step * direction[i];
      residual[i] -= step * product[i];
    }
    precondition(residual, solved.data());
    const double previous = energy;
    energy = dot(residual, solved);
    const double momentum = energy / previous;
    for (int64_t i = 1; i < size(); ++i) direction[i] = solved[i] + momentum * direction[i];
  }
  return true;
}

}  // namespace torchic
