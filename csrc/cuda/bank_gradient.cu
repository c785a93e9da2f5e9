#include "common/drivers.hpp"
#include "common/half_angle.hpp"
#include "cuda/bank_gradient.cuh"
#include "cuda/launcher.cuh"

namespace se2cuda::cuda {

template <class T>
void run_bank_gradient(const se2cuda_grid& grid, const se2cuda_bank& bank, const T* input,
                       const T* cotangent, T* gradient, const se2cuda_cuda_context& context) {
  Launcher launcher(context);
  const Radius radius = bank_radius(grid, bank);
  BankGradientJob<T> job{bank,
                         {int(grid.height), int(grid.width)},
                         {int(radius.x), int(radius.y)},
                         int(grid.slices),
                         0,
                         grid.batch / bank.channels,
                         input,
                         cotangent,
                         nullptr,
                         gradient};
  const int64_t blocks = bank.channels * grid.slices * ceil_div(bank.turns, kTurns) *
                         job.window.chunks_x() * job.window.chunks_y();
  const int64_t tiles = job.repeats * job.tiles_x() * job.tiles_y();
  job.parts = int(smaller(tiles, ceil_div(4 * launcher.blocks_to_fill(), blocks)));
  job.partial = launcher.workspace<T>(job.parts * job.size());
  launcher.launch(bank_gradient<T>, blocks * job.parts, kGradientThreads, job);
  launcher.launch(add_partial_gradients<T>, ceil_div(job.size(), kGradientThreads),
                  kGradientThreads, job);
}

SE2_INSTANTIATE(run_bank_gradient)

}  // namespace se2cuda::cuda
