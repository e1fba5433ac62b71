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

// Every array has a padded size; the rows are in order of their right ends.
struct PairRows {
  int64_t size, n_columns;
  const double *left, *right;
  const double *later_odds, *earlier_odds;  // exp(selection score) in each role
  const double* risk;                       // exp(risk score)
  const double* columns;                    // [n_columns, size]; the first holds the weights
};

struct PairQuery {
  PairObjective objective;
  bool as_later;       // the role of the row that a sum belongs to
  bool odds_weighted;  // (1 - pi) / pi in place of 1 / pi: minus its derivative in logit(pi)
  int64_t begin, end;
};

// Derivatives are in the row's own score and in its partner's.
enum PairTerm : int64_t { kOwn, kOther, kMixed, kValue, kOwnTwice, kCount, kOrdered, kPairTerms };

// sums[row - begin, term, column] = the sum over partners of the term times the partner's column.
// From kValue on, only the first column is filled.
void pair_sums(const PairRows& rows, const PairQuery& query, double* sums);

}  // namespace torchic
