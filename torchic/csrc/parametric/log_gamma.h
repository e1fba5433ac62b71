// The standardised log of a generalized gamma time, in Prentice's (1974) form: W = log(X / k) / q,
// with X a gamma variable of shape k = 1 / q^2. Its log-density is
//
//   -w^2 exp_remainder(q w) - stirling_error(k) - log(2 pi) / 2.
//
// At q = 0 it is standard normal, and nothing here divides by q. The Python distributions hold the
// same formulas for tensors.
#pragma once

#include <cmath>

#include "../base/jet.h"

namespace torchic {

constexpr double kLogRootTwoPi = 0.9189385332046727;

// Past this q w the log-probability is below -1e130, and its derivatives would overflow.
constexpr double kLargestExponent = 300;

// (exp(z) - 1 - z) / z^2 = 1/2! + z/3! + z^2/4! + ..., as a jet in z, by Horner's rule.
template <class T>
TORCHIC_INLINE Jet<T, 1> exp_remainder_series(T z) {
  T value{};
  T first{};
  T half_second{};
  double coefficient = 1 / 355687428096000.0;  // 1 / 17!
  TORCHIC_UNROLL
  for (int n = 17; n >= 2; --n) {
    half_second = half_second * z + first;
    first = first * z + value;
    value = value * z + coefficient;
    coefficient *= n;
  }
  return univariate(value, first, 2.0 * half_second);
}

// The same for any z: the closed form cancels near 0.
template <class T>
TORCHIC_INLINE Jet<T, 1> exp_remainder(T z) {
  const auto near_zero = abs(z) < 0.5;
  const bool all_near_zero = !any(!near_zero);
  Jet<T, 1> series{};
  if (all_near_zero || any(near_zero)) series = exp_remainder_series(z);
  if (all_near_zero) return series;
  const Exponential<T> e = exponential(z);
  const T inverse = 1.0 / z;
  const T value = (e.expm1 - z) * inverse * inverse;
  const T first = (e.expm1 * inverse - 2.0 * value) * inverse;
  const T second = ((e.exp - 2.0 * value) * inverse - 4.0 * first) * inverse;
  return where(near_zero, series, univariate(value, first, second));
}

// log Gamma(k) less Stirling's approximation, for k = 1 / q^2, as a jet in q.
inline Jet<double, 1> stirling_error(double q) {
  using J = Jet<double, 1>;
  J inverse_k = J::variable(q, 0) * J::variable(q, 0);
  J recurrence{};
  if (inverse_k.value() > 0.1) {
    // error(k) = error(k + 1) + (k + 1/2) log(1 + 1 / k) - 1, up to where the series is exact.
    J k = reciprocal(inverse_k);
    for (int step = 0; step < 10; ++step) {
      const J log_growth = log(reciprocal(k) + 1.0);
      recurrence = recurrence + (k + 0.5) * log_growth + -1.0;
      k = k + 1.0;
    }
    inverse_k = reciprocal(k);
  }
  // Of k^-13, k^-11, ..., k^-1.
  constexpr double kCoefficients[] = {1.0 / 156,  -691.0 / 360360, 1.0 / 1188, -1.0 / 1680,
                                      1.0 / 1260, -1.0 / 360,      1.0 / 12};
  J series{};
  for (const double coefficient : kCoefficients) {
    series = series * inverse_k * inverse_k + coefficient;
  }
  return recurrence + series * inverse_k;
}

// The log of one tail's probability: the one that can be had without a subtraction.
template <class T>
struct Tail {
  Jet<T, 2> log_probability;  // in (w, q)
  T side;                     // 1 for P(W > w), -1 for P(W <= w)
};

// The positive half of the 24-point Gauss-Legendre rule on [-1/2, 1/2].
struct QuadratureNode {
  double position;
  double weight;
};
constexpr QuadratureNode kGaussLegendre[12] = {
    {0.032028446431302815, 0.06396909767337608}, {0.09555943373680816, 0.06291872817341415},
    {0.1575213398480817, 0.060835236463901696},  {0.21689675381302256, 0.0577528340268628},
    {0.2727107356944198, 0.05372213505798282},   {0.3240468259684878, 0.04880932605205694},
    {0.3700620957892772, 0.04309508076597664},   {0.4100009929869515, 0.03667324070554015},
    {0.44320776350220054, 0.02964929245771839},  {0.4691372760013664, 0.022138719408709904},
    {0.48736427798565474, 0.014265694314466832}, {0.49759360999851066, 0.0061706148999936}};

// W at one point w. Jets are in (w, q).
template <class T>
class LogGamma {
  using J = Jet<T, 2>;

 public:
  TORCHIC_INLINE LogGamma(T w, T q, const Jet<T, 1>& stirling) : shape_(q) {
    w_ = J::variable(where(w * q > kLargestExponent, kLargestExponent / q, w), 0);
    q_ = J::variable(q, 1);
    qw_ = w_ * q_;
    remainder_ = compose(exp_remainder(qw_.value()), qw_);
    log_density_ = -(w_ * w_ * remainder_ + compose(stirling, q_) + kLogRootTwoPi);
  }

  TORCHIC_INLINE const J& log_density() const { return log_density_; }

  TORCHIC_INLINE Tail<T> tail() const {
    const Tail<T> ratio = tail_over_density();
    return {log_density_ + ratio.log_probability, ratio.side};
  }

  // With x = k exp(q w) the value of the gamma variable, this is a series for x below 2, or below
  // both 8 and k; and else an integral.
  TORCHIC_INLINE Tail<T> tail_over_density() const {
    const J x_over_k = exp(qw_);
    const T inverse_k = shape_ * shape_;
    const T series_limit = where(qw_.value() < 0.0, 8.0, 2.0);
    const auto by_series = x_over_k.value() < series_limit * inverse_k;

    T side = where(w_.value() < 0.0, -1.0, 1.0);
    J ratio{};
    if (any(!by_series)) ratio = ratio_by_quadrature(x_over_k, side, by_series);
    if (any(by_series)) {
      const J series = ratio_by_series(where(by_series, x_over_k, J{}));
      ratio = where(by_series, series, ratio);
      const T side_of_small_x = where(shape_ > 0.0, -1.0, 1.0);
      side = where(by_series, side_of_small_x, side);
    }
    return {log(ratio), side};
  }

 private:
  // |q| (1 + x / (k + 1) + x^2 / ((k + 1)(k + 2)) + ...).
  TORCHIC_INLINE J ratio_by_series(const J& x_over_k) const {
    const J inverse_k = q_ * q_;
    J term = J::constant(splat<T>(1.0));
    J sum = term;
    for (int n = 1; n <= 40 && any(term.value() > 1e-19); ++n) {
      const J k_over_k_plus_n = reciprocal(inverse_k * static_cast<double>(n) + 1.0);
      term = term * (x_over_k * k_over_k_plus_n);
      sum = sum + term;
    }
    const J abs_q = where(shape_ > 0.0, q_, -q_);
    return sum * abs_q;
  }

  // The integral over s > 0 of exp(-D(s)), where D is the fall of the log-density from w to
  // w + side s:
  //
  //   D(s) = rate s + (x / k) s^2 exp_remainder(side q s).
  //
  // The `unused` lanes get harmless values.
  template <class M>
  TORCHIC_INLINE J ratio_by_quadrature(const J& x_over_k, T side, M unused) const {
    const J rate = w_ * (qw_ * remainder_ + 1.0) * side;
    const T signed_q = where(unused, 0.0, side * shape_);
    const T linear = where(unused, 1.0, rate.value());
    const T quadratic = where(unused, 0.0, x_over_k.value());
    const T end = end_of_integral(linear, quadratic, signed_q);

    J sum{};
    for (int i = 0; i < 24; ++i) {
      const QuadratureNode node = kGaussLegendre[i / 2];
      const double position = i % 2 ? node.position : -node.position;
      const T s = end * (0.5 + position);
      const Jet<T, 1> at_node = exp_remainder(signed_q * s);
      J remainder = J::constant(at_node.value());
      remainder.set_first(1, at_node.first(0) * side * s);
      remainder.set_second(1, 1, at_node.second(0, 0) * s * s);
      const J minus_fall = (rate + x_over_k * remainder * s) * -s;
      sum = sum + exp(minus_fall) * node.weight;
    }
    return sum * end;
  }

  // Solves a s + b s^2 exp_remainder(c s) = 38, past which the integrand is below rounding:
  // Newton's method, from the root for c = 0.
  static TORCHIC_INLINE T end_of_integral(T a, T b, T c) {
    constexpr double kFall = 38;
    const T discriminant = a * a + 2 * kFall * b;
    const T root = each_lane(discriminant, [](double x) { return std::sqrt(x); });
    T s = 2 * kFall / (a + root);
    for (int step = 0; step < 5; ++step) {
      const T remainder = exp_remainder(c * s).value();
      const T excess = s * (a + b * s * remainder) - kFall;
      const T slope = a + b * s * (1.0 + c * s * remainder);
      s -= excess / slope;
    }
    return s;
  }

  T shape_;  // q
  J w_;
  J q_;
  J qw_;
  J remainder_;  // exp_remainder(q w)
  J log_density_;
};

}  // namespace torchic
