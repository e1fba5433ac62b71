#include "heller.h"

#include <algorithm>

#include "../base/design.h"
#include "../base/jet.h"
#include "../base/parallel.h"

namespace torchic {
namespace {

// A pair's term f, as a jet in (s_i, s_j).
template <class T>
using PairJet = Jet<T, 2>;

// From the derivatives of a function of s_j - s_i.
template <class T>
TORCHIC_INLINE PairJet<T> of_difference(T value, T first, T second) {
  return {{value, -first, first, second, -second, second}};
}

// The ratio pi or p, and one minus it.
template <class T>
struct Shares {
  T earlier;
  T later;
};

template <class T>
TORCHIC_INLINE Shares<T> shares_of(T exp_later, T exp_earlier) {
  const T inverse = 1.0 / (exp_later + exp_earlier);
  return {exp_earlier * inverse, exp_later * inverse};
}

// Delta log(pi) - pi. The logarithm is taken only `with_value`.
template <class T>
TORCHIC_INLINE PairJet<T> selection_term(T exp_later, T exp_earlier, T delta, bool with_value) {
  const Shares<T> shares = shares_of(exp_later, exp_earlier);
  const T pi = shares.earlier;
  const T one_minus_pi = shares.later;
  const T residual = where(delta > 0.0, one_minus_pi, -pi);  // Delta - pi
  const T value = with_value ? delta * log(pi) - pi : T{};
  const T first = one_minus_pi * residual;
  const T second = -pi * one_minus_pi * (one_minus_pi + residual);
  return of_difference(value, first, second);
}

// -(1 - p)^2.
template <class T>
TORCHIC_INLINE PairJet<T> unbounded_term(T exp_later, T exp_earlier) {
  const Shares<T> shares = shares_of(exp_later, exp_earlier);
  const T p = shares.earlier;
  const T one_minus_p = shares.later;
  const T first = 2.0 * p * one_minus_p * one_minus_p;
  const T value = -one_minus_p * one_minus_p;
  return of_difference(value, first, first * (1.0 - 3.0 * p));
}

// -((1 - p c)^2 + (1 - p)^2 c^2) / 2.
template <class T>
TORCHIC_INLINE PairJet<T> bounded_term(T exp_later, T exp_earlier) {
  const Shares<T> shares = shares_of(exp_later, exp_earlier);
  const T variance = shares.earlier * shares.later;
  const T skewness = variance * (shares.later - shares.earlier);
  const PairJet<T> p = of_difference(shares.earlier, variance, skewness);

  // c is the chance that one of the two fails in time.
  const T hazard_i = at_most(exp_later, 1e3);
  const T hazard_j = at_most(exp_earlier, 1e3);
  PairJet<T> log_both_survive = PairJet<T>::constant(-hazard_i - hazard_j);
  log_both_survive.set_first(0, -hazard_i);
  log_both_survive.set_first(1, -hazard_j);
  log_both_survive.set_second(0, 0, -hazard_i);
  log_both_survive.set_second(1, 1, -hazard_j);
  const PairJet<T> c = -exp(log_both_survive) + 1.0;

  const PairJet<T> j_fails_first = p * c;
  const PairJet<T> i_fails_first = c - j_fails_first;
  const PairJet<T> miss = j_fails_first + -1.0;
  return (miss * miss + i_fails_first * i_fails_first) * -0.5;
}

// One row, or one in each lane.
template <class T>
struct PairMember {
  T left;
  T right;
  T odds;  // in its role
  T risk;
};

template <class T>
struct PairValues {
  PairJet<T> f;
  T candidate;  // 1 or 0; under kSelection only
  T delta;
};

template <PairObjective kObjective, class T>
TORCHIC_INLINE PairValues<T> evaluate_pair(const PairMember<T>& i, const PairMember<T>& j,
                                           bool odds_weighted, bool with_value) {
  PairValues<T> pair{};
  pair.delta = where(j.right < i.left, 1.0, 0.0);
  if constexpr (kObjective == PairObjective::kSelection) {
    const T tie_counts = where((j.left == i.left) & (i.right < kInf), 1.0, 0.0);
    const T j_starts_first = where(j.left < i.left, 1.0, tie_counts);
    pair.candidate = where(j.right < i.right, j_starts_first, 0.0);
    pair.f = selection_term(i.odds, j.odds, pair.delta, with_value) * pair.candidate;
  } else {
    const T odds_against = i.odds / j.odds;  // (1 - pi) / pi
    const T inverse_probability = odds_weighted ? odds_against : odds_against + 1.0;
    if constexpr (kObjective == PairObjective::kUnbounded) {
      pair.f = unbounded_term(i.risk, j.risk);
    } else {
      pair.f = bounded_term(i.risk, j.risk);
    }
    pair.f = pair.f * (pair.delta * inverse_probability);
  }
  return pair;
}

// A padded range that holds all of a row's partners: a prefix of the rows, or a suffix.
struct Partners {
  int64_t begin;
  int64_t end;
};

Partners find_partners(const PairRows& rows, const PairQuery& query, int64_t row) {
  const double* rights = rows.right;
  if (query.as_later) {
    const bool ordered_only = query.objective != PairObjective::kSelection;
    const double bound = ordered_only ? rows.left[row] : rows.right[row];
    const int64_t n_earlier = std::lower_bound(rights, rights + rows.size, bound) - rights;
    return {0, padded(n_earlier)};
  }
  const int64_t first_later = std::upper_bound(rights, rights + rows.size, rights[row]) - rights;
  return {first_later / kMaxLanes * kMaxLanes, rows.size};
}

// The terms before kValue for a tile of partners: those that are summed against every column.
using PartnerTile = double[kValue][kTile];

void add_column_products(const PairRows& rows, const PartnerTile& terms, int64_t begin,
                         int64_t count, double* sums) {
  dispatch([&](auto lanes) TORCHIC_LAMBDA {
    using T = typename decltype(lanes)::type;
    for (int64_t term = 0; term < kValue; ++term) {
      double* term_sums = sums + term * rows.n_columns;
      add_dots<T>(terms[term], rows.columns + begin, rows.n_columns, rows.size, count, term_sums);
    }
  });
}

// Adds to one row's sums [kPairTerms, n_columns].
template <class T, PairObjective kObjective, bool kAsLater>
TORCHIC_INLINE void sum_over_partners(const PairRows rows, const PairQuery query, int64_t row,
                                      double* sums) {
  constexpr int kOwnScore = kAsLater ? 0 : 1;
  constexpr int kPartnerScore = 1 - kOwnScore;
  const double* own_odds = kAsLater ? rows.later_odds : rows.earlier_odds;
  const double* partner_odds = kAsLater ? rows.earlier_odds : rows.later_odds;
  PairMember<T> own;
  own.left = splat<T>(rows.left[row]);
  own.right = splat<T>(rows.right[row]);
  own.odds = splat<T>(own_odds[row]);
  own.risk = splat<T>(rows.risk[row]);

  const Partners partners = find_partners(rows, query, row);
  PartnerTile tile;
  T value{};
  T own_twice{};
  T candidates{};
  T ordered{};
  for (int64_t begin = partners.begin; begin < partners.end; begin += kTile) {
    const int64_t count = std::min(kTile, partners.end - begin);
    for (int64_t k = 0; k < count; k += kLanes<T>) {
      PairMember<T> partner;
      partner.left = load<T>(rows.left + begin + k);
      partner.right = load<T>(rows.right + begin + k);
      partner.odds = load<T>(partner_odds + begin + k);
      partner.risk = load<T>(rows.risk + begin + k);
      const T weight = load<T>(rows.columns + begin + k);

      PairValues<T> pair;
      if constexpr (kAsLater) {
        pair = evaluate_pair<kObjective>(own, partner, query.odds_weighted, true);
      } else {
        pair = evaluate_pair<kObjective>(partner, own, query.odds_weighted, false);
      }
      store(tile[kOwn] + k, pair.f.first(kOwnScore));
      store(tile[kOther] + k, pair.f.first(kPartnerScore));
      store(tile[kMixed] + k, pair.f.second(kOwnScore, kPartnerScore));
      value += weight * pair.f.value();
      own_twice += weight * pair.f.second(kOwnScore, kOwnScore);
      if constexpr (kObjective == PairObjective::kSelection) {
        candidates += weight * pair.candidate;
        ordered += weight * pair.delta;
      }
    }
    add_column_products(rows, tile, begin, count, sums);
  }
  sums[kValue * rows.n_columns] = total(value);
  sums[kOwnTwice * rows.n_columns] = total(own_twice);
  sums[kCount * rows.n_columns] = total(candidates);
  sums[kOrdered * rows.n_columns] = total(ordered);
}

template <PairObjective kObjective>
void sum_row(const PairRows& rows, const PairQuery& query, int64_t row, double* sums) {
  dispatch([&](auto lanes) TORCHIC_LAMBDA {
    using T = typename decltype(lanes)::type;
    if (query.as_later) {
      sum_over_partners<T, kObjective, true>(rows, query, row, sums);
    } else {
      sum_over_partners<T, kObjective, false>(rows, query, row, sums);
    }
  });
}

using RowKernel = decltype(&sum_row<PairObjective::kSelection>);

RowKernel choose_row_kernel(PairObjective objective) {
  if (objective == PairObjective::kSelection) return &sum_row<PairObjective::kSelection>;
  if (objective == PairObjective::kUnbounded) return &sum_row<PairObjective::kUnbounded>;
  return &sum_row<PairObjective::kBounded>;
}

}  // namespace

void pair_sums(const PairRows& rows, const PairQuery& query, double* sums) {
  constexpr int64_t kPairsPerTask = 1 << 15;
  const RowKernel kernel = choose_row_kernel(query.objective);
  const int64_t sums_per_row = kPairTerms * rows.n_columns;
  const int64_t rows_per_task = kPairsPerTask / std::max<int64_t>(1, rows.size);
  const Partition split(query.end - query.begin, std::max<int64_t>(1, rows_per_task));
  split.for_each([&](int64_t, int64_t begin, int64_t end) {
    std::fill(sums + begin * sums_per_row, sums + end * sums_per_row, 0.0);
    for (int64_t i = begin; i < end; ++i) {
      kernel(rows, query, query.begin + i, sums + i * sums_per_row);
    }
  });
}

}  // namespace torchic
