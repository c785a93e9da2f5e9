// The pointwise half of a scaling iteration in one pass; se2cuda_rescaling states the formula.
#pragma once

#include "common/operations.hpp"
#include "cpu/simd/math.hpp"
#include "cpu/tasks.hpp"

namespace se2cuda::cpu::SE2_ISA {

template <class T>
void shared_target(const Rescaling& step, int64_t problem, int64_t first, int64_t last) {
  using V = Pack<T, 4 * kLanes<T>>;
  T* target = field_of<T>(step.target, problem, 0);
  for (int64_t k = first; k < last; k += 4 * kLanes<T>) {
    V mean = T(0);
    for (int64_t member = 0; member < step.output.members; ++member) {
      const T* smoothed = field_of<T>(step.log_convolved, problem, member);
      mean += V::load(smoothed + k, last - k, 0) * *field_of<T>(step.mean_weights, problem, member);
    }
    if_below(abs(mean), V(kInfinity<T>), mean, V::load(target + k, last - k, 0))
        .store(target + k, last - k);
  }
}

template <bool target_is_log, class T>
void rescale_cells(const Rescaling& step, int64_t row, int64_t first, int64_t last) {
  using V = Vector<T>;
  constexpr int64_t part = SE2CUDA_CELLS_PER_ERROR;
  const int64_t problem = row / step.output.members, member = row % step.output.members;
  const auto own = [&](const Operand& x) { return field_of<T>(x, problem, member); };
  T *log_scaling = own(step.output), *errors = own(step.error);
  const T *log_smoothed = own(step.log_convolved), *targets = own(step.target);
  const V factor = target_is_log ? T(1) : *own(step.factor);
  const V log_factor = log_of_mass(factor), overshoot = number_of<T>(step.omega, problem, 0) - 1;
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

      const V gap = abs(target - exp(min(ceiling, scaling + smoothed)));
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
void perform(const Rescaling& step, const se2cuda_cpu_context& context) {
  const int64_t cells = cells_of(step.output), plans = step.output.problems * step.output.members;
  const auto run = [&](auto kernel, int64_t rows, int64_t cells_per_task) {
    const int64_t parts = ceil_div(cells, cells_per_task);
    for_each_task<T>(context, rows * parts, 50.0 * plans * cells, 0, [&](int64_t task, T*) {
      const FlushToZero flush;
      const int64_t first = task % parts * cells_per_task;
      kernel(step, task / parts, first, smaller(first + cells_per_task, cells));
    });
  };
  if (step.mean_weights.element_size)
    run(shared_target<T>, step.output.problems, 8 * SE2CUDA_CELLS_PER_ERROR);
  run(step.factor.element_size ? rescale_cells<false, T> : rescale_cells<true, T>, plans,
      64 * SE2CUDA_CELLS_PER_ERROR);
}

}  // namespace se2cuda::cpu::SE2_ISA
