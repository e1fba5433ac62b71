// Operators on pairs of rows: Heller's sums, and the counts behind the concordance index.
#include "../pairs.h"

#include "../dominance.h"
#include "tensors.h"

namespace torchic {
namespace {

// `table` holds left, right, later_odds, earlier_odds and risk, one to a row.
Tensor pair_sums_op(const Tensor& table, const Tensor& columns, int64_t objective, bool as_later,
                    bool odds_weighted, int64_t begin, int64_t end) {
  const int64_t n = extent(table, 1, "table"), width = extent(columns, 0, "columns");
  require(n == padded(n), "table", "must be padded to a multiple of four");
  require(width >= 1, "columns", "must hold the weights");
  require(0 <= begin && begin <= end && end <= n, "begin", "and end are out of range");
  const double* t = read<double>(table, {5, n}, "table");
  const PairRows rows{
      n,         width,     t,         t + n,
      t + 2 * n, t + 3 * n, t + 4 * n, read<double>(columns, {width, n}, "columns")};
  require_all(
      n - 1, [&](int64_t i) { return rows.right[i] <= rows.right[i + 1]; }, "right",
      "must be sorted");
  const auto kind =
      read_option(objective, PairObjective::kSelection, PairObjective::kBounded, "objective");
  const Output<double> sums({end - begin, kPairTerms, width});
  pair_sums(rows, {kind, as_later, odds_weighted, begin, end}, sums.data);
  return sums.tensor;
}

Tensor dominance_sums_op(const Tensor& rank, const Tensor& weights, const Tensor& prefix,
                         const Tensor& query) {
  const int64_t n = extent(rank, 0, "rank");
  const int64_t* prefixes = read_indices(prefix, n, n + 1, "prefix");
  require(std::is_sorted(prefixes, prefixes + n), "prefix", "must be sorted");
  const Output<double> sums({n, 2});
  dominance_sums(read_indices(rank, n, n, "rank"), read<double>(weights, {n}, "weights"), prefixes,
                 read_indices(query, n, n, "query"), n, sums.data);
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
