#include "pairs.h"

#include <algorithm>

#include "design.h"
#include "jet.h"
#include "parallel.h"

namespace torchic {
namespace {

// f as a jet in (s_i, s_j), from one in s_j - s_i.
template <class T>
TORCHIC_INLINE Jet<T, 2> of_difference(T value, T slope, T bend) {
  return {{value, -slope, slope, bend, -bend, bend}};
}

template <class T>
TORCHIC_INLINE Jet<T, 2> selection_term(T later, T earlier, T delta, bool with_value) {
  const T inverse = 1.0 / (later + earlier), pi = earlier * inverse, rest = later * inverse;
  const T residual = delta > 0.0 ? rest : -pi;
  return of_difference(with_value ? delta * log(pi) - pi : T{}, rest * residual,
                       -pi * rest * (rest + residual));
}

template <class T>
TORCHIC_INLINE Jet<T, 2> unbounded_term(T later, T earlier) {
  const T inverse = 1.0 / (later + earlier), p = earlier * inverse, rest = later * inverse;
  const T slope = 2.0 * p * rest * rest;
  return of_difference(-rest * rest, slope, slope * (1.0 - 3.0 * p));
}

template <class T>
TORCHIC_INLINE Jet<T, 2> bounded_term(T later, T earlier) {
  const T inverse = 1.0 / (later + earlier), share = earlier * inverse, rest = later * inverse;
  const Jet<T, 2> p = of_difference(share, share * rest, share * rest * (rest - share));
  const T i = at_most(later, 1e3), j = at_most(earlier, 1e3);
  const Jet<T, 2> c = -exp(Jet<T, 2>{{-i - j, -i, -j, -i, T{}, -j}}) + 1.0;
  const Jet<T, 2> right_way = p * c, miss = right_way + -1.0, wrong_way = c - right_way;
  return (miss * miss + wrong_way * wrong_way) * -0.5;
}

template <class T, PairObjective objective, bool as_later>
TORCHIC_INLINE void sum_row(const PairRows& rows, bool odds_weighted, int64_t row, double* sums) {
  // The partners are a prefix or a suffix; the masks below are exact within it.
  const double *right = rows.right, *right_end = right + rows.size;
  const double bound =
      as_later && objective != PairObjective::kSelection ? rows.left[row] : right[row];
  const int64_t from = as_later ? 0 : (std::upper_bound(right, right_end, bound) - right) / 4 * 4;
  const int64_t to =
      as_later ? padded(std::lower_bound(right, right_end, bound) - right) : rows.size;

  double terms[kValue][kTile];
  T plain[kPairTerms] = {};
  for (int64_t begin = from; begin < to; begin += kTile) {
    const int64_t count = std::min(kTile, to - begin);
    for (int64_t k = 0; k < count; k += kLanes<T>) {
      const auto later = [&](const double* x) TORCHIC_LAMBDA {
        return as_later ? splat<T>(x[row]) : load<T>(x + begin + k);
      };
      const auto earlier = [&](const double* x) TORCHIC_LAMBDA {
        return as_later ? load<T>(x + begin + k) : splat<T>(x[row]);
      };
      const T one = splat<T>(1.0), weight = load<T>(rows.columns + begin + k);
      const T delta = earlier(right) < later(rows.left) ? one : T{};
      Jet<T, 2> f;
      if constexpr (objective == PairObjective::kSelection) {
        const T same_start =
            (earlier(rows.left) == later(rows.left)) & (later(right) < kInf) ? one : T{};
        const T starts_first = earlier(rows.left) < later(rows.left) ? one : same_start;
        const T candidate = earlier(right) < later(right) ? starts_first : T{};
        f = selection_term(later(rows.later_odds), earlier(rows.earlier_odds), delta, as_later) *
            candidate;
        plain[kCount] += weight * candidate;
        plain[kOrdered] += weight * delta;
      } else {
        const T odds = later(rows.later_odds) / earlier(rows.earlier_odds);
        f = objective == PairObjective::kUnbounded
                ? unbounded_term(later(rows.risk), earlier(rows.risk))
                : bounded_term(later(rows.risk), earlier(rows.risk));
        f = f * (delta * (odds_weighted ? odds : odds + 1.0));
      }
      constexpr int own = as_later ? 0 : 1;
      store(terms[kOwn] + k, f.first(own));
      store(terms[kOther] + k, f.first(1 - own));
      store(terms[kMixed] + k, f.second(1, 0));
      plain[kValue] += weight * f.value();
      plain[kOwnTwice] += weight * f.second(own, own);
    }
    for (int64_t term = 0; term < kValue; ++term) {
      for (int64_t c = 0; c < rows.n_columns; ++c) {
        sums[term * rows.n_columns + c] +=
            dot<T>(terms[term], rows.columns + c * rows.size + begin, count);
      }
    }
  }
  for (int64_t term = kValue; term < kPairTerms; ++term)
    sums[term * rows.n_columns] = total(plain[term]);
}

template <PairObjective objective>
void dispatch_row(const PairRows& rows, const PairQuery& query, int64_t row, double* sums) {
  dispatch([&](auto lanes) TORCHIC_LAMBDA {
    using T = typename decltype(lanes)::type;
    if (query.as_later) return sum_row<T, objective, true>(rows, query.odds_weighted, row, sums);
    sum_row<T, objective, false>(rows, query.odds_weighted, row, sums);
  });
}

}  // namespace

void pair_sums(const PairRows& rows, const PairQuery& query, double* sums) {
  const auto kernel =
      query.objective == PairObjective::kSelection   ? dispatch_row<PairObjective::kSelection>
      : query.objective == PairObjective::kUnbounded ? dispatch_row<PairObjective::kUnbounded>
                                                     : dispatch_row<PairObjective::kBounded>;
  const int64_t stride = kPairTerms * rows.n_columns;
  const int64_t grain = std::max<int64_t>(1, (1 << 15) / std::max<int64_t>(1, rows.size));
  Partition(query.end - query.begin, grain).for_each([&](int64_t, int64_t begin, int64_t end) {
    std::fill(sums + begin * stride, sums + end * stride, 0.0);
    for (int64_t i = begin; i < end; ++i) kernel(rows, query, query.begin + i, sums + i * stride);
  });
}

}  // namespace torchic
