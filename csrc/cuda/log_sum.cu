#include "common/drivers.hpp"
#include "cuda/launcher.cuh"
#include "cuda/log_sum.cuh"

namespace se2cuda::cuda {

template <class T>
void run_log_sum(const se2cuda_grid& grid, const se2cuda_gibbs& kernel, const T* input, T* output,
                 const se2cuda_cuda_context& context) {
  Launcher launcher(context);
  LogJob<T> job{};
  job.kernel = representable<T>(kernel);
  job.slices = int(grid.slices), job.height = int(grid.height), job.width = int(grid.width);
  job.item_slices = grid.batch * grid.slices;
  job.input = input, job.output = output;
  for (job.nodes = job.nodes_on(0); !job.root_level || job.nodes_on(job.root_level) > 1;) {
    job.first_node[++job.root_level] = job.nodes;
    job.nodes += job.nodes_on(job.root_level);
  }
  job.steepest = steepest_slope<T>(grid, job.kernel);
  job.safe_cut = T(std::log(Number<T>::epsilon / double(kernel.orientations * job.nodes)));
  job.forms = launcher.workspace<Form<T>>(kernel.orientations);
  job.tiles = launcher.workspace<Tile<T>>(job.item_slices * job.nodes_on(0));
  job.planes = launcher.workspace<Plane<T>>(job.item_slices * job.nodes);

  launcher.launch(build_leaves<T>, 1 + job.item_slices * job.nodes_on(1), kTreeThreads, job);
  for (job.building = 2; job.building <= job.root_level; ++job.building) {
    const int64_t nodes = job.item_slices * job.nodes_on(job.building);
    launcher.launch(build_level<T>, ceil_div(nodes, kTreeThreads / 16), kTreeThreads, job);
  }
  launcher.launch(factors_over_tiles<T>(job.kernel) ? log_sum<T, true> : log_sum<T, false>,
                  ceil_div(job.item_slices * job.nodes_on(0), kLogWarps<T>), 32 * kLogWarps<T>,
                  job);
}

SE2_INSTANTIATE(run_log_sum)

}  // namespace se2cuda::cuda
