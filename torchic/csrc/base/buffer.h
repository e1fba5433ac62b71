// A std::vector that leaves new elements uninitialised and asks for huge pages when large: at a
// million rows, zeroing and page faults otherwise cost as much as the arithmetic.
#pragma once

#include <cstddef>
#include <cstdint>
#include <new>
#include <vector>

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace torchic {

// How many rows ahead a loop asks for memory that it reads out of order.
constexpr int64_t kAhead = 16;

inline void prefer_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr uintptr_t kPage = 4096;
  if (bytes >= (size_t{4} << 20)) {
    const uintptr_t skip = kPage - reinterpret_cast<uintptr_t>(data) % kPage;
    madvise(static_cast<char*>(data) + skip, bytes - skip, MADV_HUGEPAGE);
  }
#endif
}

template <class T>
struct RawAllocator {
  using value_type = T;

  RawAllocator() = default;
  template <class U>
  RawAllocator(const RawAllocator<U>&) {}

  T* allocate(size_t count) {
    void* data = ::operator new(count * sizeof(T));
    prefer_huge_pages(data, count * sizeof(T));
    return static_cast<T*>(data);
  }
  void deallocate(T* data, size_t) { ::operator delete(data); }

  template <class U>
  void construct(U* at) {
    ::new (static_cast<void*>(at)) U;
  }
  friend bool operator==(RawAllocator, RawAllocator) { return true; }
  friend bool operator!=(RawAllocator, RawAllocator) { return false; }
};

template <class T>
using Buffer = std::vector<T, RawAllocator<T>>;

}  // namespace torchic
