// The built-in families. In each, log T = mu + sigma W for a standardised variable W, and the
// parameters are the first one, two or three of (mu, log sigma, q).
#pragma once

#include <cstdint>

#include "design.h"
#include "jet.h"
#include "link.h"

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
  return family == Family::kExponential ? 1 : family == Family::kGeneralizedGamma ? 3 : 2;
}

// The scale on which W's distribution function is the identity, or kIdentity if there is none.
inline Link own_scale(Family family) {
  if (family == Family::kExponential || family == Family::kWeibull) return Link::kHazards;
  return family == Family::kLogLogistic ? Link::kOdds : Link::kIdentity;
}

// A tile of jets in (w, q).
struct JetTile {
  double parts[Jet<double, 2>::kSize][kTile];

  template <class T>
  TORCHIC_INLINE Jet<T, 2> get(int64_t i) const {
    return Jet<T, 2>::from_parts([&](int k) TORCHIC_LAMBDA { return load<T>(parts[k] + i); });
  }
  template <class T>
  TORCHIC_INLINE void set(int64_t i, const Jet<T, 2>& jet) {
    TORCHIC_UNROLL for (int k = 0; k < Jet<T, 2>::kSize; ++k) store(parts[k] + i, jet.part[k]);
  }
};

// At a padded `count` of points w, fills whichever are not null: W's distribution function on a
// link's scale (log cumulative hazard, or log odds), and its log-density.
void evaluate_family(Family family, Link scale, double q, const double* w, int64_t count,
                     JetTile* level, JetTile* log_density);

}  // namespace torchic
