// Operators on pairs of rows: Heller's sums, and the counts behind the concordance index.
#include <algorithm>

#include "../base/simd.h"
#include "../pairs/dominance.h"
#include "../pairs/heller.h"
#include "tensors.h"

namespace torchic {
namespace {

// table [5, n] holds left, right, later_odds, earlier_odds and risk.
PairRows read_pair_rows(const Tensor& table, const Tensor& columns) {
  const int64_t n = extent(table, 1, "table");
  const int64_t n_columns = extent(columns, 0, "columns");
  require(n == padded(n), "table", "must be padded to a multiple of four");
  require(n_columns >= 1, "columns", "must hold the weights");
  const double* fields = read<double>(table, {5, n}, "table");
  PairRows rows;
  rows.size = n;
  rows.left = fields;
  rows.right = fields + n;
  rows.later_odds = fields + 2 * n;
  rows.earlier_odds = fields + 3 * n;
  rows.risk = fields + 4 * n;
  rows.n_columns = n_columns;
  rows.columns = read<double>(columns, {n_columns, n}, "columns");
  const auto in_order = [&](int64_t i) { return rows.right[i] <= rows.right[i + 1]; };
  require_all(n - 1, in_order, "right", "must be sorted");
  return rows;
}

Tensor pair_sums_op(const Tensor& table, const Tensor& columns, int64_t objective_code,
                    bool as_later, bool odds_weighted, int64_t begin, int64_t end) {
  const PairRows rows = read_pair_rows(table, columns);
  require(0 <= begin && begin <= end && end <= rows.size, "begin", "and end are out of range");
  const PairObjective objective =
      read_option(objective_code, PairObjective::kSelection, PairObjective::kBounded, "objective");
  const Output<double> sums({end - begin, kPairTerms, rows.n_columns});
  pair_sums(rows, {objective, as_later, odds_weighted, begin, end}, sums.data);
  return sums.tensor;
}

Tensor dominance_sums_op(const Tensor& rank, const Tensor& weights, const Tensor& prefix,
                         const Tensor& query) {
  const int64_t n = extent(rank, 0, "rank");
  const int64_t* ranks = read_indices(rank, n, n, "rank");
  const double* row_weights = read<double>(weights, {n}, "weights");
  const int64_t* prefixes = read_indices(prefix, n, n + 1, "prefix");
  const int64_t* queries = read_indices(query, n, n, "query");
  require(std::is_sorted(prefixes, prefixes + n), "prefix", "must be sorted");
  const Output<double> sums({n, 2});
  dominance_sums(ranks, row_weights, prefixes, queries, n, sums.data);
  return sums.tensor;
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(torchic, m) {
  m.def(
      "pair_sums(Tensor table, Tensor columns, int objective, bool as_later, bool odds_weighted, "
      "int begin, int end) -> Tensor");
  m.def("dominance_sums(Tensor rank, Tensor weights, Tensor prefix, Tensor query) -> Tensor");
}

STABLE_TORCH_LIBRARY_IMPL(torchic, CPU, m) {
  m.impl("pair_sums", TORCH_BOX(&pair_sums_op));
  m.impl("dominance_sums", TORCH_BOX(&dominance_sums_op));
}

}  // namespace torchic
