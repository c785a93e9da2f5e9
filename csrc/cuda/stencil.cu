#include "common/drivers.hpp"
#include "cuda/launcher.cuh"
#include "cuda/sheared_launch.cuh"
#include "cuda/stencil.cuh"
#include "cuda/tables.cuh"
#include "cuda/tensor_launch.cuh"

namespace se2cuda::cuda {
namespace {

constexpr int kMostColumnParts = 3;  // with more, staging would outweigh the sums

template <class T, class Taps>
void launch_stencil(Launcher& launcher, const se2cuda_grid& grid, Taps taps, Radius radius,
                    int64_t turn_reach, int64_t channels, Resting<T> resting, const T* input,
                    T* output) {
  StencilJob<T, Taps> job{taps,
                          {int(grid.height), int(grid.width)},
                          int(radius.x),
                          int(radius.y),
                          int(grid.slices),
                          int(smaller(turn_reach, grid.slices)),
                          channels,
                          (reinterpret_cast<uintptr_t>(input) | grid.width * 4) % 16 == 0,
                          resting,
                          input,
                          output};
  constexpr int kWidest = sizeof(T) == 4 ? 8 : 4;  // 64 registers of sums
  const int group = grid.slices > 2 ? kWidest : int(grid.slices);
  const int64_t tiles = grid.batch * ceil_div(grid.slices, group) * ceil_div(grid.width, 32) *
                        ceil_div(grid.height, kStencilWarps * kStencilRows);
  const int64_t cells = grid.slices * grid.height * grid.width, enough = launcher.blocks_to_fill();
  if (tiles && tiles < enough) {
    const int sources = smaller(group + 2 * job.turn_reach, job.slices);
    const int wanted = int(ceil_div(2 * enough, tiles));
    job.source_parts = ceil_div(sources, ceil_div(sources, wanted));
    job.column_parts = smaller(larger(wanted / (2 * sources), 1), kMostColumnParts);
  }
  if (job.parts() > 1) job.output = launcher.workspace<T>(grid.batch * job.parts() * cells);
  launcher.launch(group == 1   ? stencil<T, Taps, 1>
                  : group == 2 ? stencil<T, Taps, 2>
                               : stencil<T, Taps, kWidest>,
                  tiles * job.parts(), kStencilThreads, job);
  if (job.parts() > 1)
    launcher.launch(add_parts<T, Taps>, grid.batch * ceil_div(cells, kStencilThreads),
                    kStencilThreads,
                    PartsJob<T, Taps>{taps, cells, job.parts(), resting, job.output, output});
}

// Only a stencil has weights.
template <class T>
Tables<T> gibbs_tables(Launcher& launcher, const se2cuda_grid& grid, const Smoothing& how) {
  const se2cuda_gibbs kernel = representable<T>(how.kernel);
  if ((how.in_logs && std::isinf(how.depth)) || shear_pays<T>(launcher, grid, kernel, how.depth))
    return find_tables<T>(launcher, kernel, how.tables);
  const Radius radius = gibbs_radius(grid, kernel, how.depth);
  return find_tables<T>(launcher, kernel, how.tables, int(2 * radius.y + 1), int(radius.x + 1));
}

}  // namespace

template <class T>
void run_gibbs(const se2cuda_grid& grid, const Smoothing& how, const T* input, T* output,
               const se2cuda_cuda_context& context) {
  Launcher launcher(context);
  if constexpr (std::is_same_v<T, float>)
    if (const auto plan = TensorPlan::of(launcher, grid, how))
      return plan->launch(launcher, how, input, output);
  const se2cuda_gibbs kernel = representable<T>(how.kernel);
  const Tables<T> tables = gibbs_tables<T>(launcher, grid, how);
  const int64_t cells = grid.slices * grid.height * grid.width;
  const int64_t parts = how.in_logs ? ceil_div(cells, kCellsPerPeak) : 0;
  T* peaks = how.in_logs ? launcher.workspace<T>(grid.batch * parts) : nullptr;
  launcher.launch(find_peaks<T>, grid.batch * parts, kPeakThreads,
                  PeaksJob<T>{input, cells, parts, peaks});

  const GibbsTaps<T> taps{tables, int(kernel.orientations), T(std::exp(-how.depth)), peaks, parts};
  if (!tables.rows) return launch_sheared(launcher, grid, kernel, how.depth, taps, input, output);
  if (how.in_logs) {
    T* entered = launcher.workspace<T>(grid.batch * cells);
    launcher.launch(convert_cells<T>, grid.batch * ceil_div(cells, kCellsToEnter), kPeakThreads,
                    ConversionJob<T>{taps, cells, input, entered, nullptr});
    input = entered;
  }
  launch_stencil(launcher, grid, taps, {tables.columns - 1, tables.rows / 2},
                 turns_within(kernel, how.depth) / 2, 1, Resting<T>(how.pruning, grid.batch), input,
                 output);
}

template <class T>
void run_convolve(const se2cuda_grid& grid, const se2cuda_bank& bank, const T* weights,
                  const T* input, T* output, const se2cuda_cuda_context& context) {
  Launcher launcher(context);
  const BankTaps<T> taps{weights, int(bank.turns), int(bank.height), int(bank.width)};
  launch_stencil(launcher, grid, taps, bank_radius(grid, bank), bank.turns / 2, bank.channels,
                 Resting<T>(), input, output);
}

SE2_INSTANTIATE(run_gibbs)
SE2_INSTANTIATE(run_convolve)

}  // namespace se2cuda::cuda

se2cuda_status se2cuda::write_tables(const se2cuda_grid* grid, const Smoothing* how,
                                     const se2cuda_cuda_context* context) {
  return guarded(grid->dtype, [&](auto zero) {
    validate(*grid, how->kernel, how->depth);
    cuda::Launcher launcher(*context);
    if (const auto plan = cuda::TensorPlan::of(launcher, *grid, *how)) {
      plan->weights(launcher, nullptr);
    } else {
      cuda::gibbs_tables<decltype(zero)>(launcher, *grid, *how);
    }
  });
}
