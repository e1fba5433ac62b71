// The extension module, and its control of signals and vectors. Importing it registers
// torch.ops.torchic.
#include <Python.h>

#include <atomic>
#include <chrono>
#include <stdexcept>
#include <string>

#include "../base/matmul.h"
#include "../base/simd.h"
#include "signals.h"
#include "tensors.h"

namespace torchic {
namespace {

using Clock = std::chrono::steady_clock;
constexpr auto kPollInterval = std::chrono::milliseconds(100);

std::atomic<unsigned long> main_thread{0};

// Only the main thread touches these.
Clock::time_point last_poll;
struct Interruption {
  PyObject* type;
  PyObject* value;
  PyObject* traceback;
} interruption;

PyObject* set_main_thread(PyObject*, PyObject* identity) {
  main_thread = PyLong_AsUnsignedLong(identity);
  if (PyErr_Occurred()) return nullptr;
  Py_RETURN_NONE;
}

PyObject* raise_interruption(PyObject*, PyObject*) {
  if (PyThread_get_thread_ident() != main_thread || !interruption.type) Py_RETURN_NONE;
  PyErr_Restore(interruption.type, interruption.value, interruption.traceback);
  interruption = {};
  return nullptr;
}

bool allow_vectors(bool allowed) {
  vectors_allowed = allowed;
  return uses_vectors();
}

std::string vector_instructions_op() { return vector_instructions(); }

MatrixView read_matrix(const Tensor& tensor, const char* name) {
  const bool valid = tensor.is_cpu() && tensor.scalar_type() == kType<double> && tensor.dim() == 2;
  require(valid, name, "must be a float64 matrix on the CPU");
  MatrixView matrix;
  matrix.data = static_cast<const double*>(tensor.const_data_ptr());
  matrix.rows = tensor.size(0);
  matrix.columns = tensor.size(1);
  matrix.row_stride = tensor.stride(0);
  matrix.column_stride = tensor.stride(1);
  return matrix;
}

Tensor matmul_op(const Tensor& left, const Tensor& right) {
  const MatrixView a = read_matrix(left, "left");
  const MatrixView b = read_matrix(right, "right");
  require(a.columns == b.rows, "right", "has the wrong shape");
  const Output<double> product({a.rows, b.columns});
  matmul(a, b, product.data);
  return product.tensor;
}

}  // namespace

void poll_signals() {
  if (PyThread_get_thread_ident() != main_thread) return;
  if (Clock::now() - last_poll < kPollInterval) return;
  last_poll = Clock::now();
  const PyGILState_STATE state = PyGILState_Ensure();
  const bool raised = PyErr_CheckSignals() != 0;
  if (raised) PyErr_Fetch(&interruption.type, &interruption.value, &interruption.traceback);
  PyGILState_Release(state);
  if (raised) throw std::runtime_error("torchic: interrupted by a signal");
}

STABLE_TORCH_LIBRARY(torchic, m) {
  m.def("allow_vectors(bool allowed) -> bool");
  m.def("vector_instructions() -> str");
  m.def("matmul(Tensor left, Tensor right) -> Tensor");
}

STABLE_TORCH_LIBRARY_IMPL(torchic, CPU, m) { m.impl("matmul", TORCH_BOX(&matmul_op)); }

STABLE_TORCH_LIBRARY_IMPL(torchic, CompositeExplicitAutograd, m) {
  m.impl("allow_vectors", TORCH_BOX(&allow_vectors));
  m.impl("vector_instructions", TORCH_BOX(&vector_instructions_op));
}

}  // namespace torchic

PyMODINIT_FUNC PyInit__C() {
  static PyMethodDef functions[] = {
      {"set_main_thread", torchic::set_main_thread, METH_O,
       "Name the thread on which kernels run signal handlers."},
      {"raise_interruption", torchic::raise_interruption, METH_NOARGS,
       "Raise what a signal handler raised during the last kernel, if anything."},
      {nullptr, nullptr, 0, nullptr}};
  static PyModuleDef module = {
      PyModuleDef_HEAD_INIT, "_C", nullptr, -1, functions, nullptr, nullptr, nullptr, nullptr};
  return PyModule_Create(&module);
}
