// The operator for parametric fits.
#include "../parallel.h"
#include "../parametric_fit.h"
#include "tensors.h"

namespace torchic {
namespace {

// Without `iterate`, gives the log-likelihood and its derivatives at `start`.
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
  const int64_t n = batch.n, p = batch.p, k = parameter_count(family), count = n_strata * k + p;
  const Times times{read<double>(left, {n}, "left"),
                    read<double>(right, {n}, "right"),
                    read<double>(entry, {n}, "entry"),
                    read_indices(strata, n, n_strata, "strata"),
                    n_strata,
                    narrow};
  const double* starts = read<double>(start, {batch.size, count}, "start");

  const Output<double> parameters({batch.size, count}), gradient({batch.size, count});
  const Output<double> blocks({batch.size, n_strata, k, k}), cross({batch.size, n_strata, k, p});
  const Output<double> corner({batch.size, p, p});
  const OutcomeTable outcomes(batch.size);
  std::copy_n(starts, batch.size * count, parameters.data);
  for_each_task(batch.size, [&](int64_t b) {
    const ParametricRows rows(times, batch[b]);
    ArrowModel model;
    double* own = parameters.data + b * count;
    if (iterate) {
      outcomes.set(b, fit_parametric(rows, family, link, own, model));
    } else {
      expand_parametric(rows, family, link, own, model);
      outcomes.set(b, {model.value});
    }
    const auto put = [b](const std::vector<double>& values, const Output<double>& output) {
      std::copy(values.begin(), values.end(), output.data + b * values.size());
    };
    put(model.gradient, gradient);
    put(model.blocks, blocks);
    put(model.cross, cross);
    put(model.corner, corner);
  });
  return {parameters.tensor, gradient.tensor, blocks.tensor,
          cross.tensor,      corner.tensor,   outcomes.tensor};
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(torchic, m) {
  m.def(
      "fit_parametric(Tensor left, Tensor right, Tensor? entry, Tensor? strata, int n_strata, "
      "Tensor x, Tensor centre, Tensor? offset, Tensor? weights, int family, int link, "
      "float narrow, Tensor start, bool iterate) "
      "-> (Tensor, Tensor, Tensor, Tensor, Tensor, Tensor)");
}

STABLE_TORCH_LIBRARY_IMPL(torchic, CPU, m) {
  m.impl("fit_parametric", TORCH_BOX(&fit_parametric_op));
}

}  // namespace torchic
