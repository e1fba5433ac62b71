// The operators for parametric families.
#include <algorithm>
#include <tuple>
#include <vector>

#include "../base/parallel.h"
#include "../parametric/fit.h"
#include "../parametric/gamma_terms.h"
#include "batch.h"
#include "tensors.h"

namespace torchic {
namespace {

// Writes the values of fit b into their place in a batch.
void write_fit(const std::vector<double>& values, int64_t b, const Output<double>& batch) {
  std::copy(values.begin(), values.end(), batch.data + b * values.size());
}

// For each fit: the parameters, the gradient, the three blocks of the negative Hessian, and the
// outcome. Without `iterate`, they are those at `start`.
std::tuple<Tensor, Tensor, Tensor, Tensor, Tensor, Tensor> fit_parametric_op(
    const Tensor& left, const Tensor& right, const MaybeTensor& entry, const MaybeTensor& strata,
    int64_t n_strata, const Tensor& x, const Tensor& centre, const MaybeTensor& offset,
    const MaybeTensor& weights, int64_t family_code, int64_t link_code, double narrow,
    const Tensor& start, bool iterate) {
  const CovariateBatch batch(x, centre, offset, weights);
  const Family family =
      read_option(family_code, Family::kExponential, Family::kGeneralizedGamma, "family");
  const Link link = read_option(link_code, Link::kHazards, Link::kTime, "link");
  require(1 <= n_strata && n_strata <= kMaxRows, "n_strata", "is out of range");
  const int64_t n = batch.n;
  const int64_t p = batch.p;
  const int64_t k = parameter_count(family);
  const int64_t n_parameters = n_strata * k + p;

  Times times;
  times.left = read<double>(left, {n}, "left");
  times.right = read<double>(right, {n}, "right");
  times.entry = read<double>(entry, {n}, "entry");
  times.strata = read_indices(strata, n, n_strata, "strata");
  times.n_strata = n_strata;
  times.narrow = narrow;
  const double* starts = read<double>(start, {batch.size, n_parameters}, "start");

  const Output<double> parameters({batch.size, n_parameters});
  const Output<double> gradient({batch.size, n_parameters});
  const Output<double> baseline_block({batch.size, n_strata, k, k});
  const Output<double> cross_block({batch.size, n_strata, k, p});
  const Output<double> coef_block({batch.size, p, p});
  const OutcomeTable outcomes(batch.size);
  std::copy_n(starts, batch.size * n_parameters, parameters.data);
  for_each_task(batch.size, [&](int64_t b) {
    const ParametricRows rows(times, batch[b]);
    double* own_parameters = parameters.data + b * n_parameters;
    Expansion expansion;
    Outcome outcome;
    if (iterate) {
      outcome = fit_parametric(rows, family, link, own_parameters, expansion);
    } else {
      expand_parametric(rows, family, link, own_parameters, expansion);
      outcome.log_likelihood = expansion.value;
    }
    outcomes.set(b, outcome);
    write_fit(expansion.gradient, b, gradient);
    write_fit(expansion.hessian.baseline, b, baseline_block);
    write_fit(expansion.hessian.cross, b, cross_block);
    write_fit(expansion.hessian.coef, b, coef_block);
  });
  return {parameters.tensor,  gradient.tensor,   baseline_block.tensor,
          cross_block.tensor, coef_block.tensor, outcomes.tensor};
}

Tensor gamma_terms_op(const Tensor& w, const Tensor& q) {
  const int64_t n = extent(w, 0, "w");
  const Output<double> terms({kGammaTerms, n});
  gamma_terms(read<double>(w, {n}, "w"), read<double>(q, {n}, "q"), n, terms.data);
  return terms.tensor;
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(torchic, m) {
  m.def(
      "fit_parametric(Tensor left, Tensor right, Tensor? entry, Tensor? strata, int n_strata, "
      "Tensor x, Tensor centre, Tensor? offset, Tensor? weights, int family, int link, "
      "float narrow, Tensor start, bool iterate) "
      "-> (Tensor, Tensor, Tensor, Tensor, Tensor, Tensor)");
  m.def("gamma_terms(Tensor w, Tensor q) -> Tensor");
}

STABLE_TORCH_LIBRARY_IMPL(torchic, CPU, m) {
  m.impl("fit_parametric", TORCH_BOX(&fit_parametric_op));
  m.impl("gamma_terms", TORCH_BOX(&gamma_terms_op));
}

}  // namespace torchic
