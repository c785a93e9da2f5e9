#include "common/drivers.hpp"
#include "common/integers.hpp"
#include "cpu/dispatch.hpp"
#include "cpu/parallel.hpp"

namespace se2cuda::cpu {

template <class T>
void run_rescale(const Rescaling& step, const se2cuda_cpu_context& context) {
  const Kernels<T>& kernel_set = kernels<T>(context);
  const auto run = [&](auto kernel, int64_t rows, int64_t cells_per_task) {
    const int64_t parts = ceil_div(step.cells, cells_per_task);
    Team team(context, rows * parts, 50.0 * step.problems * step.members * step.cells);
    team.run(rows * parts, [&](int64_t task, int) {
      const int64_t first = task % parts * cells_per_task;
      kernel(step, task / parts, first, smaller(first + cells_per_task, step.cells));
    });
  };
  if (step.mean_weights) run(kernel_set.shared_target, step.problems, 8 * SE2CUDA_CELLS_PER_ERROR);
  run(kernel_set.rescale, step.problems * step.members, 64 * SE2CUDA_CELLS_PER_ERROR);
}

SE2_INSTANTIATE(run_rescale)

}  // namespace se2cuda::cpu
