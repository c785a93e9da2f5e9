// `QuasiNewtonStep`. A thread decides for each problem, and then a thread moves each cell.
#include "common/drivers.hpp"
#include "common/quasi_newton.hpp"
#include "cuda/device.cuh"
#include "cuda/launcher.cuh"

namespace se2cuda::cuda {

constexpr int kSteeringThreads = 32, kMovingThreads = 256;

template <class T>
__global__ void __launch_bounds__(kSteeringThreads, 1)
    steer_searches(const __grid_constant__ QuasiNewtonStep step, int64_t first_block) {
  const int64_t problem = (first_block + blockIdx.x) * kSteeringThreads + threadIdx.x;
  if (problem < step.output.problems) steer<T>(step, problem);
}

template <class T>
__global__ void __launch_bounds__(kMovingThreads, 2)
    move_to_trials(const __grid_constant__ QuasiNewtonStep step, int64_t first_block) {
  const int64_t cells = cells_of(step.output), blocks = ceil_div(cells, kMovingThreads);
  const int64_t block = first_block + blockIdx.x, problem = block / blocks;
  const int64_t cell = block % blocks * kMovingThreads + threadIdx.x;
  if (cell >= cells) return;
  const Search<T>& search = search_of<T>(step, problem);
  const auto row = [&](int k) -> T& { return field_of<T>(step.history, problem, k)[cell]; };
  const auto finite_or = [](T x, T other) { return fabs(x) < Number<T>::infinity ? x : other; };
  const Rows rows(step);
  const int slot = latest_slot(search, rows);
  T& x = field_of<T>(step.output, problem, 0)[cell];
  if (search.accepted) {
    T direction = 0;
    for (int k = 0; k < rows.gradients; ++k)
      if (search.shares[k] != 0) direction += row(k) * search.shares[k];
    row(slot) = finite_or(direction, 0);
    row(rows.steps + slot) = row(rows.steps + rows.slots);
    row(rows.gradients + slot) = row(rows.gradients + rows.slots);
    row(rows.base) = x;
  }
  const T base = row(rows.base);
  x = finite_or(base + row(slot) * search.length, base);
}

template <class T>
void perform(const QuasiNewtonStep& step, const se2cuda_cuda_context& context) {
  const Launcher launcher(context);
  const int64_t problems = step.output.problems;
  const int64_t blocks = problems * ceil_div(cells_of(step.output), kMovingThreads);
  launcher.launch(steer_searches<T>, ceil_div(problems, kSteeringThreads), kSteeringThreads, step);
  launcher.launch(move_to_trials<T>, blocks, kMovingThreads, step);
}

SE2_INSTANTIATE_PERFORM(QuasiNewtonStep)

}  // namespace se2cuda::cuda
