// The pointwise half of a scaling iteration in one launch; se2cuda_rescaling states the formula.
// A warp takes one member's part of the cells. With a shared target, a block takes that part of all
// members, and first forms their mean.
#pragma once

#include "common/extended_api.hpp"
#include "cuda/device.cuh"

namespace se2cuda::cuda {

constexpr int kRescaleWarps = 8, kPart = SE2CUDA_CELLS_PER_ERROR;

SE2_ANYWHERE inline int64_t members_per_block(const Rescaling& step) {
  return step.mean_weights ? larger<int64_t>(step.members, 1) : kRescaleWarps;
}

template <class T>
__global__ void __launch_bounds__(32 * kRescaleWarps, kLeastBlocks<T>)
    rescale(const Rescaling step, int64_t first_block) {
  constexpr T infinity = Number<T>::infinity;
  auto& means = shared_memory<T[kRescaleWarps][kPart]>();
  const int64_t parts = ceil_div(step.cells, kPart), block = first_block + blockIdx.x;
  const int64_t span = members_per_block(step), groups = ceil_div(step.members, span);
  const int64_t part = block % parts, problem = block / parts / groups;
  const int64_t first = block / parts % groups * span + threadIdx.x / 32;
  const int64_t last = smaller(first - threadIdx.x / 32 + span, step.members);
  const int lane = threadIdx.x % 32,
            count = int(smaller<int64_t>(step.cells - part * kPart, kPart));
  const int64_t origin = problem * step.members * step.cells + part * kPart;
  const T* log_smoothed = static_cast<const T*>(step.log_smoothed) + origin;
  T* targets = static_cast<T*>(step.target) + problem * step.target_problem_stride + part * kPart;

  if (step.mean_weights) {
    T sums[kPart / 32] = {};
    for (int64_t member = first; member < last; member += kRescaleWarps) {
      const T weight = static_cast<const T*>(step.mean_weights)[problem * step.members + member];
#pragma unroll
      for (int k = 0; k < kPart / 32; ++k)
        if (32 * k + lane < count)
          sums[k] += weight * log_smoothed[member * step.cells + 32 * k + lane];
    }
#pragma unroll
    for (int k = 0; k < kPart / 32; ++k) means[threadIdx.x / 32][32 * k + lane] = sums[k];
    __syncthreads();
    if (int(threadIdx.x) < count) {
      T mean = 0;
      for (int warp = 0; warp < kRescaleWarps; ++warp) mean += means[warp][threadIdx.x];
      if (fabs(mean) < infinity) targets[threadIdx.x] = mean;
    }
    __syncthreads();
  }

  const T overshoot = static_cast<const T*>(step.omega)[problem] - 1;
  const T ceiling = 60;  // keeps a wild first guess from overflowing the error
  for (int64_t member = first; member < last; member += kRescaleWarps) {
    const int64_t row = problem * step.members + member;
    const T factor = step.target_factor ? static_cast<const T*>(step.target_factor)[row] : T(1);
    const T log_factor = log(factor);
    T* log_scaling = static_cast<T*>(step.log_scaling) + origin + member * step.cells;
    T error = 0;
#pragma unroll(sizeof(T) == 4 ? 4 : 1)
    for (int k = lane; k < count; k += 32) {
      const T scaling = log_scaling[k], smoothed = log_smoothed[member * step.cells + k];
      const T given = targets[member * step.target_member_stride + k];
      const T target = step.target_factor ? given * factor : fast_exp(smaller(ceiling, given));
      const T log_target = step.target_factor ? log(given) + log_factor : given;
      const bool wanted = log_target != -infinity, reached = smoothed != -infinity;
      const T lacking = target - fast_exp(smaller(ceiling, scaling + smoothed));
      error += wanted && !reached ? infinity : fabs(lacking);
      if (step.defect)
        static_cast<T*>(step.defect)[origin + member * step.cells + k] = reached ? lacking : 0;
      const T balanced = log_target - smoothed;
      const T extra = clamp(overshoot * fmin(balanced - scaling, T(1e30)), T(-1), T(1));
      log_scaling[k] = !wanted ? -infinity : reached ? balanced + extra : scaling;
    }
    error = warp_sum(error);
    if (lane == 0) static_cast<T*>(step.error)[row * parts + part] = error;
  }
}

}  // namespace se2cuda::cuda
