// Arithmetic written once for a type T that is either one double or four.
//
// `dispatch` picks T at run time: Vec where the processor has AVX2 and FMA, double (and the C
// library's exp and log) everywhere else.
#pragma once

#include <atomic>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>

// Vectors cross no function boundary: their calling convention differs with and without AVX.
#define TORCHIC_INLINE inline __attribute__((always_inline))
#define TORCHIC_LAMBDA __attribute__((always_inline))

namespace torchic {

constexpr double kInf = std::numeric_limits<double>::infinity();
constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();

using Vec = double __attribute__((vector_size(32)));
using Bits = uint64_t __attribute__((vector_size(32)));

template <class T>
constexpr int kLanes = sizeof(T) / sizeof(double);

// Arrays that vector loops read are padded to a multiple of the widest T.
constexpr int64_t padded(int64_t size) { return (size + 3) / 4 * 4; }

template <class T>
TORCHIC_INLINE T splat(double x) {
  return x - T{};
}

template <class T>
TORCHIC_INLINE T load(const double* from) {
  T x;
  std::memcpy(&x, from, sizeof x);
  return x;
}

template <class T>
TORCHIC_INLINE void store(double* to, T x) {
  std::memcpy(to, &x, sizeof x);
}

template <class T>
TORCHIC_INLINE T gather(const double* from, const int32_t* at) {
  if constexpr (kLanes<T> == 1) {
    return from[*at];
  } else {
    return Vec{from[at[0]], from[at[1]], from[at[2]], from[at[3]]};
  }
}

TORCHIC_INLINE double total(double x) { return x; }
TORCHIC_INLINE double total(Vec x) { return (x[0] + x[1]) + (x[2] + x[3]); }

using Mask = decltype(Vec{} < Vec{});
TORCHIC_INLINE bool any(bool mask) { return mask; }
TORCHIC_INLINE bool any(Mask mask) { return mask[0] | mask[1] | mask[2] | mask[3]; }

// Both keep a NaN in x.
template <class T>
TORCHIC_INLINE T at_most(T x, double bound) {
  return x > bound ? splat<T>(bound) : x;
}
template <class T>
TORCHIC_INLINE T at_least(T x, double bound) {
  return x < bound ? splat<T>(bound) : x;
}

template <class T>
TORCHIC_INLINE T abs(T x) {
  return x < 0.0 ? -x : x;
}

template <class T>
struct Exponential {
  T exp, expm1;
};

TORCHIC_INLINE Exponential<double> exponential(double x) { return {std::exp(x), std::expm1(x)}; }

// exp(x) = 2^n exp(r) with |r| <= log(2) / 2, and the Taylor series of exp(r) - 1 to r^13.
// Gives 0 below -708 and infinity above 709.
TORCHIC_INLINE Exponential<Vec> exponential(Vec x) {
  constexpr double kRounder = 0x1.8p52 + 1023;  // leaves n + 1023 in the low bits of a sum
  const Vec bounded = at_least(at_most(x, 709.0), -709.0);
  const Vec shifted = bounded * 1.4426950408889634 + kRounder;
  const Vec n = shifted - kRounder;
  const Vec r = (bounded - n * 0x1.62e42feep-1) - n * 0x1.a39ef35793c76p-33;
  const Vec r2 = r * r, r4 = r2 * r2;
  const Vec low = (1.0 / 2 + r * (1.0 / 6)) + r2 * (1.0 / 24 + r * (1.0 / 120));
  const Vec mid = (1.0 / 720 + r * (1.0 / 5040)) + r2 * (1.0 / 40320 + r * (1.0 / 362880));
  const Vec high =
      (1.0 / 3628800 + r * (1.0 / 39916800)) + r2 * (1.0 / 479001600 + r * (1.0 / 6227020800));
  const Vec series = r + r2 * (low + r4 * (mid + r4 * high));
  const Vec power = x < -708.0 ? Vec{} : (Vec)((Bits)shifted << 52);
  const Vec overflow = x > 709.0 ? splat<Vec>(kInf) : Vec{};
  return {power * series + (power + overflow), power * series + (power - 1.0 + overflow)};
}

TORCHIC_INLINE double exp(double x) { return std::exp(x); }
TORCHIC_INLINE Vec exp(Vec x) { return exponential(x).exp; }

TORCHIC_INLINE double log(double x) { return std::log(x); }

// log(x) = n log(2) + 2 atanh(f), with f = (m - 1) / (m + 1) and m = x / 2^n within sqrt(2) of 1.
TORCHIC_INLINE Vec log(Vec x) {
  constexpr uint64_t kRootHalf = 0x3fe6a09e667f3bcd, kOne = 0x3ff0000000000000;
  const auto subnormal = x < 0x1p-1022;
  const Bits bits = (Bits)(subnormal ? x * 0x1p54 : x) + (kOne - kRootHalf);
  const Vec n = (Vec)((bits >> 52) | 0x4330000000000000) -
                (subnormal ? splat<Vec>(0x1p52 + 1077) : splat<Vec>(0x1p52 + 1023));
  const Vec m = (Vec)((bits & 0x000fffffffffffff) + kRootHalf);
  const Vec f = (m - 1.0) / (m + 1.0), s = f * f, s2 = s * s, s4 = s2 * s2;
  const Vec low = (2.0 / 3 + s * (2.0 / 5)) + s2 * (2.0 / 7 + s * (2.0 / 9));
  const Vec mid = (2.0 / 11 + s * (2.0 / 13)) + s2 * (2.0 / 15 + s * (2.0 / 17));
  const Vec series = low + s4 * (mid + s4 * (2.0 / 19 + s * (2.0 / 21)));
  const Vec result = n * 0.6931471805599453 + (2.0 * f + f * s * series);
  const Vec outside = x == 0.0 ? splat<Vec>(-kInf) : splat<Vec>(kNaN);
  return x > 0.0 ? (x < kInf ? result : x) : outside;
}

TORCHIC_INLINE double log1p(double x) { return std::log1p(x); }
TORCHIC_INLINE Vec log1p(Vec x) {
  const Vec sum = 1.0 + x;
  return log(sum) + (sum > 0.0 ? (x - (sum - 1.0)) / sum : Vec{});
}

// Applies a scalar function that has no vector form, lane by lane.
template <class F>
TORCHIC_INLINE double each_lane(double x, F f) {
  return f(x);
}
template <class F>
TORCHIC_INLINE Vec each_lane(Vec x, F f) {
  return Vec{f(x[0]), f(x[1]), f(x[2]), f(x[3])};
}

// sum_i a[i] b[i], for a padded size.
template <class T>
TORCHIC_INLINE double dot(const double* a, const double* b, int64_t size) {
  constexpr int step = kLanes<T>;
  T sums[4] = {};
  int64_t i = 0;
  for (; i + 4 * step <= size; i += 4 * step) {
    for (int k = 0; k < 4; ++k) sums[k] += load<T>(a + i + k * step) * load<T>(b + i + k * step);
  }
  for (; i < size; i += step) sums[0] += load<T>(a + i) * load<T>(b + i);
  return total((sums[0] + sums[1]) + (sums[2] + sums[3]));
}

// The tests clear this to compare the two paths.
inline std::atomic<bool> vectors_allowed{true};

template <class T>
struct Lanes {
  using type = T;
};

#ifdef __x86_64__
inline bool uses_vectors() {
  static const bool supported = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  return supported && vectors_allowed.load(std::memory_order_relaxed);
}

template <class F>
__attribute__((target("avx2,fma"))) void run_with_vectors(F& body) {
  body(Lanes<Vec>{});
}
#else
inline bool uses_vectors() { return false; }
#endif

// Calls body(Lanes<T>{}), which must be a TORCHIC_LAMBDA.
template <class F>
void dispatch(F&& body) {
#ifdef __x86_64__
  if (uses_vectors()) return run_with_vectors(body);
#endif
  body(Lanes<double>{});
}

}  // namespace torchic
