// Sums over pairs of rows for Heller's (2011) estimator, in O(n) memory.
//
// (i later, j earlier) is a candidate pair when R_j < R_i and L_j <= L_i, with L_j < L_i if i is
// right-censored. It is ordered, Delta = 1, when R_j < L_i. Each objective is a sum of terms
// f(s_i, s_j) in one score per row:
//
//   kSelection    Delta log(pi) - pi, whose gradient is equation (7)
//   kUnbounded    -(Delta / pi) (1 - p)^2, whose gradient is equation (8) as beta_2 grows
//   kBounded      -(Delta / pi) ((1 - p c)^2 + (1 - p)^2 c^2) / 2, whose gradient is equation (8)
//
// with pi and p the ratios exp(s_j) / (exp(s_i) + exp(s_j)) of the selection scores and of the risk
// scores, and c = 1 - exp(-exp(s_i) - exp(s_j)): log(beta_2) is the risk scores' intercept.
#pragma once

#include <cstdint>

namespace torchic {

enum class PairObjective : int64_t { kSelection, kUnbounded, kBounded };

// The rows are in order of their right ends, and `size` is padded.
struct PairRows {
  int64_t size;
  const double* left;          // [size]
  const double* right;         // [size]
  const double* later_odds;    // [size]: exp(selection score) in the role of i
  const double* earlier_odds;  // [size]: the same in the role of j
  const double* risk;          // [size]: exp(risk score)
  int64_t n_columns;
  const double* columns;  // [n_columns, size]; the first holds the weights
};

// Which sums to take, for the rows [begin, end).
struct PairQuery {
  PairObjective objective;
  bool as_later;       // the role of the row that a sum belongs to
  bool odds_weighted;  // (1 - pi) / pi in place of 1 / pi: minus its derivative in logit(pi)
  int64_t begin;
  int64_t end;
};

// What is summed over a row's partners.
enum PairTerm : int64_t {
  kOwn,       // the derivative of f in the row's own score
  kOther,     // that in its partner's score
  kMixed,     // the second derivative in both
  kValue,     // f
  kOwnTwice,  // the second derivative in the row's own score
  kCount,     // 1 for a candidate pair, under kSelection
  kOrdered,   // Delta, under kSelection
  kPairTerms
};

// sums [end - begin, kPairTerms, n_columns] = the sum over each row's partners of the term times
// the partner's column. From kValue on, only the first column is filled.
void pair_sums(const PairRows& rows, const PairQuery& query, double* sums);

}  // namespace torchic
