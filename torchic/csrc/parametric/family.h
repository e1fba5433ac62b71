// The built-in families. In each, log T = mu + sigma W for a standardised variable W, and the
// parameters are the first one, two or three of (mu, log sigma, q).
#pragma once

#include <cstdint>

#include "../base/design.h"
#include "../base/jet.h"
#include "../base/links.h"

namespace torchic {

// The gamma is the generalized gamma with q = sigma.
enum class Family : int64_t {
  kExponential,
  kWeibull,
  kGamma,
  kLogNormal,
  kLogLogistic,
  kGeneralizedGamma
};

inline int64_t parameter_count(Family family) {
  if (family == Family::kExponential) return 1;
  return family == Family::kGeneralizedGamma ? 3 : 2;
}

// The link whose G is W's distribution function, or kIdentity if there is none.
inline Link own_scale(Family family) {
  if (family == Family::kExponential || family == Family::kWeibull) return Link::kHazards;
  return family == Family::kLogLogistic ? Link::kOdds : Link::kIdentity;
}

// A tile of jets in (w, q).
struct JetTile {
  static constexpr int kParts = Jet<double, 2>::kSize;

  double parts[kParts][kTile];

  const double* values() const { return parts[0]; }

  template <class T>
  TORCHIC_INLINE Jet<T, 2> get(int64_t i) const {
    Jet<T, 2> jet;
    TORCHIC_UNROLL
    for (int k = 0; k < kParts; ++k) jet.part[k] = load<T>(parts[k] + i);
    return jet;
  }

  template <class T>
  TORCHIC_INLINE void set(int64_t i, const Jet<T, 2>& jet) {
    TORCHIC_UNROLL
    for (int k = 0; k < kParts; ++k) store(parts[k] + i, jet.part[k]);
  }
};

// At a padded `count` of points w, fills whichever are not null: W's "level", which is its
// distribution function on a link's scale (log cumulative hazard, or log odds), and its
// log-density.
void evaluate_family(Family family, Link scale, double q, const double* w, int64_t count,
                     JetTile* level, JetTile* log_density);

}  // namespace torchic
