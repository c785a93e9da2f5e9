// `Cellwise`. A block takes a part of the cells of one plan, or of all members if it reduces them.
// One kernel holds all formulas: the choice is the same for a whole launch, and memory sets the
// pace.
#include "common/drivers.hpp"
#include "cuda/device.cuh"
#include "cuda/launcher.cuh"

namespace se2cuda::cuda::formulas {

template <class T>
SE2_DEVICE T if_below(T a, T b, T then, T otherwise) {
  return a < b ? then : otherwise;
}
template <class T>
SE2_DEVICE T abs(T x) {
  return fabs(x);
}
template <class T>
SE2_DEVICE T exp(T x) {
  return fast_exp(x);
}
template <class T>
SE2_DEVICE T log_of_mass(T x) {
  return log(x);
}

}  // namespace se2cuda::cuda::formulas

#define SE2_LANES cuda
#define SE2_LANEWISE_FUNCTION SE2_DEVICE
#include "common/formulas.hpp"

namespace se2cuda::cuda {

constexpr int kCellwiseThreads = 256, kCellsInAPart = 1024;

template <class T>
struct Source {
  const T* data;  // null for a constant
  int64_t problem_stride, member_stride;
  int cell_stride;
  T constant;
};

template <class T>
struct CellwiseJob {
  Formula formula;
  Source<T> arguments[kMostArguments];
  Operand output;  // has a cell for each part, if the cells are reduced
  Extent extent;
  bool highest;
};

template <class T>
SE2_DEVICE T evaluate(const CellwiseJob<T>& job, int64_t problem, int64_t member, int64_t cell) {
  T values[kMostArguments];
#pragma unroll
  for (int k = 0; k < kMostArguments; ++k) {
    const Source<T>& x = job.arguments[k];
    const int64_t place = problem * x.problem_stride + member * x.member_stride;
    values[k] = x.data ? x.data[place + cell * x.cell_stride] : x.constant;
  }
  switch (job.formula) {
#define SE2_VALUE(k) values[k]
#define SE2_CASE(name, arity) \
  case Formula::name:         \
    return formulas::name<T>(SE2_ARGUMENTS_##arity(SE2_VALUE));
    SE2_FORMULAS(SE2_CASE)
#undef SE2_CASE
#undef SE2_VALUE
  }
  return 0;
}

template <class T>
__global__ void __launch_bounds__(kCellwiseThreads, 2)
    cellwise(const __grid_constant__ CellwiseJob<T> job, int64_t first_block) {
  const Extent extent = job.extent;
  const int64_t block = first_block + blockIdx.x, parts = ceil_div(extent.cells, kCellsInAPart);
  const int64_t part = block % parts, plan = block / parts;
  const int64_t problem = plan / job.output.members, first_member = plan % job.output.members;
  const int64_t end_member = extent.reduces_members ? extent.members : first_member + 1;
  const int64_t end_cell = smaller((part + 1) * kCellsInAPart, extent.cells);
  T* output = field_of<T>(job.output, problem, first_member);
  const T neutral = job.highest ? -Number<T>::infinity : 0;
  const auto join = [&](T a, T b) { return job.highest ? fmax(a, b) : a + b; };

  T total = neutral;
#pragma unroll 1
  for (int64_t cell = part * kCellsInAPart + threadIdx.x; cell < end_cell; cell += blockDim.x) {
    if (!extent.reduces_cells) total = neutral;
#pragma unroll 1
    for (int64_t member = first_member; member < end_member; ++member)
      total = join(total, evaluate(job, problem, member, cell));
    if (!extent.reduces_cells) output[cell] = total;
  }
  if (!extent.reduces_cells) return;

  auto& of_warps = shared_memory<T[kCellwiseThreads / 32]>();
  total = warp_reduce(total, join);
  if (threadIdx.x % 32 == 0) of_warps[threadIdx.x / 32] = total;
  __syncthreads();
  total = warp_reduce<kCellwiseThreads / 32>(of_warps[threadIdx.x % (kCellwiseThreads / 32)], join);
  if (threadIdx.x == 0) output[part] = total;
}

// The parts of a reduction over the cells are reduced in turn, so there are no atomics.
template <class T>
void perform(const Cellwise& step, const se2cuda_cuda_context& context) {
  Launcher launcher(context);
  const Extent extent = extent_of(step);
  const bool highest = step.highest && (extent.reduces_cells || extent.reduces_members);
  CellwiseJob<T> job{step.formula, {}, step.output, extent, highest};
  for (int k = 0; k < step.arguments.count; ++k) {
    const Operand& x = step.arguments.at[k];
    job.arguments[k] = {static_cast<const T*>(x.data), x.problem_stride, x.member_stride,
                        cells_of(x) > 1, T(x.constant)};
  }
  const int64_t plans = extent.problems * step.output.members;
  while (true) {
    const int64_t parts = ceil_div(job.extent.cells, kCellsInAPart);
    const bool is_last = parts == 1 || !extent.reduces_cells;
    job.output = step.output;
    if (!is_last) {
      job.output.data = launcher.workspace<T>(plans * parts);
      job.output.problem_stride = extent.members * parts, job.output.member_stride = parts;
    }
    launcher.launch(cellwise<T>, plans * parts, kCellwiseThreads, job);
    if (is_last) return;
    const Source<T> partial{static_cast<const T*>(job.output.data), extent.members * parts, parts,
                            1, 0};
    job = {Formula::same, {partial}, step.output, extent, highest};
    job.extent.cells = parts;
  }
}

SE2_INSTANTIATE_PERFORM(Cellwise)

}  // namespace se2cuda::cuda
