// `QuasiNewtonStep`: each problem decides, and then one pass over its cells makes the move.
#pragma once

#include "common/quasi_newton.hpp"
#include "cpu/kernels/cellwise.hpp"

namespace se2cuda::cpu::SE2_ISA {

// A run of cells takes one row after another. Rows often lie a power of two apart, and all of them
// at once would evict one another from the cache.
template <class T>
void move_run(const QuasiNewtonStep& step, int64_t problem, int64_t first, int64_t count, T* sums) {
  using V = Vector<T>;
  const Rows rows(step);
  const Search<T>& search = search_of<T>(step, problem);
  const auto row = [&](int number) { return field_of<T>(step.history, problem, number) + first; };
  const auto copy = [&](const T* from, T* to) { __builtin_memcpy(to, from, count * sizeof(T)); };
  const auto add = [&](T* to, const T* given, const T* terms, T share, auto finish) {
    for (int64_t k = 0; k < count; k += kLanes<T>) {
      const V own = V::load(given + k, count - k, 0);
      finish(own + V::load(terms + k, count - k, 0) * share, own).store(to + k, count - k);
    }
  };
  const int slot = latest_slot(search, rows);
  T* x = field_of<T>(step.output, problem, 0) + first;
  if (search.accepted) {
    fill_zero(sums, kRunCells);
    for (int k = 0; k < rows.gradients; ++k)
      if (search.shares[k] != 0)
        add(sums, sums, row(k), search.shares[k], [](V sum, V) { return sum; });
    add(row(slot), sums, sums, 0, [](V sum, V) { return formulas::finite_or<T>(sum, V(T(0))); });
    copy(row(rows.steps + rows.slots), row(rows.steps + slot));
    copy(row(rows.gradients + rows.slots), row(rows.gradients + slot));
    copy(x, row(rows.base));
  }
  add(x, row(rows.base), row(slot), search.length,
      [](V moved, V base) { return formulas::finite_or<T>(moved, base); });
}

template <class T>
void perform(const QuasiNewtonStep& step, const se2cuda_cpu_context& context) {
  constexpr int64_t kCells = kRunCells * kRunsInATask;
  const int64_t problems = step.output.problems, cells = cells_of(step.output);
  const int64_t parts = ceil_div(cells, kCells);
  for (int64_t problem = 0; problem < problems; ++problem) steer<T>(step, problem);
  const auto task = [&](int64_t number, T* sums) {
    const int64_t start = number % parts * kCells, end = smaller(start + kCells, cells);
    for (int64_t first = start; first < end; first += kRunCells)
      move_run<T>(step, number / parts, first, smaller(end - first, kRunCells), sums);
  };
  for_each_task<T>(context, problems * parts, 2 * kFormulaWork * problems * cells, kRunCells, task);
}

}  // namespace se2cuda::cpu::SE2_ISA
