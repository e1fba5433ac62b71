// The log-likelihood of one row, log(G(v) - G(u)), with its first and second derivatives.
//
// G is the extreme-value distribution function for proportional hazards, the logistic one for
// proportional odds, and the identity for the NPMLE. `above` is a row with v infinite, `below` one
// with u infinite, and `between` the rest; its `gap` is v - u, which callers know more exactly.
#pragma once

#include "simd.h"

namespace torchic {

enum class Link : int64_t { kIdentity, kHazards, kOdds, kTime };

// The negative Hessian in (u, v) is diag(lower.curvature, upper.curvature) plus
// coupling * (1, -1)(1, -1)'. The three are non-negative, and kept apart because the coupling of a
// narrow interval would swamp the other two in a sum.
template <class T>
struct End {
  T slope, curvature;
};

template <class T>
struct RowTerms {
  T value;
  End<T> lower, upper;
  T coupling;
};

struct IdentityLink {
  template <class T>
  static TORCHIC_INLINE RowTerms<T> above(T u) {
    const T inverse = 1.0 / (1.0 - u);
    return {log(1.0 - u), {-inverse, inverse * inverse}, End<T>{}, T{}};
  }
  template <class T>
  static TORCHIC_INLINE RowTerms<T> below(T v) {
    const T inverse = 1.0 / v;
    return {log(v), End<T>{}, {inverse, inverse * inverse}, T{}};
  }
  template <class T>
  static TORCHIC_INLINE RowTerms<T> between(T, T, T gap) {
    const T inverse = 1.0 / gap;
    return {log(gap), {-inverse, T{}}, {inverse, T{}}, inverse * inverse};
  }
};

struct HazardsLink {
  template <class T>
  static TORCHIC_INLINE RowTerms<T> above(T u) {
    const T hazard = exp(u);
    return {-hazard, {-hazard, hazard}, End<T>{}, T{}};
  }

  // log(1 - exp(-y)) for y = share * exp(v), with derivatives in v.
  template <class T>
  static TORCHIC_INLINE RowTerms<T> below(T v, T share = splat<T>(1.0)) {
    // Under -600 the value is linear in v, and over 600 it is 0, to the last bit.
    const T y = share * exp(at_least(at_most(v, 600.0), -600.0));
    const Exponential<T> e = exponential(-y);
    const T slope = -y * e.exp / e.expm1;
    const T bend = y < 1e-4 ? y * (0.5 + y * (1.0 / 12)) : y + slope - 1.0;
    return {log(-e.expm1) + at_most(v + 600.0, 0.0), End<T>{}, {slope, slope * bend}, T{}};
  }

  template <class T>
  static TORCHIC_INLINE RowTerms<T> between(T u, T v, T gap) {
    const Exponential<T> e = exponential(-gap);
    const T ratio = -e.exp / e.expm1;
    const RowTerms<T> alive = above(u), fails = below(v, -e.expm1);
    const T slope = fails.upper.slope, curvature = fails.upper.curvature;
    return {alive.value + fails.value,
            {alive.lower.slope - slope * ratio,
             at_least(alive.lower.curvature - curvature * ratio, 0.0)},
            {slope * (1.0 + ratio), curvature * (1.0 + ratio)},
            ratio * (1.0 + ratio) * (slope + curvature)};
  }

  // log G'(u), with derivatives in `lower`.
  template <class T>
  static TORCHIC_INLINE RowTerms<T> density(T u) {
    const T hazard = exp(u);
    return {u - hazard, {1.0 - hazard, hazard}, End<T>{}, T{}};
  }
};

// G(v) - G(u) = G(v) G(-u) (1 - exp(u - v)).
struct OddsLink {
  // G(v) = exp(linear) * factor, which lets a row take one logarithm of a product of factors.
  template <class T>
  struct Logistic {
    T linear, factor, slope, curvature;
  };

  template <class T>
  static TORCHIC_INLINE Logistic<T> logistic(T v) {
    const T small = exp(-abs(v)), factor = 1.0 / (1.0 + small);
    return {at_most(v, 0.0), factor, v > 0.0 ? small * factor : factor, small * factor * factor};
  }

  template <class T>
  static TORCHIC_INLINE RowTerms<T> above(T u) {
    const Logistic<T> g = logistic(-u);
    return {g.linear + log(g.factor), {-g.slope, g.curvature}, End<T>{}, T{}};
  }

  template <class T>
  static TORCHIC_INLINE RowTerms<T> below(T v) {
    const Logistic<T> g = logistic(v);
    return {g.linear + log(g.factor), End<T>{}, {g.slope, g.curvature}, T{}};
  }

  template <class T>
  static TORCHIC_INLINE RowTerms<T> between(T u, T v, T gap) {
    const Exponential<T> e = exponential(-gap);
    const T ratio = -e.exp / e.expm1;
    const Logistic<T> alive = logistic(-u), fails = logistic(v);
    return {alive.linear + fails.linear + log(-e.expm1 * alive.factor * fails.factor),
            {-alive.slope - ratio, alive.curvature},
            {fails.slope + ratio, fails.curvature},
            ratio * (1.0 + ratio)};
  }

  template <class T>
  static TORCHIC_INLINE RowTerms<T> density(T u) {
    const Logistic<T> g = logistic(u);
    return {2.0 * log(g.factor) - abs(u), {2.0 * g.slope - 1.0, 2.0 * g.curvature}, End<T>{}, T{}};
  }
};

}  // namespace torchic
