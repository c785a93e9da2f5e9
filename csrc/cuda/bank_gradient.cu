#include "common/drivers.hpp"
#include "cuda/bank_gradient.cuh"
#include "cuda/launcher.cuh"

namespace se2cuda::cuda {
namespace {

// The kernel takes `blocks` for each part, and the parts share `pieces` of each field.
template <class T>
void launch_in_parts(void (*kernel)(BankGradientJob<T>, int64_t), int64_t blocks, int64_t pieces,
                     BankGradientJob<T> job, const se2cuda_cuda_context& context) {
  Launcher launcher(context);
  job.parts = int(smaller(job.repeats * pieces, ceil_div(4 * launcher.blocks_to_fill(), blocks)));
  job.partial = launcher.workspace<T>(job.parts * job.size());
  launcher.launch(kernel, blocks * job.parts, kGradientThreads, job);
  launcher.launch(add_partial_gradients<T>, ceil_div(job.size(), kGradientThreads),
                  kGradientThreads, job);
}

}  // namespace

template <class T>
void run_bank_gradient(const se2cuda_grid& grid, const se2cuda_bank& bank, const T* input,
                       const T* cotangent, T* gradient, const se2cuda_cuda_context& context) {
  const int64_t repeats = grid.batch / bank.channels;
  const BankGradientJob<T> job{{grid, bank}, repeats, input, nullptr, cotangent, gradient};
  const int64_t blocks = bank.channels * grid.slices * ceil_div(bank.turns, kTurns) *
                         job.window.chunks_x() * job.window.chunks_y();
  launch_in_parts(bank_gradient<T>, blocks, int64_t(job.tiles_x()) * job.tiles_y(), job, context);
}

template <class T>
void run_min_plus_bank_gradient(const se2cuda_grid& grid, const se2cuda_bank& bank,
                                const int32_t* winners, const T* cotangent, T* gradient,
                                const se2cuda_cuda_context& context) {
  const int64_t repeats = grid.batch / bank.channels;
  const BankGradientJob<T> job{{grid, bank}, repeats, nullptr, winners, cotangent, gradient};
  const int64_t blocks = bank.channels * grid.slices * ceil_div(job.taps(), kGradientThreads);
  launch_in_parts(min_plus_bank_gradient<T>, blocks, ceil_div(job.area(), kWinnerRun), job,
                  context);
}

SE2_INSTANTIATE(run_bank_gradient)
SE2_INSTANTIATE(run_min_plus_bank_gradient)

}  // namespace se2cuda::cuda
