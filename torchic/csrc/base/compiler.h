// Every word that is not standard C++17, for GCC and Clang on one side and MSVC on the other.
#pragma once

#include <cstdint>

// TORCHIC_AS_MSVC lets MinGW compile MSVC's side, to test it.
#if (defined(__GNUC__) || defined(__clang__)) && !defined(TORCHIC_AS_MSVC)
#define TORCHIC_GNU
#else
#include <intrin.h>
#endif

// The vector instructions that this build can use, if any.
#if defined(__x86_64__) || (defined(_M_X64) && !defined(_M_ARM64EC))
#define TORCHIC_AVX2
#elif defined(__aarch64__) && defined(TORCHIC_GNU)
#define TORCHIC_NEON
#endif

#ifdef TORCHIC_GNU
// A function or lambda that handles vectors must be inlined into the one that is compiled for AVX2.
#define TORCHIC_INLINE inline __attribute__((always_inline))
#define TORCHIC_LAMBDA __attribute__((always_inline))
#define TORCHIC_FOR_AVX2 __attribute__((target("avx2,fma")))
#define TORCHIC_VECTOR(bytes) __attribute__((vector_size(bytes)))
#define TORCHIC_UNROLL _Pragma("GCC unroll 16")
#else
// MSVC takes AVX2's intrinsics in any function.
#define TORCHIC_INLINE __forceinline
#define TORCHIC_LAMBDA
#define TORCHIC_FOR_AVX2
#define TORCHIC_UNROLL
#endif

// No other pointer in the function reaches the same memory.
#define TORCHIC_RESTRICT __restrict

namespace torchic {

// Asks for memory that will soon be read.
TORCHIC_INLINE void prefetch([[maybe_unused]] const void* address) {
#if defined(TORCHIC_GNU)
  __builtin_prefetch(address);
#elif defined(TORCHIC_AVX2)
  _mm_prefetch(static_cast<const char*>(address), _MM_HINT_T0);
#endif
}

// The number of binary digits of x > 0.
inline int bit_width(uint64_t x) {
#ifdef TORCHIC_GNU
  return 64 - __builtin_clzll(x);
#else
  unsigned long highest;
  _BitScanReverse64(&highest, x);
  return static_cast<int>(highest) + 1;
#endif
}

#ifdef TORCHIC_AVX2
// Whether the processor and the operating system both allow AVX2 and FMA.
inline bool has_avx2() {
#ifdef TORCHIC_GNU
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
  int registers[4];  // EAX, EBX, ECX, EDX
  __cpuid(registers, 0);
  if (registers[0] < 7) return false;
  __cpuid(registers, 1);
  const bool fma = (registers[2] >> 12) & 1;
  const bool xgetbv = (registers[2] >> 27) & 1;
  const bool system_saves_vectors = xgetbv && (_xgetbv(0) & 6) == 6;
  __cpuidex(registers, 7, 0);
  const bool avx2 = (registers[1] >> 5) & 1;
  return fma && avx2 && system_saves_vectors;
#endif
}
#endif

}  // namespace torchic
