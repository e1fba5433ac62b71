// exp and log: the C library's for one double, and series accurate to rounding for a vector.
#pragma once

#include <cmath>
#include <cstdint>

#include "simd.h"

namespace torchic {

template <class T>
struct Exponential {
  T exp;
  T expm1;  // exp(x) - 1, exact near 0
};

TORCHIC_INLINE Exponential<double> exponential(double x) { return {std::exp(x), std::expm1(x)}; }
TORCHIC_INLINE double exp(double x) { return std::exp(x); }
TORCHIC_INLINE double log(double x) { return std::log(x); }
TORCHIC_INLINE double log1p(double x) { return std::log1p(x); }

#ifdef TORCHIC_VECTORS

// exp(r) - 1 for |r| <= log(2) / 2: Taylor's series to r^13, in groups that can run side by side.
TORCHIC_INLINE Vec expm1_series(Vec r) {
  const Vec r2 = r * r;
  const Vec r4 = r2 * r2;
  const Vec terms_2_3 = 1.0 / 2 + r * (1.0 / 6);
  const Vec terms_4_5 = 1.0 / 24 + r * (1.0 / 120);
  const Vec low = terms_2_3 + r2 * terms_4_5;
  const Vec terms_6_7 = 1.0 / 720 + r * (1.0 / 5040);
  const Vec terms_8_9 = 1.0 / 40320 + r * (1.0 / 362880);
  const Vec middle = terms_6_7 + r2 * terms_8_9;
  const Vec terms_10_11 = 1.0 / 3628800 + r * (1.0 / 39916800);
  const Vec terms_12_13 = 1.0 / 479001600 + r * (1.0 / 6227020800);
  const Vec high = terms_10_11 + r2 * terms_12_13;
  return r + r2 * (low + r4 * (middle + r4 * high));
}

// exp(x) = 2^n exp(r), with n the integer nearest to x / log(2). Gives 0 below -708 and infinity
// above 709.
TORCHIC_INLINE Exponential<Vec> exponential(Vec x) {
  constexpr double kInverseLog2 = 1.4426950408889634;
  constexpr double kLog2Head = 0x1.62e42feep-1;  // short enough for an exact product with n
  constexpr double kLog2Tail = 0x1.a39ef35793c76p-33;
  constexpr double kRounder = 0x1.8p52 + 1023;  // leaves n + 1023 in the low bits of a sum

  const Vec bounded = at_least(at_most(x, 709.0), -709.0);
  const Vec rounded = bounded * kInverseLog2 + kRounder;
  const Vec n = rounded - kRounder;
  const Vec r = (bounded - n * kLog2Head) - n * kLog2Tail;
  const Vec series = expm1_series(r);
  const Vec two_to_n = where(x < -708.0, 0.0, from_bits(to_bits(rounded) << 52));
  const Vec overflow = where(x > 709.0, kInf, 0.0);
  const Vec excess = two_to_n * series;
  return {excess + (two_to_n + overflow), excess + (two_to_n - 1.0 + overflow)};
}

TORCHIC_INLINE Vec exp(Vec x) { return exponential(x).exp; }

// log(m) for m within a factor sqrt(2) of 1: the series of 2 atanh(f), f = (m - 1) / (m + 1).
TORCHIC_INLINE Vec log_series(Vec m) {
  const Vec f = (m - 1.0) / (m + 1.0);
  const Vec f2 = f * f;
  const Vec f4 = f2 * f2;
  const Vec f8 = f4 * f4;
  const Vec low = (2.0 / 3 + f2 * (2.0 / 5)) + f4 * (2.0 / 7 + f2 * (2.0 / 9));
  const Vec middle = (2.0 / 11 + f2 * (2.0 / 13)) + f4 * (2.0 / 15 + f2 * (2.0 / 17));
  const Vec high = 2.0 / 19 + f2 * (2.0 / 21);
  const Vec series = low + f8 * (middle + f8 * high);
  return 2.0 * f + f * f2 * series;
}

// log(x) = n log(2) + log(m), with n and m = x / 2^n read from the bits of x.
TORCHIC_INLINE Vec log(Vec x) {
  constexpr double kLog2 = 0.6931471805599453;
  constexpr uint64_t kRootHalfBits = 0x3fe6a09e667f3bcd;
  constexpr uint64_t kOneBits = 0x3ff0000000000000;
  constexpr uint64_t kTwoTo52Bits = 0x4330000000000000;
  constexpr uint64_t kFractionBits = 0x000fffffffffffff;

  const Mask subnormal = x < 0x1p-1022;
  const Vec normal = where(subnormal, x * 0x1p54, x);
  const Bits bits = to_bits(normal) + (kOneBits - kRootHalfBits);
  const Vec biased_n = from_bits((bits >> 52) | kTwoTo52Bits);
  const Vec n = biased_n - where(subnormal, 0x1p52 + 1023 + 54, 0x1p52 + 1023);
  const Vec m = from_bits((bits & kFractionBits) + kRootHalfBits);
  const Vec if_finite = n * kLog2 + log_series(m);
  const Vec unless_positive = where(x == 0.0, -kInf, kNaN);
  return where(x > 0.0, where(x < kInf, if_finite, x), unless_positive);
}

TORCHIC_INLINE Vec log1p(Vec x) {
  const Vec sum = 1.0 + x;
  const Vec lost_to_rounding = x - (sum - 1.0);
  return log(sum) + where(sum > 0.0, lost_to_rounding / sum, 0.0);
}

#endif

}  // namespace torchic
