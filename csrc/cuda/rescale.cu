#include "common/drivers.hpp"
#include "cuda/launcher.cuh"
#include "cuda/rescale.cuh"

namespace se2cuda::cuda {

template <class T>
void run_rescale(const Rescaling& step, const se2cuda_cuda_context& context) {
  const int64_t groups = step.problems * ceil_div(step.members, members_per_block(step));
  Launcher(context).launch(rescale<T>, groups * ceil_div(step.cells, kPart), 32 * kRescaleWarps,
                           step);
}

SE2_INSTANTIATE(run_rescale)

}  // namespace se2cuda::cuda
