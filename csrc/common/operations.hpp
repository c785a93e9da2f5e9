// The operations that only the solvers use. Each is declared here once, as the twin of the class of
// the same name in se2cuda/backends/operations.py, which says what it computes. The list at the end
// gives it its binding and its dispatch by type and instruction set. A device then only has to
// define `perform<T>` for it.
#pragma once

#include <tuple>

#include "common/integers.hpp"
#include "se2cuda.h"

namespace se2cuda {

// Fields [problems, members, slices, height, width] that are dense over their cells, or a constant.
struct Operand {
  void* data;
  int64_t element_size;  // 0 for a constant
  int64_t problems, members, slices, height, width;
  int64_t problem_stride, member_stride;  // 0 along an axis of one, which is broadcast
  double constant;
};

SE2_ANYWHERE static constexpr int64_t cells_of(const Operand& x) {
  return x.slices * x.height * x.width;
}

template <class T>
SE2_ANYWHERE static T* field_of(const Operand& x, int64_t problem, int64_t member) {
  return static_cast<T*>(x.data) + problem * x.problem_stride + member * x.member_stride;
}

// One that is the same in all cells.
template <class T>
SE2_ANYWHERE static T number_of(const Operand& x, int64_t problem, int64_t member) {
  return x.element_size ? *field_of<T>(x, problem, member) : T(x.constant);
}

// The name of each function in formulas.hpp, and how many arguments it takes.
#define SE2_FORMULAS(X)  \
  X(same, 1)             \
  X(product, 2)          \
  X(logarithm, 1)        \
  X(affine, 5)           \
  X(difference, 3)       \
  X(kept, 3)             \
  X(is_within, 2)        \
  X(masses, 4)           \
  X(moment, 2)           \
  X(absolute_moment, 2)  \
  X(scaling, 4)          \
  X(plain_step, 5)       \
  X(penalised_masses, 4) \
  X(defect, 5)           \
  X(mass_error, 3)       \
  X(pushed, 5)           \
  X(counted, 3)          \
  X(weighted_exp, 4)     \
  X(weighted_expm1, 4)   \
  X(log_mean, 4)         \
  X(capped, 2)           \
  X(porous, 4)           \
  X(lowered_exp, 4)      \
  X(raised_log, 4)       \
  X(log_share, 3)        \
  X(floored, 2)          \
  X(potential, 4)

#define SE2_NAME_OF_FORMULA(name, arity) name,
enum class Formula { SE2_FORMULAS(SE2_NAME_OF_FORMULA) };
#undef SE2_NAME_OF_FORMULA

constexpr int kMostArguments = 5;

struct Arguments {
  int count;
  Operand at[kMostArguments];
};

// `operands` lists the members in the order of the Python class. `output` sets the element type.

struct Cellwise {
  Formula formula;
  Operand output;
  Arguments arguments;
  bool highest;

  auto operands() { return std::tie(formula, output, arguments, highest); }
};

// se2cuda_rescaling states the formula. An operand that is not given is a constant.
struct Rescaling {
  Operand output, log_convolved, target, omega, error, factor, mean_weights;

  auto operands() {
    return std::tie(output, log_convolved, target, omega, error, factor, mean_weights);
  }
};

struct Restriction {
  Operand output, fine;
  bool pools;

  auto operands() { return std::tie(output, fine, pools); }
};

struct Prolongation {
  Operand output, coarse;
  bool extrapolates, adds;

  auto operands() { return std::tie(output, coarse, extrapolates, adds); }
};

struct QuasiNewtonStep {
  Operand output, history, products, state, error, aim;
  bool closes;
  Operand flatness, stretch, most_trials, patience;

  auto operands() {
    return std::tie(output, history, products, state, error, aim, closes, flatness, stretch,
                    most_trials, patience);
  }
};

struct Hop {
  Operand output, logs, before, after, tolls, surcharges, wanted, clear;
  int64_t radius;
  Operand offsets, crossed, shares, sources, peaks, gains, weights, ceilings;

  auto operands() {
    return std::tie(output, logs, before, after, tolls, surcharges, wanted, clear, radius, offsets,
                    crossed, shares, sources, peaks, gains, weights, ceilings);
  }
};

struct PoseSum {
  Operand output, poses, logs, others, along, across, turn, depth, wanted, resting, means;

  auto operands() {
    return std::tie(output, poses, logs, others, along, across, turn, depth, wanted, resting,
                    means);
  }
};

#define SE2_OPERATIONS(X) \
  X(Cellwise) X(Rescaling) X(Restriction) X(Prolongation) X(QuasiNewtonStep) X(Hop) X(PoseSum)

constexpr int kMostBestPairs = 16;

// It serves an exact solver on the host, so only the CPU has it.
struct BestPairs {
  Operand output, poses, logs, others, along, across, turn, places;

  auto operands() { return std::tie(output, poses, logs, others, along, across, turn, places); }
};

#define SE2_CPU_OPERATIONS(X) SE2_OPERATIONS(X) X(BestPairs)

// `validate` throws if the operands do not fit one another, and `run` calls it first.
#define SE2_DECLARE_OPERATION(Operation)                            \
  void validate(const Operation&);                                  \
  se2cuda_status run(const Operation*, const se2cuda_cpu_context*); \
  se2cuda_status run(const Operation*, const se2cuda_cuda_context*);
SE2_CPU_OPERATIONS(SE2_DECLARE_OPERATION)
#undef SE2_DECLARE_OPERATION

// The shape that the output and the arguments of a `Cellwise` broadcast to.
struct Extent {
  int64_t problems, members, cells;
  bool reduces_members, reduces_cells;
};

Extent extent_of(const Cellwise&);

}  // namespace se2cuda
