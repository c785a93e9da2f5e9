#include "common/drivers.hpp"
#include "cuda/launcher.cuh"
#include "cuda/min_plus.cuh"

namespace se2cuda::cuda {
namespace {

template <class Job>
void launch_walk(void (*kernel)(Job, int64_t), int64_t batch, const Job& job,
                 const se2cuda_cuda_context& context) {
  const int64_t blocks = batch * job.walk.slices * job.walk.tiles_x() * job.walk.tiles_y();
  Launcher(context).launch(kernel, blocks, kMinPlusThreads, job);
}

}  // namespace

template <class T>
void run_min_plus(const se2cuda_grid& grid, const se2cuda_bank& bank, bool dilate, const T* weights,
                  const T* input, T* output, int32_t* winners,
                  const se2cuda_cuda_context& context) {
  const MinPlusJob<T> job{{{grid, bank}}, T(dilate ? -1 : 1), weights, input, output, winners};
  launch_walk(min_plus<T>, grid.batch, job, context);
}

template <class T>
void run_min_plus_input_gradient(const se2cuda_grid& grid, const se2cuda_bank& bank,
                                 const int32_t* winners, const T* cotangent, T* gradient,
                                 const se2cuda_cuda_context& context) {
  const InputGradientJob<T> job{{{grid, bank}}, winners, cotangent, gradient};
  launch_walk(min_plus_input_gradient<T>, grid.batch, job, context);
}

SE2_INSTANTIATE(run_min_plus)
SE2_INSTANTIATE(run_min_plus_input_gradient)

}  // namespace se2cuda::cuda
