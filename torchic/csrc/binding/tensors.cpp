#include "tensors.h"

#include <new>
#include <stdexcept>
#include <string>

namespace torchic {

void refuse(const char* name, const char* rule) {
  throw std::runtime_error(std::string("torchic: ") + name + " " + rule);
}

int64_t extent(const Tensor& tensor, int64_t axis, const char* name) {
  require(axis < tensor.dim(), name, "has too few dimensions");
  const int64_t length = tensor.size(axis);
  require(length <= kMaxRows, name, "is too large");
  return length;
}

const void* checked_data(const Tensor& tensor, ScalarType type, Shape shape, const char* name) {
  require(tensor.is_cpu() && tensor.is_contiguous(), name, "must be contiguous and on the CPU");
  const char* type_rule = type == ScalarType::Double ? "must be float64" : "must be int64";
  require(tensor.scalar_type() == type, name, type_rule);
  const auto sizes = tensor.sizes();
  const bool has_shape = std::equal(sizes.begin(), sizes.end(), shape.begin(), shape.end());
  require(has_shape, name, "has the wrong shape");
  return tensor.const_data_ptr();
}

// The stable ABI gives no reason for a failure; with a checked shape, it can only be memory.
Tensor allocate(ScalarType type, Shape shape) {
  const torch::stable::Device cpu(torch::headeronly::DeviceType::CPU);
  try {
    return torch::stable::empty(shape, type, std::nullopt, cpu);
  } catch (const std::runtime_error&) {
    throw std::bad_alloc();
  }
}

}  // namespace torchic
