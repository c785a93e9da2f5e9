#include "common/drivers.hpp"
#include "cuda/launcher.cuh"
#include "cuda/lines.cuh"

namespace se2cuda::cuda {

template <class T>
void run_line_pass(const se2cuda_grid& grid, const se2cuda_lines& pass, double depth,
                   const T* input, T* output, const se2cuda_cuda_context& context) {
  const LineJob<T> job{
      pass,  int(grid.height), int(grid.width), T(depth), negligible_in_line<T>(grid.height), input,
      output};
  const int64_t blocks =
      grid.batch * grid.slices * ceil_div(grid.width, 32) * ceil_div(pass.outputs, 32);
  Launcher(context).launch(pass.in_logs ? line_pass<T, true> : line_pass<T, false>, blocks,
                           32 * kLineWarps, job);
}

SE2_INSTANTIATE(run_line_pass)

}  // namespace se2cuda::cuda
