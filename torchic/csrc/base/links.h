// The log-likelihood of one row, log(G(v) - G(u)), with its first and second derivatives.
//
// u and v are the row's lower and upper ends on the link's scale. G is the extreme-value
// distribution function for proportional hazards, the logistic one for proportional odds, and the
// identity for the NPMLE. Each link has a formula for each kind of row:
//
//   right_censored(u)              log(1 - G(u))
//   left_censored(v)               log G(v)
//   interval_censored(u, v, gap)   log(G(v) - G(u)); gap = v - u, which callers know more exactly
//   exact(u)                       log G'(u), with the derivatives in `lower`
#pragma once

#include <cstdint>

#include "elementary.h"

namespace torchic {

// kTime is the accelerated failure time model, which has no G of its own.
enum class Link : int64_t { kIdentity, kHazards, kOdds, kTime };

// The derivatives in one end. Throughout the kernels, a curvature is minus a second derivative.
template <class T>
struct End {
  T slope;
  T curvature;
};

// The negative Hessian in (u, v) is
//
//   diag(lower.curvature, upper.curvature) + coupling (1, -1)(1, -1)'.
//
// The three are non-negative, and kept apart because the coupling of a narrow interval would swamp
// the other two in a sum.
template <class T>
struct RowTerms {
  T value;
  End<T> lower;
  End<T> upper;
  T coupling;

  static TORCHIC_INLINE RowTerms in_lower(T value, T slope, T curvature) {
    return {value, {slope, curvature}, End<T>{}, T{}};
  }
  static TORCHIC_INLINE RowTerms in_upper(T value, T slope, T curvature) {
    return {value, End<T>{}, {slope, curvature}, T{}};
  }
};

// G(u) = u.
struct IdentityLink {
  template <class T>
  static TORCHIC_INLINE RowTerms<T> right_censored(T u) {
    const T survival = 1.0 - u;
    const T inverse = 1.0 / survival;
    return RowTerms<T>::in_lower(log(survival), -inverse, inverse * inverse);
  }

  template <class T>
  static TORCHIC_INLINE RowTerms<T> left_censored(T v) {
    const T inverse = 1.0 / v;
    return RowTerms<T>::in_upper(log(v), inverse, inverse * inverse);
  }

  template <class T>
  static TORCHIC_INLINE RowTerms<T> interval_censored(T, T, T gap) {
    const T inverse = 1.0 / gap;
    RowTerms<T> terms{};
    terms.value = log(gap);
    terms.lower.slope = -inverse;
    terms.upper.slope = inverse;
    terms.coupling = inverse * inverse;
    return terms;
  }
};

// G(u) = 1 - exp(-exp(u)): u is the log of the cumulative hazard.
struct HazardsLink {
  template <class T>
  static TORCHIC_INLINE RowTerms<T> right_censored(T u) {
    const T hazard = exp(u);
    return RowTerms<T>::in_lower(-hazard, -hazard, hazard);
  }

  // log(1 - exp(-hazard)) for hazard = share * exp(v), with derivatives in v.
  template <class T>
  static TORCHIC_INLINE RowTerms<T> left_censored(T v, T share = splat<T>(1.0)) {
    // Under -600 the value is linear in v, and over 600 it is 0, to the last bit.
    const T bounded = at_least(at_most(v, 600.0), -600.0);
    const T hazard = share * exp(bounded);
    const Exponential<T> survival = exponential(-hazard);
    const T slope = -hazard * survival.exp / survival.expm1;
    // curvature / slope, by its series where the difference would cancel.
    const T series = hazard * (0.5 + hazard * (1.0 / 12));
    const T relative_curvature = where(hazard < 1e-4, series, hazard + slope - 1.0);
    const T value = log(-survival.expm1) + at_most(v + 600.0, 0.0);
    return RowTerms<T>::in_upper(value, slope, slope * relative_curvature);
  }

  // The row survives to u, and then fails under the share 1 - exp(-gap) of the hazard exp(v).
  template <class T>
  static TORCHIC_INLINE RowTerms<T> interval_censored(T u, T v, T gap) {
    const Exponential<T> decay = exponential(-gap);
    const T ratio = -decay.exp / decay.expm1;  // 1 / (exp(gap) - 1)
    const RowTerms<T> survives = right_censored(u);
    const RowTerms<T> fails = left_censored(v, -decay.expm1);
    const T slope = fails.upper.slope;
    const T curvature = fails.upper.curvature;

    RowTerms<T> terms;
    terms.value = survives.value + fails.value;
    terms.lower.slope = survives.lower.slope - slope * ratio;
    terms.lower.curvature = at_least(survives.lower.curvature - curvature * ratio, 0.0);
    terms.upper.slope = slope * (1.0 + ratio);
    terms.upper.curvature = curvature * (1.0 + ratio);
    terms.coupling = ratio * (1.0 + ratio) * (slope + curvature);
    return terms;
  }

  template <class T>
  static TORCHIC_INLINE RowTerms<T> exact(T u) {
    const T hazard = exp(u);
    return RowTerms<T>::in_lower(u - hazard, 1.0 - hazard, hazard);
  }
};

// G(u) = 1 / (1 + exp(-u)): u is the log odds of failure.
struct OddsLink {
  // log G(v) = linear + log(factor), which lets a row take one logarithm of a product of factors.
  template <class T>
  struct LogLogistic {
    T linear;
    T factor;
    T slope;
    T curvature;
  };

  template <class T>
  static TORCHIC_INLINE LogLogistic<T> log_logistic(T v) {
    const T lesser_odds = exp(-abs(v));
    LogLogistic<T> g;
    g.linear = at_most(v, 0.0);
    g.factor = 1.0 / (1.0 + lesser_odds);
    g.slope = where(v > 0.0, lesser_odds * g.factor, g.factor);
    g.curvature = lesser_odds * g.factor * g.factor;
    return g;
  }

  template <class T>
  static TORCHIC_INLINE RowTerms<T> right_censored(T u) {
    const LogLogistic<T> g = log_logistic(-u);
    return RowTerms<T>::in_lower(g.linear + log(g.factor), -g.slope, g.curvature);
  }

  template <class T>
  static TORCHIC_INLINE RowTerms<T> left_censored(T v) {
    const LogLogistic<T> g = log_logistic(v);
    return RowTerms<T>::in_upper(g.linear + log(g.factor), g.slope, g.curvature);
  }

  // G(v) - G(u) = G(-u) G(v) (1 - exp(-gap)).
  template <class T>
  static TORCHIC_INLINE RowTerms<T> interval_censored(T u, T v, T gap) {
    const Exponential<T> decay = exponential(-gap);
    const T ratio = -decay.exp / decay.expm1;  // 1 / (exp(gap) - 1)
    const LogLogistic<T> survives = log_logistic(-u);
    const LogLogistic<T> fails = log_logistic(v);
    const T factors = -decay.expm1 * survives.factor * fails.factor;

    RowTerms<T> terms;
    terms.value = survives.linear + fails.linear + log(factors);
    terms.lower.slope = -survives.slope - ratio;
    terms.lower.curvature = survives.curvature;
    terms.upper.slope = fails.slope + ratio;
    terms.upper.curvature = fails.curvature;
    terms.coupling = ratio * (1.0 + ratio);
    return terms;
  }

  // G'(u) = G(u) G(-u).
  template <class T>
  static TORCHIC_INLINE RowTerms<T> exact(T u) {
    const LogLogistic<T> g = log_logistic(u);
    const T value = 2.0 * log(g.factor) - abs(u);
    return RowTerms<T>::in_lower(value, 2.0 * g.slope - 1.0, 2.0 * g.curvature);
  }
};

}  // namespace torchic
