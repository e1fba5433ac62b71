#include "quadratic.h"

#include <algorithm>

#include "../base/simd.h"

namespace torchic {
namespace {

void accumulate(std::vector<double>& sums, const std::vector<double>& values) {
  for (size_t i = 0; i < sums.size(); ++i) sums[i] += values[i];
}

// product [rows] = matrix [rows, padded(rows)] z.
void dense_product(const double* matrix, const double* z, int64_t rows, double* product) {
  std::vector<double> wide(padded(rows));
  std::copy_n(z, rows, wide.begin());
  dispatch([&](auto lanes) TORCHIC_LAMBDA {
    using T = typename decltype(lanes)::type;
    const int64_t width = padded(rows);
    for (int64_t k = 0; k < rows; ++k) product[k] = dot<T>(matrix + k * width, wide.data(), width);
  });
}

}  // namespace

void SparseTerms::add_product(const double* z, double* product) const {
  const Entry* begin = entries.data();
  for (const Term& term : terms) {
    const Entry* end = entries.data() + term.end;
    double pull = 0;
    for (const Entry* e = begin; e < end; ++e) pull += e->value * z[e->slot];
    pull *= term.weight;
    for (const Entry* e = begin; e < end; ++e) product[e->slot] += pull * e->value;
    begin = end;
  }
}

void SparseTerms::add_to(double* matrix, int64_t size) const {
  const Entry* begin = entries.data();
  for (const Term& term : terms) {
    const Entry* end = entries.data() + term.end;
    for (const Entry* row = begin; row < end; ++row) {
      const double scaled = term.weight * row->value;
      for (const Entry* e = begin; e < end; ++e)
        matrix[row->slot * size + e->slot] += scaled * e->value;
    }
    begin = end;
  }
}

void CurvatureSums::reset(int64_t size, int64_t p) {
  cross.assign(size * p, 0.0);
  coef_slope.assign(p, 0.0);
  coef_curvature.assign(p * p, 0.0);
  ground.assign(size, 0.0);
  chain.assign(size, 0.0);
}

void CurvatureSums::add(const CurvatureSums& other) {
  accumulate(cross, other.cross);
  accumulate(coef_slope, other.coef_slope);
  accumulate(coef_curvature, other.coef_curvature);
  accumulate(ground, other.ground);
  accumulate(chain, other.chain);
}

int64_t EpisodeQuadratic::count_entries() const {
  int64_t count = 0;
  for (const SparseTerms& slice : terms) count += slice.entries.size();
  return count;
}

void EpisodeQuadratic::compress() {
  const int64_t size = set.size();
  int64_t n_terms = 0;
  for (const SparseTerms& slice : terms) n_terms += slice.terms.size();
  const int64_t entries = count_entries();
  // Forming the matrix costs the square of each term's length, which long terms do not repay.
  const bool is_cheaper = size * size <= 8 * entries && entries <= 32 * n_terms;
  dense_.assign(is_cheaper ? size * padded(size) : 0, 0.0);
  if (!is_cheaper) return;
  for (const SparseTerms& slice : terms) slice.add_to(dense_.data(), padded(size));
}

int64_t EpisodeQuadratic::cost() const {
  return dense_.empty() ? 2 * count_entries() : static_cast<int64_t>(dense_.size()) / kMaxLanes;
}

void EpisodeQuadratic::times(const double* z, double* product) const {
  const int64_t size = set.size();
  if (dense_.empty()) {
    std::fill_n(product, size, 0.0);
    for (const SparseTerms& slice : terms) slice.add_product(z, product);
  } else {
    dense_product(dense_.data(), z, size, product);
  }
  for (int64_t k = 1; k < size; ++k) {
    const double pull = set.restraint[k] * (z[k] - z[set.below[k]]);
    product[k] += pull + diagonal[k] * z[k];
    product[set.below[k]] -= pull;
  }
}

}  // namespace torchic
