// `Cellwise`: a formula is evaluated on runs of cells, which are then stored or reduced.
#pragma once

#include "cpu/simd/math.hpp"
#include "cpu/tasks.hpp"

#define SE2_LANES cpu::SE2_ISA
#define SE2_LANEWISE_FUNCTION SE2_INLINE
#include "common/formulas.hpp"

namespace se2cuda::cpu::SE2_ISA {

constexpr int64_t kRunCells = 1024, kRunsInATask = 8;
constexpr double kFormulaWork = 20;  // in multiply-adds for each cell

// The arguments for one run of cells. One that is broadcast over them is a vector with no step.
template <class T>
class ArgumentRun {
 public:
  ArgumentRun(const Arguments& arguments, int64_t problem, int64_t member, int64_t first) {
    for (int k = 0; k < arguments.count; ++k) {
      const Operand& x = arguments.at[k];
      steps_[k] = cells_of(x) > 1;
      places_[k] = steps_[k] ? field_of<T>(x, problem, member) + first : repeated_[k];
      if (!steps_[k]) Vector<T>(number_of<T>(x, problem, member)).store(repeated_[k]);
    }
  }

  SE2_INLINE Vector<T> load(int k, int64_t cell, int64_t count) const {
    return Vector<T>::load(places_[k] + cell * steps_[k], count - cell, 0);
  }

 private:
  const T* places_[kMostArguments];
  int64_t steps_[kMostArguments];
  T repeated_[kMostArguments][kLanes<T>];
};

template <class T>
void evaluate(Formula formula, const ArgumentRun<T>& run, int64_t count, T* to) {
  switch (formula) {
#define SE2_LOAD(k) run.load(k, cell, count)
#define SE2_CASE(name, arity)                                                            \
  case Formula::name:                                                                    \
    for (int64_t cell = 0; cell < count; cell += kLanes<T>)                              \
      formulas::name<T>(SE2_ARGUMENTS_##arity(SE2_LOAD)).store(to + cell, count - cell); \
    break;
    SE2_FORMULAS(SE2_CASE)
#undef SE2_CASE
#undef SE2_LOAD
  }
}

// A sum, or the largest value that is not NaN.
template <class T>
struct Reduction {
  bool highest;

  T neutral() const { return highest ? -kInfinity<T> : 0; }
  double join(double total, double x) const { return !highest ? total + x : x > total ? x : total; }
  template <int lanes>
  SE2_INLINE Pack<T, lanes> join(Pack<T, lanes> total, Pack<T, lanes> x) const {
    return highest ? max(x, total) : total + x;
  }

  T of_run(const T* values, int64_t count) const {
    constexpr int kSums = 64;  // many short sums keep the rounding small
    Pack<T, kSums> total = neutral();
    for (int64_t k = 0; k < count; k += kSums)
      total = join(total, Pack<T, kSums>::load(values + k, count - k, neutral()));
    return (highest ? total.highest() : total.sum()).first();
  }
};

template <class T>
void reduce_members(const Cellwise& step, const Extent& extent,
                    const se2cuda_cpu_context& context) {
  const Reduction<T> reduction{step.highest};
  const int64_t runs = ceil_div(extent.cells, kRunCells);
  const double work = kFormulaWork * extent.problems * extent.members * extent.cells;
  const auto task = [&](int64_t number, T* values) {
    const int64_t problem = number / runs, first = number % runs * kRunCells;
    const int64_t count = smaller(extent.cells - first, kRunCells);
    T* totals = values + kRunCells;
    for (int64_t k = 0; k < count; ++k) totals[k] = reduction.neutral();
    for (int64_t member = 0; member < extent.members; ++member) {
      evaluate<T>(step.formula, {step.arguments, problem, member, first}, count, values);
      for (int64_t k = 0; k < count; k += kLanes<T>) {
        const auto load = [&](const T* from) { return Vector<T>::load(from + k, count - k, 0); };
        reduction.join(load(totals), load(values)).store(totals + k);
      }
    }
    __builtin_memcpy(field_of<T>(step.output, problem, 0) + first, totals, count * sizeof(T));
  };
  for_each_task<T>(context, extent.problems * runs, work, 2 * kRunCells, task);
}

template <class T>
void perform(const Cellwise& step, const se2cuda_cpu_context& context) {
  const Extent extent = extent_of(step);
  if (extent.reduces_members) return reduce_members<T>(step, extent, context);
  const Reduction<T> reduction{step.highest};
  const int64_t plans = extent.problems * extent.members;
  const int64_t parts = ceil_div(extent.cells, kRunCells * kRunsInATask);
  const Doubles partial(extent.reduces_cells ? plans * parts : 0);
  const auto task = [&](int64_t number, T* values) {
    // Members follow one another, so that an argument which they share is read from memory once.
    const int64_t member = number % extent.members, part = number / extent.members % parts;
    const int64_t problem = number / extent.members / parts,
                  start = part * kRunCells * kRunsInATask;
    const int64_t end = smaller(start + kRunCells * kRunsInATask, extent.cells);
    double total = reduction.neutral();
    for (int64_t first = start; first < end; first += kRunCells) {
      const int64_t count = smaller(end - first, kRunCells);
      T* to = extent.reduces_cells ? values : field_of<T>(step.output, problem, member) + first;
      evaluate<T>(step.formula, {step.arguments, problem, member, first}, count, to);
      if (extent.reduces_cells) total = reduction.join(total, reduction.of_run(values, count));
    }
    if (extent.reduces_cells)
      partial.at[(problem * extent.members + member) * parts + part] = total;
  };
  for_each_task<T>(context, plans * parts, kFormulaWork * plans * extent.cells, kRunCells, task);
  for (int64_t plan = 0; extent.reduces_cells && plan < plans; ++plan) {
    double total = reduction.neutral();
    for (int64_t k = 0; k < parts; ++k) total = reduction.join(total, partial.at[plan * parts + k]);
    *field_of<T>(step.output, plan / extent.members, plan % extent.members) = T(total);
  }
}

}  // namespace se2cuda::cpu::SE2_ISA
