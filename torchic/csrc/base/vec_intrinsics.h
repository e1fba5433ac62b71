// The types of vec.h for MSVC, which has no vector operators of its own.
#pragma once

#include <immintrin.h>

#include <cstdint>

#include "compiler.h"

namespace torchic {

struct Vec {
  Vec() = default;
  TORCHIC_INLINE Vec(__m256d values) : lanes(values) {}
  TORCHIC_INLINE Vec(double x) : lanes(_mm256_set1_pd(x)) {}
  TORCHIC_INLINE Vec(double a, double b, double c, double d) : lanes(_mm256_setr_pd(a, b, c, d)) {}

  TORCHIC_INLINE double operator[](int lane) const {
    double values[4];
    _mm256_storeu_pd(values, lanes);
    return values[lane];
  }

  __m256d lanes;
};

struct Bits {
  TORCHIC_INLINE Bits(__m256i values) : lanes(values) {}
  TORCHIC_INLINE Bits(uint64_t x) : lanes(_mm256_set1_epi64x(static_cast<int64_t>(x))) {}

  __m256i lanes;
};

struct Mask {
  __m256d lanes;
};

TORCHIC_INLINE Vec operator+(Vec a, Vec b) { return _mm256_add_pd(a.lanes, b.lanes); }
TORCHIC_INLINE Vec operator-(Vec a, Vec b) { return _mm256_sub_pd(a.lanes, b.lanes); }
TORCHIC_INLINE Vec operator*(Vec a, Vec b) { return _mm256_mul_pd(a.lanes, b.lanes); }
TORCHIC_INLINE Vec operator/(Vec a, Vec b) { return _mm256_div_pd(a.lanes, b.lanes); }
TORCHIC_INLINE Vec operator-(Vec a) { return _mm256_xor_pd(a.lanes, _mm256_set1_pd(-0.0)); }
TORCHIC_INLINE Vec& operator+=(Vec& a, Vec b) { return a = a + b; }
TORCHIC_INLINE Vec& operator-=(Vec& a, Vec b) { return a = a - b; }
TORCHIC_INLINE Vec& operator*=(Vec& a, Vec b) { return a = a * b; }

// As for doubles, each is false where a lane is NaN.
TORCHIC_INLINE Mask operator<(Vec a, Vec b) {
  return {_mm256_cmp_pd(a.lanes, b.lanes, _CMP_LT_OQ)};
}
TORCHIC_INLINE Mask operator<=(Vec a, Vec b) {
  return {_mm256_cmp_pd(a.lanes, b.lanes, _CMP_LE_OQ)};
}
TORCHIC_INLINE Mask operator==(Vec a, Vec b) {
  return {_mm256_cmp_pd(a.lanes, b.lanes, _CMP_EQ_OQ)};
}
TORCHIC_INLINE Mask operator>(Vec a, Vec b) { return b < a; }
TORCHIC_INLINE Mask operator>=(Vec a, Vec b) { return b <= a; }

TORCHIC_INLINE Mask operator&(Mask a, Mask b) { return {_mm256_and_pd(a.lanes, b.lanes)}; }
TORCHIC_INLINE Mask operator|(Mask a, Mask b) { return {_mm256_or_pd(a.lanes, b.lanes)}; }
TORCHIC_INLINE Mask operator!(Mask a) {
  const __m256d all_set = _mm256_castsi256_pd(_mm256_set1_epi64x(-1));
  return {_mm256_xor_pd(a.lanes, all_set)};
}

TORCHIC_INLINE Bits operator+(Bits a, Bits b) { return _mm256_add_epi64(a.lanes, b.lanes); }
TORCHIC_INLINE Bits operator&(Bits a, Bits b) { return _mm256_and_si256(a.lanes, b.lanes); }
TORCHIC_INLINE Bits operator|(Bits a, Bits b) { return _mm256_or_si256(a.lanes, b.lanes); }
TORCHIC_INLINE Bits operator<<(Bits a, int count) { return _mm256_slli_epi64(a.lanes, count); }
TORCHIC_INLINE Bits operator>>(Bits a, int count) { return _mm256_srli_epi64(a.lanes, count); }

TORCHIC_INLINE Bits to_bits(Vec x) { return _mm256_castpd_si256(x.lanes); }
TORCHIC_INLINE Vec from_bits(Bits bits) { return _mm256_castsi256_pd(bits.lanes); }
TORCHIC_INLINE bool any(Mask mask) { return _mm256_movemask_pd(mask.lanes) != 0; }

TORCHIC_INLINE Vec where(Mask mask, Vec yes, Vec no) {
  return _mm256_blendv_pd(no.lanes, yes.lanes, mask.lanes);
}

}  // namespace torchic
