// Threads. Work is cut into tasks by its size alone and partial results are added in task order,
// so no result depends on the number of threads.
#pragma once

#include <algorithm>
#include <cstdint>

namespace torchic {

// A reference to something callable as task(k). Unlike a std::function it allocates nothing, and
// costs the compiler next to nothing.
class TaskRef {
 public:
  template <class F>
  explicit TaskRef(const F* task) : task_(task), call_(&call<F>) {}

  void operator()(int64_t k) const { call_(task_, k); }

 private:
  template <class F>
  static void call(const void* task, int64_t k) {
    (*static_cast<const F*>(task))(k);
  }

  const void* task_;
  void (*call_)(const void*, int64_t);
};

// Runs task(0), ..., task(count - 1) on the host's thread pool; nested calls run serially.
// It throws between tasks after Ctrl-C or another task's exception. Defined by the binding.
void run_tasks(int64_t count, TaskRef task);

// The same for a lambda; a lone task runs at once on this thread.
template <class F>
void for_each_task(int64_t count, const F& task) {
  if (count == 1) {
    task(0);
  } else if (count > 1) {
    run_tasks(count, TaskRef(&task));
  }
}

// [0, size) cut into nearly equal parts of at least `grain` elements.
class Partition {
 public:
  static constexpr int64_t kMaxParts = 32;

  Partition(int64_t size, int64_t grain)
      : size_(size), parts_(std::clamp<int64_t>(size / grain, 1, kMaxParts)) {}

  int64_t parts() const { return parts_; }
  int64_t begin(int64_t part) const { return size_ * part / parts_; }

  // Calls body(part, begin, end) for every part, in parallel.
  template <class F>
  void for_each(const F& body) const {
    for_each_task(parts_, [&](int64_t part) { body(part, begin(part), begin(part + 1)); });
  }

 private:
  int64_t size_;
  int64_t parts_;
};

// The least number of elements that is worth a task: where each is only moved or counted, and where
// each takes some arithmetic.
constexpr int64_t kMovingGrain = 1 << 14;
constexpr int64_t kComputingGrain = 1 << 12;

}  // namespace torchic
