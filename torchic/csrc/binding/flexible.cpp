// The operator for a pass over the rows of flexible parametric fits.
#include <algorithm>
#include <tuple>

#include "../base/parallel.h"
#include "../flexible/likelihood.h"
#include "batch.h"
#include "tensors.h"

namespace torchic {
namespace {

// For each fit: the log-likelihood, its gradient and its Hessian. `n_cure` is -1 without a cure.
std::tuple<Tensor, Tensor, Tensor> expand_flexible_op(
    int64_t kind_code, const Tensor& log_times, const Tensor& x, const Tensor& centre,
    const MaybeTensor& offset, const MaybeTensor& weights, int64_t link_code, int64_t scale_code,
    int64_t n_ancillary, int64_t n_cure, const MaybeTensor& knots, const MaybeTensor& cubics,
    const Tensor& parameters) {
  const CovariateBatch batch(x, centre, offset, weights);
  require(0 <= n_ancillary && n_ancillary <= batch.p, "n_ancillary", "is out of range");
  require(-1 <= n_cure && n_cure <= batch.p - n_ancillary, "n_cure", "is out of range");
  require(knots.has_value() == cubics.has_value(), "cubics", "must come with the knots");

  FlexibleForm form;
  form.link = read_option(link_code, Link::kHazards, Link::kTime, "link");
  form.scale = read_option(scale_code, Link::kHazards, Link::kOdds, "scale");
  form.has_cure = n_cure >= 0;
  form.n_cure = std::max<int64_t>(n_cure, 0);
  form.n_ancillary = n_ancillary;
  form.n_eta = batch.p - form.n_ancillary - form.n_cure;
  form.n_knots = knots ? extent(*knots, 0, "knots") : 0;
  form.knots = read<double>(knots, {form.n_knots}, "knots");
  form.cubics = read<double>(cubics, {4, form.n_knots, form.n_knots + 1}, "cubics");

  const Censoring kind = read_option(kind_code, Censoring::kExact, Censoring::kInterval, "kind");
  const double* ends = read<double>(log_times, {2, batch.n}, "log_times");
  const int64_t size = form.n_parameters();
  const double* points = read<double>(parameters, {batch.size, size}, "parameters");

  const Output<double> value({batch.size});
  const Output<double> gradient({batch.size, size});
  const Output<double> hessian({batch.size, size, size});
  for_each_task(batch.size, [&](int64_t b) {
    const FlexibleRows rows{kind, {ends, ends + batch.n}, batch[b]};
    const FlexibleSums sums = expand_flexible(form, rows, points + b * size);
    value.data[b] = sums.value;
    std::copy(sums.gradient.begin(), sums.gradient.end(), gradient.data + b * size);
    std::copy(sums.hessian.begin(), sums.hessian.end(), hessian.data + b * size * size);
  });
  return {value.tensor, gradient.tensor, hessian.tensor};
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(torchic, m) {
  m.def(
      "expand_flexible(int kind, Tensor log_times, Tensor x, Tensor centre, Tensor? offset, "
      "Tensor? weights, int link, int scale, int n_ancillary, int n_cure, Tensor? knots, "
      "Tensor? cubics, Tensor parameters) -> (Tensor, Tensor, Tensor)");
}

STABLE_TORCH_LIBRARY_IMPL(torchic, CPU, m) {
  m.impl("expand_flexible", TORCH_BOX(&expand_flexible_op));
}

}  // namespace torchic
