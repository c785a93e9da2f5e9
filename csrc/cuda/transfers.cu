// `Restriction` and `Prolongation`. A thread gathers one cell of the output.
#include "common/drivers.hpp"
#include "common/transfers.hpp"
#include "cuda/device.cuh"
#include "cuda/launcher.cuh"

namespace se2cuda::cuda {

constexpr int kTransferThreads = 256;

// A thread's cell in the fields of an output.
struct Place {
  int64_t problem, member, slice, y, x;

  SE2_DEVICE Place(const Operand& output, int64_t first_block) {
    const int64_t blocks = ceil_div(cells_of(output), kTransferThreads);
    const int64_t block = first_block + blockIdx.x, plan = block / blocks;
    problem = plan / output.members, member = plan % output.members;
    slice = block % blocks * kTransferThreads + threadIdx.x;
    x = take_digit(slice, int(output.width));
    y = take_digit(slice, int(output.height));
  }

  template <class T>
  SE2_DEVICE T* row(const Operand& fields, int64_t number) const {
    return field_of<T>(fields, problem, member) + (slice * fields.height + number) * fields.width;
  }
};

template <class T>
__global__ void __launch_bounds__(kTransferThreads, 2)
    restriction(const __grid_constant__ Restriction step, int64_t first_block) {
  const Place at(step.output, first_block);
  if (at.slice >= step.output.slices) return;
  const int64_t top = first_gathered(at.y, step.pools), left = first_gathered(at.x, step.pools);
  T total = 0;
#pragma unroll
  for (int across = 0; across < 4; ++across) {
    const T share = gathered_share<T>(left + across, across, step.fine.width, step.pools);
#pragma unroll
    for (int down = 0; down < 4; ++down) {
      const T weight = share * gathered_share<T>(top + down, down, step.fine.height, step.pools);
      if (weight != 0) total += weight * at.row<T>(step.fine, top + down)[left + across];
    }
  }
  at.row<T>(step.output, at.y)[at.x] = total;
}

template <class T>
SE2_DEVICE T blend(T own, T other, T pull, bool is_odd) {
  const T change = (other - own) * pull;
  return is_odd ? (own + other) * pull : own + (fabs(change) < Number<T>::infinity ? change : T(0));
}

template <class T>
__global__ void __launch_bounds__(kTransferThreads, 2)
    prolongation(const __grid_constant__ Prolongation step, int64_t first_block) {
  const Operand& fine = step.output;
  const Place at(fine, first_block);
  if (at.slice >= fine.slices) return;
  const Between<T> down = between<T>(at.y, fine.height, step.extrapolates);
  const Between<T> across = between<T>(at.x, fine.width, step.extrapolates);
  const auto widened = [&](int64_t y) {
    const T* row = at.row<T>(step.coarse, y);
    return blend(row[across.own], row[across.other], across.pull, fine.width % 2);
  };
  const T value = blend(widened(down.own), widened(down.other), down.pull, fine.height % 2);
  T& to = at.row<T>(fine, at.y)[at.x];
  to = step.adds ? to + value : value;
}

template <class Operation>
static void launch_on_cells(void (*kernel)(Operation, int64_t), const Operation& step,
                            const se2cuda_cuda_context& context) {
  const int64_t fields = step.output.problems * step.output.members;
  const int64_t blocks = fields * ceil_div(cells_of(step.output), kTransferThreads);
  Launcher(context).launch(kernel, blocks, kTransferThreads, step);
}

template <class T>
void perform(const Restriction& step, const se2cuda_cuda_context& context) {
  launch_on_cells(restriction<T>, step, context);
}

template <class T>
void perform(const Prolongation& step, const se2cuda_cuda_context& context) {
  launch_on_cells(prolongation<T>, step, context);
}

SE2_INSTANTIATE_PERFORM(Restriction)
SE2_INSTANTIATE_PERFORM(Prolongation)

}  // namespace se2cuda::cuda
