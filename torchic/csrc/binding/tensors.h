// Checked access to tensors. The kernels trust what passes here.
#pragma once

#include <torch/csrc/stable/library.h>
#include <torch/csrc/stable/ops.h>
#include <torch/csrc/stable/tensor.h>

#include <algorithm>
#include <initializer_list>
#include <new>
#include <optional>
#include <stdexcept>
#include <string>
#include <vector>

#include "../buffer.h"
#include "../design.h"
#include "../outcome.h"

namespace torchic {

using torch::stable::Tensor;
using MaybeTensor = std::optional<Tensor>;

// Kernels index rows with 32 bits, and may hold two entries for a row.
constexpr int64_t kMaxRows = 500'000'000;

inline void require(bool condition, const char* name, const char* rule) {
  if (!condition) throw std::runtime_error(std::string("torchic: ") + name + " " + rule);
}

template <class T>
constexpr auto kType = std::is_same_v<T, double> ? torch::headeronly::ScalarType::Double
                                                 : torch::headeronly::ScalarType::Long;

inline int64_t extent(const Tensor& tensor, int64_t axis, const char* name) {
  require(axis < tensor.dim(), name, "has too few dimensions");
  require(tensor.size(axis) <= kMaxRows, name, "is too large");
  return tensor.size(axis);
}

template <class T>
const T* read(const Tensor& tensor, std::initializer_list<int64_t> shape, const char* name) {
  require(tensor.is_cpu() && tensor.is_contiguous(), name, "must be contiguous and on the CPU");
  require(tensor.scalar_type() == kType<T>, name,
          std::is_same_v<T, double> ? "must be float64" : "must be int64");
  const auto sizes = tensor.sizes();
  require(std::equal(sizes.begin(), sizes.end(), shape.begin(), shape.end()), name,
          "has the wrong shape");
  return static_cast<const T*>(tensor.const_data_ptr());
}

template <class T>
const T* read(const MaybeTensor& tensor, std::initializer_list<int64_t> shape, const char* name) {
  return tensor ? read<T>(*tensor, shape, name) : nullptr;
}

template <class F>
void require_all(int64_t size, F holds, const char* name, const char* rule) {
  bool all = true;
  for (int64_t i = 0; i < size; ++i) all &= holds(i);
  require(all, name, rule);
}

// Indices in [0, limit), or null.
template <class Source>
const int64_t* read_indices(const Source& tensor, int64_t size, int64_t limit, const char* name) {
  const int64_t* index = read<int64_t>(tensor, {size}, name);
  require_all(
      index ? size : 0, [=](int64_t i) { return (0 <= index[i]) & (index[i] < limit); }, name,
      "is out of range");
  return index;
}

template <class E>
E read_option(int64_t code, E first, E last, const char* name) {
  require(static_cast<int64_t>(first) <= code && code <= static_cast<int64_t>(last), name,
          "is unknown");
  return static_cast<E>(code);
}

// The stable ABI gives no reason for a failure; with a checked shape, it can only be memory.
template <class T>
Tensor allocate(const std::vector<int64_t>& shape) {
  const torch::stable::Device cpu(torch::headeronly::DeviceType::CPU);
  try {
    return torch::stable::empty(shape, kType<T>, std::nullopt, cpu);
  } catch (const std::runtime_error&) {
    throw std::bad_alloc();
  }
}

template <class T>
struct Output {
  explicit Output(std::vector<int64_t> shape)
      : tensor(allocate<T>(shape)), data(static_cast<T*>(tensor.mutable_data_ptr())) {
    prefer_huge_pages(data, tensor.numel() * sizeof(T));
  }

  Tensor tensor;
  T* data;
};

template <class T>
Tensor to_tensor(const Buffer<T>& values) {
  const Output<T> output({static_cast<int64_t>(values.size())});
  std::copy(values.begin(), values.end(), output.data);
  return output.tensor;
}

// The covariates of a batch of fits: x [n, p], centre [B, p], offset [n] and weights [B, n].
class CovariateBatch {
 public:
  CovariateBatch(const Tensor& x, const Tensor& centre, const MaybeTensor& offset,
                 const MaybeTensor& weights)
      : size(extent(centre, 0, "centre")),
        n(extent(x, 0, "x")),
        p(extent(x, 1, "x")),
        first_{n,
               p,
               read<double>(x, {n, p}, "x"),
               read<double>(centre, {size, p}, "centre"),
               read<double>(offset, {n}, "offset"),
               read<double>(weights, {size, n}, "weights")} {
    const double* w = first_.weights;
    require_all(
        w ? size * n : 0, [=](int64_t i) { return (w[i] >= 0) & (w[i] < kInf); }, "weights",
        "must be finite and non-negative");
  }

  Covariates operator[](int64_t b) const {
    Covariates own = first_;
    own.centre += b * p;
    if (own.weights) own.weights += b * n;
    return own;
  }

  const int64_t size, n, p;

 private:
  Covariates first_;
};

// One row for each fit: log-likelihood, gap, iterations, status.
struct OutcomeTable : Output<double> {
  explicit OutcomeTable(int64_t size) : Output({size, 4}) {}

  void set(int64_t b, const Outcome& outcome) const {
    const double row[] = {outcome.log_likelihood, outcome.gap,
                          static_cast<double>(outcome.iterations),
                          static_cast<double>(outcome.status)};
    std::copy_n(row, 4, data + 4 * b);
  }
};

}  // namespace torchic
