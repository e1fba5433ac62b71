// Checked access to tensors. The kernels trust what passes here.
#pragma once

#include <torch/csrc/stable/library.h>
#include <torch/csrc/stable/ops.h>
#include <torch/csrc/stable/tensor.h>

#include <algorithm>
#include <initializer_list>
#include <optional>
#include <type_traits>

#include "../base/buffer.h"

namespace torchic {

using torch::stable::Tensor;
using MaybeTensor = std::optional<Tensor>;

// Kernels index rows with 32 bits, and may hold two entries for a row.
constexpr int64_t kMaxRows = 500'000'000;

// Throws "torchic: <name> <rule>".
[[noreturn]] void refuse(const char* name, const char* rule);

inline void require(bool condition, const char* name, const char* rule) {
  if (!condition) refuse(name, rule);
}

using torch::headeronly::ScalarType;
using Shape = std::initializer_list<int64_t>;

// Of double or int64_t.
template <class T>
constexpr ScalarType kType = std::is_same_v<T, double> ? ScalarType::Double : ScalarType::Long;

// The length of one axis.
int64_t extent(const Tensor& tensor, int64_t axis, const char* name);

// The data of a contiguous CPU tensor of this type and shape.
const void* checked_data(const Tensor& tensor, ScalarType type, Shape shape, const char* name);

template <class T>
const T* read(const Tensor& tensor, Shape shape, const char* name) {
  return static_cast<const T*>(checked_data(tensor, kType<T>, shape, name));
}

// Null for None.
template <class T>
const T* read(const MaybeTensor& tensor, Shape shape, const char* name) {
  return tensor ? read<T>(*tensor, shape, name) : nullptr;
}

// Requires holds(i) for every i in [0, size).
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
  const auto in_range = [=](int64_t i) { return (0 <= index[i]) & (index[i] < limit); };
  if (index) require_all(size, in_range, name, "is out of range");
  return index;
}

// The member of an enumeration with this code.
template <class E>
E read_option(int64_t code, E first, E last, const char* name) {
  const bool known = static_cast<int64_t>(first) <= code && code <= static_cast<int64_t>(last);
  require(known, name, "is unknown");
  return static_cast<E>(code);
}

// A contiguous CPU tensor, not yet filled.
Tensor allocate(ScalarType type, Shape shape);

// A new tensor, with the pointer through which a kernel fills it.
template <class T>
struct Output {
  explicit Output(Shape shape)
      : tensor(allocate(kType<T>, shape)), data(static_cast<T*>(tensor.mutable_data_ptr())) {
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

}  // namespace torchic
