#include "cpu/tasks.hpp"

#include "cpu/parallel.hpp"

namespace se2cuda::cpu {

void run_tasks(const se2cuda_cpu_context& context, int64_t tasks, double work,
               int64_t scratch_bytes, void (*body)(const void*, int64_t, void*),
               const void* closure) {
  Team team(context, tasks, work);
  const Scratch<char> scratch(scratch_bytes, team.size());
  team.run(tasks, [&](int64_t task, int member) { body(closure, task, scratch.of(member)); });
}

Doubles::Doubles(int64_t count) : at(new double[count]) {}
Doubles::~Doubles() { delete[] at; }

}  // namespace se2cuda::cpu
