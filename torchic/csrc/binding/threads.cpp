// Tasks on torch's thread pool.
#include <atomic>
#include <exception>
#include <utility>

#include "../base/parallel.h"
#include "signals.h"
#include "tensors.h"

namespace torchic {
namespace {

// The first exception of any task in one call from Python. torch's parallel_for would report it as
// "API call failed", and only after the other threads had run every remaining task.
struct Failure {
  std::atomic<bool> happened{false};
  std::exception_ptr cause;
};

// Unwinds a task after another one's failure.
struct Abandoned {};

// That of the task which this thread is running, if any.
thread_local Failure* enclosing = nullptr;

void run_task(TaskRef task, int64_t k, Failure& failure) {
  Failure* const before = std::exchange(enclosing, &failure);
  try {
    poll_signals();
    task(k);
  } catch (...) {
    if (!failure.happened.exchange(true)) failure.cause = std::current_exception();
  }
  enclosing = before;
}

void run_nested(int64_t count, TaskRef task) {
  for (int64_t k = 0; k < count; ++k) {
    if (enclosing->happened) throw Abandoned();
    poll_signals();
    task(k);
  }
}

}  // namespace

void run_tasks(int64_t count, TaskRef task) {
  if (enclosing) return run_nested(count, task);
  Failure failure;
  std::atomic<int64_t> next{0};  // tasks differ in cost, so threads take them as they come
  torch::stable::parallel_for(0, count, 1, [&](int64_t, int64_t) {
    for (int64_t k = next++; k < count && !failure.happened; k = next++) run_task(task, k, failure);
  });
  if (failure.cause) std::rethrow_exception(failure.cause);
}

}  // namespace torchic
