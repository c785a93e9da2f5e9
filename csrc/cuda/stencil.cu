#include "common/drivers.hpp"
#include "cuda/launcher.cuh"
#include "cuda/sheared_launch.cuh"
#include "cuda/stencil.cuh"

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

}  // namespace

template <class T>
void run_gibbs(const se2cuda_grid& grid, const se2cuda_gibbs& given, double depth, bool in_logs,
               const T* input, T* output, const se2cuda_cuda_context& context) {
  Launcher launcher(context);
  const se2cuda_gibbs kernel = representable<T>(given);
  const int64_t cells = grid.slices * grid.height * grid.width;
  const int64_t parts = in_logs ? ceil_div(cells, kCellsPerPeak) : 0;
  Form<T>* forms = launcher.workspace<Form<T>>(kernel.orientations);
  T* peaks = in_logs ? launcher.workspace<T>(grid.batch * parts) : nullptr;
  launcher.launch(prepare_gibbs<T>, 1 + grid.batch * parts, kPrepareThreads,
                  PrepareJob<T>{kernel, forms, input, cells, parts, peaks});

  const GibbsTaps<T> taps{forms, T(depth), peaks, parts};
  if (shear_pays<T>(launcher, grid, kernel, depth))
    return launch_sheared(launcher, grid, kernel, depth, taps, input, output);
  const int64_t reach = turns_within(kernel, depth) / 2;
  launch_stencil(launcher, grid.batch,
                 make_job(grid, taps, gibbs_radius(grid, kernel, depth), kernel.orientations, reach,
                          1, input, output));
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
