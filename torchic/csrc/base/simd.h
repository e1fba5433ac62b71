// Arithmetic written once, for a type T that is either one double or a vector of them.
//
// A kernel is a TORCHIC_INLINE template in T that takes kLanes<T> rows at a time, and chooses with
// `where` in place of `if` or `?:`. `dispatch` picks T at run time: Vec where the processor has
// AVX2 (four lanes) or NEON (two), and double everywhere else.
#pragma once

#include <atomic>
#include <cstdint>
#include <cstring>
#include <limits>

#include "vec.h"

namespace torchic {

constexpr double kInf = std::numeric_limits<double>::infinity();
constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();

template <class T>
constexpr int kLanes = sizeof(T) / sizeof(double);

// Arrays that vector loops read are padded to a multiple of the most lanes on any processor.
constexpr int64_t kMaxLanes = 4;
constexpr int64_t padded(int64_t size) { return (size + kMaxLanes - 1) / kMaxLanes * kMaxLanes; }

// x in every lane.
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

// from[index[0]], from[index[1]], ...
template <class T>
TORCHIC_INLINE T gather(const double* from, const int32_t* index) {
  if constexpr (kLanes<T> == 1) {
    return from[index[0]];
  } else if constexpr (kLanes<T> == 2) {
    return T{from[index[0]], from[index[1]]};
  } else {
    return T{from[index[0]], from[index[1]], from[index[2]], from[index[3]]};
  }
}

// Applies a function that has no vector form, lane by lane.
template <class T, class F>
TORCHIC_INLINE T each_lane(T x, F f) {
  if constexpr (kLanes<T> == 1) {
    return f(x);
  } else if constexpr (kLanes<T> == 2) {
    return T{f(x[0]), f(x[1])};
  } else {
    return T{f(x[0]), f(x[1]), f(x[2]), f(x[3])};
  }
}

// The sum of the lanes.
template <class T>
TORCHIC_INLINE double total(T x) {
  if constexpr (kLanes<T> == 1) {
    return x;
  } else if constexpr (kLanes<T> == 2) {
    return x[0] + x[1];
  } else {
    return (x[0] + x[1]) + (x[2] + x[3]);
  }
}

// Whether a comparison holds in some lane.
TORCHIC_INLINE bool any(bool holds) { return holds; }

// `yes` in the lanes where a comparison holds, and `no` in the others.
TORCHIC_INLINE double where(bool holds, double yes, double no) { return holds ? yes : no; }

#ifdef TORCHIC_VECTORS
TORCHIC_INLINE Vec where(Mask holds, double yes, Vec no) {
  return where(holds, splat<Vec>(yes), no);
}
TORCHIC_INLINE Vec where(Mask holds, Vec yes, double no) {
  return where(holds, yes, splat<Vec>(no));
}
TORCHIC_INLINE Vec where(Mask holds, double yes, double no) {
  return where(holds, splat<Vec>(yes), splat<Vec>(no));
}
#endif

// Both bounds keep a NaN in x.
template <class T>
TORCHIC_INLINE T at_most(T x, double bound) {
  return where(x > bound, bound, x);
}

template <class T>
TORCHIC_INLINE T at_least(T x, double bound) {
  return where(x < bound, bound, x);
}

template <class T>
TORCHIC_INLINE T abs(T x) {
  return where(x < 0.0, -x, x);
}

// results [kColumns] = sum_i a[i] column[i], for columns that lie `stride` apart and a padded size.
// Four running sums for each column hide the latency of an addition.
template <class T, int kColumns>
TORCHIC_INLINE void dots(const double* a, const double* columns, int64_t stride, int64_t size,
                         double* results) {
  T sums[kColumns][4] = {};
  int64_t i = 0;
  for (; i + 4 * kLanes<T> <= size; i += 4 * kLanes<T>) {
    TORCHIC_UNROLL
    for (int k = 0; k < 4; ++k) {
      const int64_t at = i + k * kLanes<T>;
      TORCHIC_UNROLL
      for (int c = 0; c < kColumns; ++c)
        sums[c][k] += load<T>(a + at) * load<T>(columns + c * stride + at);
    }
  }
  for (; i < size; i += kLanes<T>) {
    TORCHIC_UNROLL
    for (int c = 0; c < kColumns; ++c)
      sums[c][0] += load<T>(a + i) * load<T>(columns + c * stride + i);
  }
  TORCHIC_UNROLL
  for (int c = 0; c < kColumns; ++c) {
    results[c] = total((sums[c][0] + sums[c][1]) + (sums[c][2] + sums[c][3]));
  }
}

// sum_i a[i] b[i], for a padded size.
template <class T>
TORCHIC_INLINE double dot(const double* a, const double* b, int64_t size) {
  double result;
  dots<T, 1>(a, b, 0, size, &result);
  return result;
}

// sums [n_columns] += the products of `a` with each column. Two at a time share the loads of `a`.
template <class T>
TORCHIC_INLINE void add_dots(const double* a, const double* columns, int64_t n_columns,
                             int64_t stride, int64_t size, double* sums) {
  int64_t c = 0;
  if constexpr (kLanes<T> != 1) {  // for lone doubles, pairs compile to slower code
    for (; c + 2 <= n_columns; c += 2) {
      double pair[2];
      dots<T, 2>(a, columns + c * stride, stride, size, pair);
      sums[c] += pair[0];
      sums[c + 1] += pair[1];
    }
  }
  for (; c < n_columns; ++c) sums[c] += dot<T>(a, columns + c * stride, size);
}

// The tests clear this to compare the two paths.
inline std::atomic<bool> vectors_allowed{true};

inline bool uses_vectors() {
#if defined(TORCHIC_AVX2)
  static const bool supported = has_avx2();
#else
  constexpr bool supported = kLanes<Vec> != 1;
#endif
  return supported && vectors_allowed.load(std::memory_order_relaxed);
}

// "avx2", "neon" or "none".
inline const char* vector_instructions() {
#ifdef TORCHIC_AVX2
  return uses_vectors() ? "avx2" : "none";
#else
  return uses_vectors() ? "neon" : "none";
#endif
}

// Carries the type T into a lambda.
template <class T>
struct Lanes {
  using type = T;
};

#ifdef TORCHIC_AVX2
template <class F>
TORCHIC_FOR_AVX2 void run_with_vectors(F& body) {
  body(Lanes<Vec>{});
}
#else
template <class F>
void run_with_vectors(F& body) {
  body(Lanes<Vec>{});
}
#endif

// Runs a kernel with the best T. The kernel is compiled twice, so keep other work out of it.
//
//   dispatch([&](auto lanes) TORCHIC_LAMBDA {
//     using T = typename decltype(lanes)::type;
//     for (int64_t i = 0; i < padded(n); i += kLanes<T>) store(y + i, exp(load<T>(x + i)));
//   });
template <class F>
void dispatch(F&& body) {
  if (uses_vectors()) {
    run_with_vectors(body);
  } else {
    body(Lanes<double>{});
  }
}

}  // namespace torchic
