// The pointwise half of a scaling iteration in one launch; se2cuda_rescaling states the formula.
// A warp takes one member's part of the cells. With a shared target, a block takes that part of all
// members, and first forms their mean.
#include "common/drivers.hpp"
#include "cuda/device.cuh"
#include "cuda/launcher.cuh"

namespace se2cuda::cuda {

constexpr int kRescaleWarps = 8, kPart = SE2CUDA_CELLS_PER_ERROR;

SE2_ANYWHERE inline int64_t members_per_block(const Rescaling& step) {
  return step.mean_weights.element_size ? larger<int64_t>(step.output.members, 1) : kRescaleWarps;
}

template <class T>
__global__ void __launch_bounds__(32 * kRescaleWarps, sizeof(T) == 4 ? 3 : 2)
    rescale(const __grid_constant__ Rescaling step, int64_t first_block) {
  constexpr T infinity = Number<T>::infinity;
  auto& means = shared_memory<T[kRescaleWarps][kPart]>();
  const int64_t members = step.output.members, cells = cells_of(step.output);
  const int64_t parts = ceil_div(cells, kPart), block = first_block + blockIdx.x;
  const int64_t span = members_per_block(step), groups = ceil_div(members, span);
  const int64_t part = block % parts, problem = block / parts / groups;
  const int64_t first = block / parts % groups * span + threadIdx.x / 32;
  const int64_t last = smaller(first - threadIdx.x / 32 + span, members);
  const int lane = threadIdx.x % 32, count = int(smaller<int64_t>(cells - part * kPart, kPart));
  const auto own = [&](const Operand& x, int64_t member) {
    return field_of<T>(x, problem, member) + part * kPart;
  };

  if (step.mean_weights.element_size) {
    T sums[kPart / 32] = {};
    for (int64_t member = first; member < last; member += kRescaleWarps) {
      const T weight = *field_of<T>(step.mean_weights, problem, member);
      const T* log_smoothed = own(step.log_convolved, member);
#pragma unroll
      for (int k = 0; k < kPart / 32; ++k)
        if (32 * k + lane < count) sums[k] += weight * log_smoothed[32 * k + lane];
    }
#pragma unroll
    for (int k = 0; k < kPart / 32; ++k) means[threadIdx.x / 32][32 * k + lane] = sums[k];
    __syncthreads();
    if (int(threadIdx.x) < count) {
      T mean = 0;
      for (int warp = 0; warp < kRescaleWarps; ++warp) mean += means[warp][threadIdx.x];
      if (fabs(mean) < infinity) own(step.target, 0)[threadIdx.x] = mean;
    }
    __syncthreads();
  }

  const T overshoot = number_of<T>(step.omega, problem, 0) - 1;
  const T ceiling = 60;  // keeps a wild first guess from overflowing the error
  for (int64_t member = first; member < last; member += kRescaleWarps) {
    const bool has_factor = step.factor.element_size;
    const T factor = has_factor ? *field_of<T>(step.factor, problem, member) : T(1);
    const T log_factor = log(factor);
    T* log_scaling = own(step.output, member);
    const T *log_smoothed = own(step.log_convolved, member), *targets = own(step.target, member);
    T error = 0;
#pragma unroll(sizeof(T) == 4 ? 4 : 1)
    for (int k = lane; k < count; k += 32) {
      const T scaling = log_scaling[k], smoothed = log_smoothed[k];
      const T given = targets[k];
      const T target = has_factor ? given * factor : fast_exp(smaller(ceiling, given));
      const T log_target = has_factor ? log(given) + log_factor : given;
      const bool wanted = log_target != -infinity, reached = smoothed != -infinity;
      const T lacking = target - fast_exp(smaller(ceiling, scaling + smoothed));
      error += wanted && !reached ? infinity : fabs(lacking);
      const T balanced = log_target - smoothed;
      const T extra = clamp(overshoot * fmin(balanced - scaling, T(1e30)), T(-1), T(1));
      log_scaling[k] = !wanted ? -infinity : reached ? balanced + extra : scaling;
    }
    error = warp_sum(error);
    if (lane == 0) field_of<T>(step.error, problem, member)[part] = error;
  }
}

template <class T>
void perform(const Rescaling& step, const se2cuda_cuda_context& context) {
  const Operand& scaling = step.output;
  const int64_t groups = scaling.problems * ceil_div(scaling.members, members_per_block(step));
  const int64_t blocks = groups * ceil_div(cells_of(scaling), kPart);
  Launcher(context).launch(rescale<T>, blocks, 32 * kRescaleWarps, step);
}

SE2_INSTANTIATE_PERFORM(Rescaling)

}  // namespace se2cuda::cuda
