// The standardised log of a generalized gamma time, in Prentice's form: W = log(G / k) / q, with G
// a gamma variable of shape k = 1 / q^2. At q = 0 it is standard normal, and nothing here divides
// by q. torchic/distributions/log_gamma.py holds the same formulas for tensors.
#pragma once

#include "jet.h"

namespace torchic {

constexpr double kLogRootTwoPi = 0.9189385332046727;

// (exp(z) - 1 - z) / z^2, as a jet in z.
template <class T>
TORCHIC_INLINE Jet<T, 1> exp_remainder(T z) {
  const auto small = abs(z) < 0.5;
  T value{}, slope{}, half_bend{};
  if (any(small)) {
    double coefficient = 1 / 355687428096000.0;  // 1 / 17!
    TORCHIC_UNROLL for (int n = 17; n >= 2; coefficient *= n--) {
      half_bend = half_bend * z + slope;
      slope = slope * z + value;
      value = value * z + coefficient;
    }
  }
  const Jet<T, 1> series{{value, slope, 2.0 * half_bend}};
  if (!any(!small)) return series;
  const Exponential<T> e = exponential(z);
  const T r = 1.0 / z;
  value = (e.expm1 - z) * r * r;
  slope = (e.expm1 * r - 2.0 * value) * r;
  return select(small, series, {{value, slope, ((e.exp - 2.0 * value) * r - 4.0 * slope) * r}});
}

// log Gamma(k) less Stirling's approximation, as a jet in q.
inline Jet<double, 1> stirling_error(double q) {
  using J = Jet<double, 1>;
  J inverse = J::variable(q, 0) * J::variable(q, 0), sum{};
  if (inverse.value() > 0.1) {  // recur up to where the asymptotic series is exact
    J k = reciprocal(inverse);
    for (int i = 0; i < 10; ++i, k = k + 1.0)
      sum = sum + (k + 0.5) * log(reciprocal(k) + 1.0) + -1.0;
    inverse = reciprocal(k);
  }
  J series{};
  for (const double coefficient :
       {1.0 / 156, -691.0 / 360360, 1.0 / 1188, -1.0 / 1680, 1.0 / 1260, -1.0 / 360, 1.0 / 12}) {
    series = series * inverse * inverse + coefficient;
  }
  return sum + series * inverse;
}

// The log of one tail's probability: the one that can be had without a subtraction.
template <class T>
struct Tail {
  Jet<T, 2> log_probability;
  T side;  // 1 for P(W > w), -1 for P(W <= w)
};

// Jets are in (w, q).
template <class T>
class LogGamma {
  using J = Jet<T, 2>;

 public:
  TORCHIC_INLINE LogGamma(T w, double q, const Jet<double, 1>& stirling)
      // Past q w = 300 the log-probability is below -1e130, and its derivatives would overflow.
      : w_(J::variable(w * q > 300.0 ? splat<T>(300 / q) : w, 0)),
        q_(J::variable(splat<T>(q), 1)),
        shape_(q),
        z_(w_ * q_),
        remainder_(compose(exp_remainder(z_.value()), z_)),
        log_density(-(w_ * w_ * remainder_ + compose(splat<T>(stirling), q_) + kLogRootTwoPi)) {}

  TORCHIC_INLINE Tail<T> tail() const {
    // With x = k exp(q w) the gamma variable: its series below 2, or below both 8 and k.
    const J growth = exp(z_);
    const double inverse_k = shape_ * shape_;
    const auto small =
        growth.value() < (z_.value() < 0.0 ? splat<T>(8.0) : splat<T>(2.0)) * inverse_k;
    T side = w_.value() < 0.0 ? splat<T>(-1.0) : splat<T>(1.0);
    J ratio{};
    if (any(!small)) ratio = integral(growth, side, small);
    if (any(small)) {
      ratio = select(small, series(select(small, growth, J{})), ratio);
      side = small ? splat<T>(shape_ > 0 ? -1.0 : 1.0) : side;
    }
    return {log_density + log(ratio), side};
  }

 private:
  // Tail over density: |q| (1 + x / (k + 1) + x^2 / ((k + 1)(k + 2)) + ...).
  TORCHIC_INLINE J series(const J& growth) const {
    const J inverse_k = q_ * q_;
    J term = J::constant(splat<T>(1.0)), sum = term;
    for (int n = 1; n <= 40 && any(term.value() > 1e-19); ++n) {
      term = term * (growth * reciprocal(inverse_k * double(n) + 1.0));
      sum = sum + term;
    }
    return sum * (shape_ > 0 ? q_ : -q_);
  }

  // Tail over density: the integral over s > 0 of exp(-D), where
  // D = rate s + growth s^2 exp_remainder(side q s), by Gauss-Legendre quadrature up to D = 38.
  template <class M>
  TORCHIC_INLINE J integral(const J& growth, T side, M unused) const {
    constexpr double kDepth = 38;
    // The positive half of the 24-point rule on [-1/2, 1/2].
    constexpr double kRule[12][2] = {
        {0.032028446431302815, 0.06396909767337608}, {0.09555943373680816, 0.06291872817341415},
        {0.1575213398480817, 0.060835236463901696},  {0.21689675381302256, 0.0577528340268628},
        {0.2727107356944198, 0.05372213505798282},   {0.3240468259684878, 0.04880932605205694},
        {0.3700620957892772, 0.04309508076597664},   {0.4100009929869515, 0.03667324070554015},
        {0.44320776350220054, 0.02964929245771839},  {0.4691372760013664, 0.022138719408709904},
        {0.48736427798565474, 0.014265694314466832}, {0.49759360999851066, 0.0061706148999936}};
    const J rate = w_ * (z_ * remainder_ + 1.0) * side;
    const T a = unused ? splat<T>(1.0) : rate.value(), b = unused ? T{} : growth.value();
    const T bend = unused ? T{} : side * shape_;
    const T root = each_lane(a * a + 2 * kDepth * b, [](double x) { return std::sqrt(x); });
    T end = 2 * kDepth / (a + root);
    for (int step = 0; step < 5; ++step) {
      const T remainder = exp_remainder(bend * end).value();
      end -= (end * (a + b * end * remainder) - kDepth) /
             (a + b * end * (1.0 + bend * end * remainder));
    }
    J sum{};
    for (int node = 0; node < 24; ++node) {
      const T s = end * (0.5 + (node % 2 ? kRule[node / 2][0] : -kRule[node / 2][0]));
      const Jet<T, 1> r = exp_remainder(bend * s);
      const J remainder{{r.value(), T{}, r.first(0) * side * s, T{}, T{}, r.second(0, 0) * s * s}};
      sum = sum + exp((rate + growth * remainder * s) * -s) * kRule[node / 2][1];
    }
    return sum * end;
  }

  J w_, q_;
  double shape_;
  J z_, remainder_;

 public:
  const J log_density;
};

}  // namespace torchic
