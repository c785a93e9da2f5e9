#include "common/drivers.hpp"
#include "cuda/launcher.cuh"
#include "cuda/sheared_launch.cuh"
#include "cuda/stencil.cuh"
#include "cuda/tables.cuh"

namespace se2cuda::cuda {
namespace {

// The largest register block and tile that still fill the device.
template <class T, class Taps>
void launch_stencil(Launcher& launcher, int64_t batch, const StencilJob<T, Taps>& job) {
  const auto blocks = [&](int group, int tile_height) {
    return batch * ceil_div(job.slices, group) * ceil_div(job.slab.width, kTileWidth) *
           ceil_div(job.slab.height, tile_height);
  };
  const int64_t enough = launcher.blocks_to_fill();
  if (job.slices == 1 && blocks(1, 16) >= enough) {
    launcher.launch(stencil<T, Taps, 1, 16>, blocks(1, 16), kStencilThreads, job);
  } else if (job.slices > 1 && blocks(4, 16) >= enough) {
    launcher.launch(stencil<T, Taps, 4, 16>, blocks(4, 16), kStencilThreads, job);
  } else if (job.slices > 1 && blocks(4, 4) >= enough) {
    launcher.launch(stencil<T, Taps, 4, 4>, blocks(4, 4), kStencilThreads, job);
  } else {
    launcher.launch(stencil<T, Taps, 1, 4>, blocks(1, 4), kStencilThreads, job);
  }
}

template <class T, class Taps>
StencilJob<T, Taps> make_job(const se2cuda_grid& grid, Taps taps, Radius radius,
                             int64_t orientations, int64_t turn_reach, int64_t channels,
                             const T* input, T* output) {
  return {taps,
          {int(grid.height), int(grid.width)},
          {int(radius.x), int(radius.y)},
          int(grid.slices),
          int(orientations),
          int(smaller(turn_reach, orientations)),
          channels,
          input,
          output};
}

// Only a stencil has weights.
template <class T>
Tables<T> gibbs_tables(Launcher& launcher, const se2cuda_grid& grid, const Smoothing& how) {
  const se2cuda_gibbs kernel = representable<T>(how.kernel);
  if ((how.in_logs && std::isinf(how.depth)) || shear_pays<T>(launcher, grid, kernel, how.depth))
    return find_tables<T>(launcher, kernel, how.tables);
  const Radius radius = gibbs_radius(grid, kernel, how.depth);
  return find_tables<T>(launcher, kernel, how.tables, int(radius.y + 1), int(2 * radius.x + 1));
}

}  // namespace

template <class T>
void run_gibbs(const se2cuda_grid& grid, const Smoothing& how, const T* input, T* output,
               const se2cuda_cuda_context& context) {
  Launcher launcher(context);
  const se2cuda_gibbs kernel = representable<T>(how.kernel);
  const Tables<T> tables = gibbs_tables<T>(launcher, grid, how);
  const int64_t cells = grid.slices * grid.height * grid.width;
  const int64_t parts = how.in_logs ? ceil_div(cells, kCellsPerPeak) : 0;
  T* peaks = how.in_logs ? launcher.workspace<T>(grid.batch * parts) : nullptr;
  launcher.launch(find_peaks<T>, grid.batch * parts, kPeakThreads,
                  PeaksJob<T>{input, cells, parts, peaks});

  const GibbsTaps<T> taps{tables, T(std::exp(-how.depth)), peaks, parts};
  if (!tables.rows) return launch_sheared(launcher, grid, kernel, how.depth, taps, input, output);
  if (how.in_logs) {
    T* entered = launcher.workspace<T>(grid.batch * cells);
    launcher.launch(convert_cells<T>, grid.batch * ceil_div(cells, kCellsToEnter), kPeakThreads,
                    ConversionJob<T>{taps, cells, input, entered, nullptr});
    input = entered;
  }
  launch_stencil(launcher, grid.batch,
                 make_job(grid, taps, {tables.columns / 2, tables.rows - 1}, kernel.orientations,
                          turns_within(kernel, how.depth) / 2, 1, input, output));
}

template <class T>
void run_convolve(const se2cuda_grid& grid, const se2cuda_bank& bank, const T* weights,
                  const T* input, T* output, const se2cuda_cuda_context& context) {
  Launcher launcher(context);
  const BankTaps<T> taps{weights, int(bank.turns), int(bank.height), int(bank.width)};
  launch_stencil(launcher, grid.batch,
                 make_job(grid, taps, bank_radius(grid, bank), grid.slices, bank.turns / 2,
                          bank.channels, input, output));
}

SE2_INSTANTIATE(run_gibbs)
SE2_INSTANTIATE(run_convolve)

}  // namespace se2cuda::cuda

se2cuda_status se2cuda::write_tables(const se2cuda_grid* grid, const Smoothing* how,
                                     const se2cuda_cuda_context* context) {
  return guarded(grid->dtype, [&](auto zero) {
    validate(*grid, how->kernel, how->depth);
    cuda::Launcher launcher(*context);
    cuda::gibbs_tables<decltype(zero)>(launcher, *grid, *how);
  });
}
