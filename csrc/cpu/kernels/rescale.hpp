// The pointwise half of a scaling iteration in one pass; se2cuda_rescaling states the formula.
#pragma once

#include "cpu/jobs.hpp"
#include "cpu/simd/math.hpp"

namespace se2cuda::cpu::SE2_ISA {

template <bool target_is_log, class T>
double rescale_cells(const RescaleJob<T>& job) {
  using V = Vector<T>;
  const V nothing = -kInfinity<T>, finite = -Number<T>::huge, infinite = kInfinity<T>;
  const V ceiling = T(60);  // keeps a wild first guess from overflowing the error
  const V log_factor = log_of_mass(V(job.target_factor)), overshoot = job.omega - 1;
  V error = T(0);
  for (int64_t k = 0; k < job.cells; k += kLanes<T>) {
    const int64_t left = job.cells - k;
    const V scaling = V::load(job.log_scaling + k, left, -kInfinity<T>);
    const V smoothed = V::load(job.log_smoothed + k, left, 0);
    const V given = V::load(job.target + k, left, target_is_log ? -kInfinity<T> : 0);
    const V target = target_is_log ? exp(min(ceiling, given)) : given * job.target_factor;
    const V log_target = target_is_log ? given : log_of_mass(given) + log_factor;

    const V gap = abs(exp(min(ceiling, scaling + smoothed)) - target);
    const V balanced = log_target - smoothed;
    const V relaxed =
        balanced + clamp(overshoot * min(balanced - scaling, V(T(1e30))), V(-1), V(1));
    const V reached = if_below(smoothed, finite, scaling, relaxed);
    if_below(log_target, finite, nothing, reached).store(job.log_scaling + k, left);
    error += if_below(log_target, finite, gap, if_below(smoothed, finite, infinite, gap));
  }
  return error.sum().first();
}

template <class T>
double rescale(const RescaleJob<T>& job) {
  const FlushToZero flush;
  return job.target_is_log ? rescale_cells<true>(job) : rescale_cells<false>(job);
}

}  // namespace se2cuda::cpu::SE2_ISA
