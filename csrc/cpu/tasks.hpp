// Threads and memory for code that is built once per instruction set, and so must not share an
// inline function with the other builds.
#pragma once

#include <cstdint>

#include "se2cuda.h"

namespace se2cuda::cpu {

// Runs the tasks on a `Team`. Each member has its own uninitialised scratch of this many bytes.
void run_tasks(const se2cuda_cpu_context& context, int64_t tasks, double work,
               int64_t scratch_bytes,
               void (*body)(const void* closure, int64_t task, void* scratch), const void* closure);

// The same for body(task, scratch), with a scratch of `count` values.
template <class T, class Body>
static void for_each_task(const se2cuda_cpu_context& context, int64_t tasks, double work,
                          int64_t count, const Body& body) {
  const auto call = [](const void* closure, int64_t task, void* scratch) {
    (*static_cast<const Body*>(closure))(task, static_cast<T*>(scratch));
  };
  run_tasks(context, tasks, work, count * sizeof(T), call, &body);
}

// An uninitialised array.
struct Doubles {
  explicit Doubles(int64_t count);
  Doubles(const Doubles&) = delete;
  ~Doubles();

  double* const at;
};

}  // namespace se2cuda::cpu
