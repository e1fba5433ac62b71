// Forward-mode differentiation to second order. A "jet" is a value with its gradient and Hessian in
// N variables; arithmetic on jets applies the chain rule, so a formula gives its own derivatives.
#pragma once

#include "elementary.h"

namespace torchic {

template <class T, int N>
struct Jet {
  static constexpr int kSize = 1 + N + N * (N + 1) / 2;

  // The value, the gradient, then the Hessian's lower triangle by rows.
  T part[kSize];

  // Where the second derivative in variables i and j lies.
  static TORCHIC_INLINE constexpr int index(int i, int j) {
    const int row = i < j ? j : i;
    const int column = i < j ? i : j;
    return 1 + N + row * (row + 1) / 2 + column;
  }

  TORCHIC_INLINE T value() const { return part[0]; }
  TORCHIC_INLINE T first(int i) const { return part[1 + i]; }
  TORCHIC_INLINE T second(int i, int j) const { return part[index(i, j)]; }

  TORCHIC_INLINE void set_value(T x) { part[0] = x; }
  TORCHIC_INLINE void set_first(int i, T x) { part[1 + i] = x; }
  TORCHIC_INLINE void set_second(int i, int j, T x) { part[index(i, j)] = x; }

  static TORCHIC_INLINE Jet constant(T value) { return {{value}}; }

  // The i-th variable itself.
  static TORCHIC_INLINE Jet variable(T value, int i) {
    Jet x = constant(value);
    x.set_first(i, splat<T>(1.0));
    return x;
  }

  // Adds scale * (grad a)(grad b)' to the Hessian; the caller keeps the total symmetric.
  TORCHIC_INLINE void add_outer(T scale, const Jet& a, const Jet& b) {
    TORCHIC_UNROLL
    for (int i = 0; i < N; ++i) {
      TORCHIC_UNROLL
      for (int j = 0; j <= i; ++j) part[index(i, j)] += scale * a.first(i) * b.first(j);
    }
  }

  friend TORCHIC_INLINE Jet operator+(const Jet& a, const Jet& b) {
    Jet sum;
    TORCHIC_UNROLL
    for (int k = 0; k < kSize; ++k) sum.part[k] = a.part[k] + b.part[k];
    return sum;
  }

  friend TORCHIC_INLINE Jet operator-(const Jet& a, const Jet& b) {
    Jet difference;
    TORCHIC_UNROLL
    for (int k = 0; k < kSize; ++k) difference.part[k] = a.part[k] - b.part[k];
    return difference;
  }

  friend TORCHIC_INLINE Jet operator-(const Jet& a) { return a * -1.0; }

  friend TORCHIC_INLINE Jet operator*(const Jet& a, const Jet& b) {
    Jet product = a * b.value() + b * a.value();
    product.set_value(a.value() * b.value());
    product.add_outer(splat<T>(1.0), a, b);
    product.add_outer(splat<T>(1.0), b, a);
    return product;
  }

  // With a constant, whose type S is T or double.
  template <class S>
  friend TORCHIC_INLINE Jet operator*(const Jet& a, S scale) {
    Jet product;
    TORCHIC_UNROLL
    for (int k = 0; k < kSize; ++k) product.part[k] = a.part[k] * scale;
    return product;
  }

  template <class S>
  friend TORCHIC_INLINE Jet operator+(Jet a, S shift) {
    a.part[0] += shift;
    return a;
  }
};

// A function of one variable, from its value and its first two derivatives.
template <class T>
TORCHIC_INLINE Jet<T, 1> univariate(T value, T first, T second) {
  return {{value, first, second}};
}

template <class M, class T, int N>
TORCHIC_INLINE Jet<T, N> where(M holds, const Jet<T, N>& yes, const Jet<T, N>& no) {
  Jet<T, N> chosen;
  TORCHIC_UNROLL
  for (int k = 0; k < Jet<T, N>::kSize; ++k) chosen.part[k] = where(holds, yes.part[k], no.part[k]);
  return chosen;
}

template <class T, int N>
TORCHIC_INLINE Jet<T, N> splat(const Jet<double, N>& x) {
  Jet<T, N> copies;
  TORCHIC_UNROLL
  for (int k = 0; k < Jet<T, N>::kSize; ++k) copies.part[k] = splat<T>(x.part[k]);
  return copies;
}

// The chain rule: f(x), for f given as a jet in its own argument.
template <class T, int N>
TORCHIC_INLINE Jet<T, N> compose(const Jet<T, 1>& f, const Jet<T, N>& x) {
  Jet<T, N> y = x * f.first(0);
  y.set_value(f.value());
  y.add_outer(f.second(0, 0), x, x);
  return y;
}

// The same for f(a, b).
template <class T, int N>
TORCHIC_INLINE Jet<T, N> compose(const Jet<T, 2>& f, const Jet<T, N>& a, const Jet<T, N>& b) {
  Jet<T, N> y = a * f.first(0) + b * f.first(1);
  y.set_value(f.value());
  y.add_outer(f.second(0, 0), a, a);
  y.add_outer(f.second(1, 0), a, b);
  y.add_outer(f.second(1, 0), b, a);
  y.add_outer(f.second(1, 1), b, b);
  return y;
}

template <class T, int N>
TORCHIC_INLINE Jet<T, N> exp(const Jet<T, N>& x) {
  const T e = exp(x.value());
  return compose(univariate(e, e, e), x);
}

template <class T, int N>
TORCHIC_INLINE Jet<T, N> log(const Jet<T, N>& x) {
  Jet<T, N> y = x * (1.0 / x.value());
  y.set_value(log(x.value()));
  y.add_outer(splat<T>(-1.0), y, y);
  return y;
}

template <class T, int N>
TORCHIC_INLINE Jet<T, N> reciprocal(const Jet<T, N>& x) {
  const T r = 1.0 / x.value();
  return compose(univariate(r, -r * r, 2.0 * r * r * r), x);
}

// log(1 - exp(x)), for x < 0.
template <class T, int N>
TORCHIC_INLINE Jet<T, N> log1mexp(const Jet<T, N>& x) {
  const Exponential<T> e = exponential(x.value());
  const T slope = e.exp / e.expm1;
  const auto far_from_zero = x.value() < -1.0;
  T value{};
  if (any(far_from_zero)) value = log1p(-e.exp);
  if (any(!far_from_zero)) value = where(far_from_zero, value, log(-e.expm1));
  return compose(univariate(value, slope, slope * (1.0 - slope)), x);
}

}  // namespace torchic
