// The extension module, and its control of threads and vectors. Importing it registers
// torch.ops.torchic.
#include <Python.h>

#include <atomic>

#include "../matmul.h"
#include "../parallel.h"
#include "tensors.h"

namespace torchic {

void run_tasks(int64_t count, const std::function<void(int64_t)>& task) {
  std::atomic<int64_t> next{0};  // tasks differ in cost, so threads take them as they come
  torch::stable::parallel_for(0, count, 1, [&](int64_t, int64_t) {
    for (int64_t k; (k = next.fetch_add(1, std::memory_order_relaxed)) < count;) task(k);
  });
}

namespace {

bool allow_vectors(bool allowed) {
  vectors_allowed = allowed;
  return uses_vectors();
}

MatrixView read_matrix(const Tensor& tensor, const char* name) {
  require(tensor.is_cpu() && tensor.scalar_type() == kType<double> && tensor.dim() == 2, name,
          "must be a float64 matrix on the CPU");
  return {static_cast<const double*>(tensor.const_data_ptr()), tensor.size(0), tensor.size(1),
          tensor.stride(0), tensor.stride(1)};
}

Tensor matmul_op(const Tensor& left, const Tensor& right) {
  const MatrixView a = read_matrix(left, "left"), b = read_matrix(right, "right");
  require(a.columns == b.rows, "right", "has the wrong shape");
  const Output<double> product({a.rows, b.columns});
  matmul(a, b, product.data);
  return product.tensor;
}

}  // namespace

STABLE_TORCH_LIBRARY(torchic, m) {
  m.def("allow_vectors(bool allowed) -> bool");
  m.def("matmul(Tensor left, Tensor right) -> Tensor");
}

STABLE_TORCH_LIBRARY_IMPL(torchic, CPU, m) { m.impl("matmul", TORCH_BOX(&matmul_op)); }

STABLE_TORCH_LIBRARY_IMPL(torchic, CompositeExplicitAutograd, m) {
  m.impl("allow_vectors", TORCH_BOX(&allow_vectors));
}

}  // namespace torchic

PyMODINIT_FUNC PyInit__C() {
  static PyModuleDef module = {
      PyModuleDef_HEAD_INIT, "_C", nullptr, -1, nullptr, nullptr, nullptr, nullptr, nullptr};
  return PyModule_Create(&module);
}
