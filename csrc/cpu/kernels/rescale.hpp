// The pointwise half of a scaling iteration in one pass; se2cuda_rescaling states the formula.
#pragma once

#include "cpu/jobs.hpp"
#include "cpu/simd/math.hpp"

namespace se2cuda::cpu::SE2_ISA {

template <class T>
void shared_target(const Rescaling& step, int64_t problem, int64_t first, int64_t last) {
  using V = Pack<T, 4 * kLanes<T>>;
  const T* weights = static_cast<const T*>(step.mean_weights) + problem * step.members;
  const T* smoothed =
      static_cast<const T*>(step.log_smoothed) + problem * step.members * step.cells;
  T* target = static_cast<T*>(step.target) + problem * step.target_problem_stride;
  for (int64_t k = first; k < last; k += 4 * kLanes<T>) {
    V mean = T(0);
    for (int64_t member = 0; member < step.members; ++member)
      mean += V::load(smoothed + member * step.cells + k, last - k, 0) * weights[member];
    if_below(abs(mean), V(kInfinity<T>), mean, V::load(target + k, last - k, 0))
        .store(target + k, last - k);
  }
}

template <bool target_is_log, class T>
void rescale_cells(const Rescaling& step, int64_t row, int64_t first, int64_t last) {
  using V = Vector<T>;
  constexpr int64_t part = SE2CUDA_CELLS_PER_ERROR;
  const int64_t problem = row / step.members;
  T* log_scaling = static_cast<T*>(step.log_scaling) + row * step.cells;
  T* errors = static_cast<T*>(step.error) + row * ceil_div(step.cells, part);
  T* defect = step.defect ? static_cast<T*>(step.defect) + row * step.cells : nullptr;
  const T* log_smoothed = static_cast<const T*>(step.log_smoothed) + row * step.cells;
  const T* targets = static_cast<const T*>(step.target) + problem * step.target_problem_stride +
                     row % step.members * step.target_member_stride;
  const V factor = target_is_log ? T(1) : static_cast<const T*>(step.target_factor)[row];
  const V log_factor = log_of_mass(factor),
          overshoot = static_cast<const T*>(step.omega)[problem] - 1;
  const V nothing = -kInfinity<T>, finite = -Number<T>::huge, infinite = kInfinity<T>;
  const V ceiling = T(60);  // keeps a wild first guess from overflowing the error

  for (int64_t start = first; start < last; start += part) {
    V error = T(0);
    for (int64_t k = start; k < smaller(start + part, last); k += kLanes<T>) {
      const V scaling = V::load(log_scaling + k, last - k, -kInfinity<T>);
      const V smoothed = V::load(log_smoothed + k, last - k, 0);
      const V given = V::load(targets + k, last - k, target_is_log ? -kInfinity<T> : 0);
      const V target = target_is_log ? exp(min(ceiling, given)) : given * factor;
      const V log_target = target_is_log ? given : log_of_mass(given) + log_factor;

      const V lacking = target - exp(min(ceiling, scaling + smoothed)), gap = abs(lacking);
      if (defect) if_below(smoothed, finite, V(0), lacking).store(defect + k, last - k);
      const V balanced = log_target - smoothed;
      const V extra = clamp(overshoot * min(balanced - scaling, V(T(1e30))), V(-1), V(1));
      const V reached = if_below(smoothed, finite, scaling, balanced + extra);
      if_below(log_target, finite, nothing, reached).store(log_scaling + k, last - k);
      error += if_below(log_target, finite, gap, if_below(smoothed, finite, infinite, gap));
    }
    errors[start / part] = error.sum().first();
  }
}

template <class T>
void rescale(const Rescaling& step, int64_t row, int64_t first, int64_t last) {
  const FlushToZero flush;
  (step.target_factor ? rescale_cells<false, T> : rescale_cells<true, T>)(step, row, first, last);
}

}  // namespace se2cuda::cpu::SE2_ISA
