#include "gamma_terms.h"

#include <algorithm>

#include "../base/design.h"
#include "../base/parallel.h"
#include "log_gamma.h"

namespace torchic {
namespace {

// From this q w on, the log-density is -exp(q w) / q^2 and the ratio |q| exp(-q w), to the last
// bit.
constexpr double kFarExponent = 200;
// And from this on, the density is taken to vanish.
constexpr double kVanishingExponent = 638.8;

struct GammaTile {
  double w[kTile];
  double q[kTile];
  double stirling[kTile];
  double stirling_slope[kTile];
  double terms[kGammaTerms][kTile];

  template <class T>
  TORCHIC_INLINE void set(int row, int64_t i, const Jet<T, 2>& jet) {
    store(terms[row] + i, jet.value());
    store(terms[row + 1] + i, jet.first(0));
    store(terms[row + 2] + i, jet.first(1));
  }
};

template <class T>
TORCHIC_INLINE void fill_terms(GammaTile& tile, int64_t i) {
  using J = Jet<T, 2>;
  const T w = load<T>(tile.w + i);
  const T q = load<T>(tile.q + i);
  const auto far = w * q > kFarExponent;
  const auto stirling =
      univariate(load<T>(tile.stirling + i), load<T>(tile.stirling_slope + i), T{});

  const LogGamma<T> variable(where(far, 0.0, w), q, stirling);
  Tail<T> ratio = variable.tail_over_density();
  J log_density = variable.log_density();
  if (any(far)) {
    const J qw = J::variable(w, 0) * J::variable(q, 1);
    const J log_abs_q = log(J::variable(q, 1) * where(q > 0.0, 1.0, -1.0));
    const J nothing = J::constant(splat<T>(-kInf));
    log_density = where(far, -exp(qw - log_abs_q * 2.0), log_density);
    log_density = where(w * q > kVanishingExponent, nothing, log_density);
    ratio.log_probability = where(far, log_abs_q - qw, ratio.log_probability);
    ratio.side = where(far, where(q > 0.0, 1.0, -1.0), ratio.side);
  }
  tile.set(0, i, log_density);
  tile.set(3, i, ratio.log_probability);
  store(tile.terms[6] + i, ratio.side);
}

// The padding repeats the last point.
void read_points(const double* w, const double* q, int64_t count, GammaTile& tile) {
  Jet<double, 1> stirling{};
  for (int64_t i = 0; i < padded(count); ++i) {
    tile.w[i] = w[std::min(i, count - 1)];
    tile.q[i] = q[std::min(i, count - 1)];
    if (i == 0 || tile.q[i] != tile.q[i - 1]) stirling = stirling_error(tile.q[i]);
    tile.stirling[i] = stirling.value();
    tile.stirling_slope[i] = stirling.first(0);
  }
}

}  // namespace

void gamma_terms(const double* w, const double* q, int64_t size, double* terms) {
  Partition(size, 4 * kTile).for_each([&](int64_t, int64_t begin, int64_t end) {
    GammaTile tile;
    for (int64_t first = begin; first < end; first += kTile) {
      const int64_t count = std::min(kTile, end - first);
      read_points(w + first, q + first, count, tile);
      dispatch([&](auto lanes) TORCHIC_LAMBDA {
        using T = typename decltype(lanes)::type;
        for (int64_t i = 0; i < padded(count); i += kLanes<T>) fill_terms<T>(tile, i);
      });
      for (int64_t row = 0; row < kGammaTerms; ++row) {
        std::copy_n(tile.terms[row], count, terms + row * size + first);
      }
    }
  });
}

}  // namespace torchic
