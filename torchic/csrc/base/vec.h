// The vector types: Vec holds several doubles, its "lanes"; Bits their bit patterns; and Mask the
// result of comparing them. Operators act lane by lane, and a lone number stands for all lanes.
//
// GCC and Clang have such types built in, and compile them to AVX2 or NEON. For MSVC they are the
// classes of vec_intrinsics.h, so kernels may use only the operators that those classes have.
#pragma once

#include <cstdint>

#include "compiler.h"

#if defined(TORCHIC_AVX2) || defined(TORCHIC_NEON)
#define TORCHIC_VECTORS
#endif

#if !defined(TORCHIC_VECTORS)

namespace torchic {
using Vec = double;
}

#elif !defined(TORCHIC_GNU)

#include "vec_intrinsics.h"

#else

namespace torchic {

#ifdef TORCHIC_AVX2
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

using Vec = double TORCHIC_VECTOR(kVectorBytes);
using Bits = uint64_t TORCHIC_VECTOR(kVectorBytes);
using Mask = decltype(Vec{} < Vec{});

TORCHIC_INLINE Bits to_bits(Vec x) { return reinterpret_cast<Bits>(x); }
TORCHIC_INLINE Vec from_bits(Bits bits) { return reinterpret_cast<Vec>(bits); }
TORCHIC_INLINE Vec where(Mask mask, Vec yes, Vec no) { return mask ? yes : no; }

TORCHIC_INLINE bool any(Mask mask) {
#ifdef TORCHIC_AVX2
  using Half = int64_t TORCHIC_VECTOR(16);
  const Half either = Half{mask[0], mask[1]} | Half{mask[2], mask[3]};
  return either[0] | either[1];
#else
  return mask[0] | mask[1];
#endif
}

}  // namespace torchic

#endif
