// Runs numbered tasks on a team of threads. How work is cut into tasks never depends on the size
// of the team, and tasks write to separate places, so any team gives the same bits.
#pragma once

#include <chrono>
#include <functional>

#include "cpu/pages.hpp"
#include "se2cuda.h"

namespace se2cuda::cpu {

// Asks the context now and then whether to stop.
class Poller {
 public:
  explicit Poller(const se2cuda_cpu_context& context) : ask_(context.interrupted) {}
  bool interrupted();

 private:
  int (*const ask_)();
  std::chrono::steady_clock::time_point polled_ = std::chrono::steady_clock::now();
};

class Team {
 public:
  // work: the rough number of multiply-adds. Small jobs are not worth waking a thread.
  Team(const se2cuda_cpu_context& context, int64_t most_tasks, double work);

  int size() const { return size_; }

  // Throws Interrupted if the context asks for it. Tasks must not throw.
  void run(int64_t tasks, const std::function<void(int64_t task, int member)>& body);

 private:
  const se2cuda_cpu_context& context_;
  const int size_;
  Poller poller_{context_};
};

// Uninitialised arrays, one for each member of a team, each on cache lines of its own.
template <class T>
class Scratch {
 public:
  explicit Scratch(int64_t count, int members = 1)
      : stride_((count + 63) / 64 * 64), pages_(stride_ * members * sizeof(T)) {}

  T* of(int member = 0) const { return static_cast<T*>(pages_.data()) + member * stride_; }

 private:
  int64_t stride_;
  Pages pages_;
};

}  // namespace se2cuda::cpu
