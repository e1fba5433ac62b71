// Forward-mode differentiation to second order: a value with its gradient and Hessian in N
// variables.
#pragma once

#include "simd.h"

#define TORCHIC_UNROLL _Pragma("GCC unroll 16")

namespace torchic {

template <class T, int N>
struct Jet {
  static constexpr int kSize = 1 + N + N * (N + 1) / 2;

  // The value, the gradient, then the Hessian's lower triangle by rows.
  T part[kSize];

  static constexpr int index(int i, int j) {
    return i < j ? index(j, i) : 1 + N + i * (i + 1) / 2 + j;
  }
  TORCHIC_INLINE T value() const { return part[0]; }
  TORCHIC_INLINE T first(int i) const { return part[1 + i]; }
  TORCHIC_INLINE T second(int i, int j) const { return part[index(i, j)]; }

  static TORCHIC_INLINE Jet constant(T value) { return {{value}}; }
  static TORCHIC_INLINE Jet variable(T value, int i) {
    Jet x = constant(value);
    x.part[1 + i] = splat<T>(1.0);
    return x;
  }

  // Adds scale * (grad a)(grad b)' to the Hessian; the caller keeps the total symmetric.
  TORCHIC_INLINE void add_outer(T scale, const Jet& a, const Jet& b) {
    TORCHIC_UNROLL for (int i = 0; i < N; ++i) {
      TORCHIC_UNROLL for (int j = 0; j <= i; ++j) part[index(i, j)] +=
          scale * a.first(i) * b.first(j);
    }
  }

  // The jet whose k-th part is make(k).
  template <class F>
  static TORCHIC_INLINE Jet from_parts(F make) {
    Jet x;
    TORCHIC_UNROLL for (int k = 0; k < kSize; ++k) x.part[k] = make(k);
    return x;
  }

  friend TORCHIC_INLINE Jet operator+(const Jet& a, const Jet& b) {
    return from_parts([&](int k) TORCHIC_LAMBDA { return a.part[k] + b.part[k]; });
  }
  friend TORCHIC_INLINE Jet operator-(const Jet& a, const Jet& b) {
    return from_parts([&](int k) TORCHIC_LAMBDA { return a.part[k] - b.part[k]; });
  }
  friend TORCHIC_INLINE Jet operator-(const Jet& a) { return a * -1.0; }
  friend TORCHIC_INLINE Jet operator*(const Jet& a, const Jet& b) {
    Jet x = a * b.value() + b * a.value();
    x.part[0] = a.value() * b.value();
    x.add_outer(splat<T>(1.0), a, b);
    x.add_outer(splat<T>(1.0), b, a);
    return x;
  }
  // S is T or double.
  template <class S>
  friend TORCHIC_INLINE Jet operator*(const Jet& a, S scale) {
    return from_parts([&](int k) TORCHIC_LAMBDA { return a.part[k] * scale; });
  }
  template <class S>
  friend TORCHIC_INLINE Jet operator+(Jet a, S shift) {
    a.part[0] += shift;
    return a;
  }
};

template <class M, class T, int N>
TORCHIC_INLINE Jet<T, N> select(M mask, const Jet<T, N>& a, const Jet<T, N>& b) {
  return Jet<T, N>::from_parts([&](int k) TORCHIC_LAMBDA { return mask ? a.part[k] : b.part[k]; });
}

template <class T, int N>
TORCHIC_INLINE Jet<T, N> splat(const Jet<double, N>& x) {
  return Jet<T, N>::from_parts([&](int k) TORCHIC_LAMBDA { return splat<T>(x.part[k]); });
}

// The chain rule: f(x), for f given as a jet in its own argument.
template <class T, int N>
TORCHIC_INLINE Jet<T, N> compose(const Jet<T, 1>& f, const Jet<T, N>& x) {
  Jet<T, N> y = x * f.first(0);
  y.part[0] = f.value();
  y.add_outer(f.second(0, 0), x, x);
  return y;
}

template <class T, int N>
TORCHIC_INLINE Jet<T, N> compose(const Jet<T, 2>& f, const Jet<T, N>& a, const Jet<T, N>& b) {
  Jet<T, N> y = a * f.first(0) + b * f.first(1);
  y.part[0] = f.value();
  y.add_outer(f.second(0, 0), a, a);
  y.add_outer(f.second(1, 0), a, b);
  y.add_outer(f.second(1, 0), b, a);
  y.add_outer(f.second(1, 1), b, b);
  return y;
}

template <class T, int N>
TORCHIC_INLINE Jet<T, N> exp(const Jet<T, N>& x) {
  const T e = exp(x.value());
  return compose(Jet<T, 1>{{e, e, e}}, x);
}

template <class T, int N>
TORCHIC_INLINE Jet<T, N> log(const Jet<T, N>& x) {
  Jet<T, N> y = x * (1.0 / x.value());
  y.part[0] = log(x.value());
  y.add_outer(splat<T>(-1.0), y, y);
  return y;
}

template <class T, int N>
TORCHIC_INLINE Jet<T, N> reciprocal(const Jet<T, N>& x) {
  const T r = 1.0 / x.value();
  return compose(Jet<T, 1>{{r, -r * r, 2.0 * r * r * r}}, x);
}

// log(1 - exp(x)), for x < 0.
template <class T, int N>
TORCHIC_INLINE Jet<T, N> log1mexp(const Jet<T, N>& x) {
  const Exponential<T> e = exponential(x.value());
  const T slope = e.exp / e.expm1;
  const T value = x.value() < -1.0 ? log1p(-e.exp) : log(-e.expm1);
  return compose(Jet<T, 1>{{value, slope, slope * (1.0 - slope)}}, x);
}

}  // namespace torchic
