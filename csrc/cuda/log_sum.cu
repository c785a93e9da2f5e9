#include "common/drivers.hpp"
#include "cuda/launcher.cuh"
#include "cuda/log_sum.cuh"
#include "cuda/table_sum.cuh"
#include "cuda/tables.cuh"

namespace se2cuda::cuda {
namespace {

// Launches the two lowest levels of the trees.
template <class T>
LogJob<T> start_trees(Launcher& launcher, const se2cuda_grid& grid, T steepest,
                      const Pruning& pruning, const T* input, T* output) {
  require(grid.slices * ceil_div(grid.height, 4) * ceil_div(grid.width, 4) < 1 << 30,
          "one field must have fewer than 2^34 cells");
  LogJob<T> job{};
  job.resting = {pruning, grid.batch * grid.slices};
  job.steepest = steepest;
  job.slices = int(grid.slices), job.height = int(grid.height), job.width = int(grid.width);
  job.item_slices = grid.batch * grid.slices;
  job.input = input, job.output = output;
  for (job.nodes = job.nodes_on(0); !job.root_level || job.nodes_on(job.root_level) > 1;) {
    job.first_node[++job.root_level] = job.nodes;
    job.nodes += job.nodes_on(job.root_level);
  }
  job.trees.tiles = launcher.workspace<Tile<T>>(job.item_slices * job.nodes_on(0));
  job.trees.planes = launcher.workspace<Plane<T>>(job.item_slices * job.nodes);
  launcher.launch(build_leaves<T>, job.item_slices * job.nodes_on(1), kTreeThreads, job);
  return job;
}

}  // namespace

template <class T>
void run_log_sum(const se2cuda_grid& grid, const Smoothing& how, const T* input, T* output,
                 const se2cuda_cuda_context& context) {
  Launcher launcher(context);
  const se2cuda_gibbs kernel = representable<T>(how.kernel);
  const Form<T>* forms = find_tables<T>(launcher, kernel, how.tables).forms;
  LogJob<T> job =
      start_trees(launcher, grid, steepest_slope<T>(grid, kernel), how.pruning, input, output);
  job.forms = forms, job.orientations = int(kernel.orientations);
  job.safe_cut = T(std::log(Number<T>::epsilon / double(kernel.orientations * job.nodes)));
  job.cell_cut = job.safe_cut - T(std::log(16.0));
  job.cut = T(how.pruning.cut), job.loosest = T(how.pruning.loosest);
  job.log_masses = static_cast<const T*>(how.pruning.log_masses);
  job.list_layout = {how.pruning.pair_list_words, job.orientations, job.nodes_y(1), job.nodes_x(1)};
  if (job.list_layout.fits()) job.pair_lists = how.pruning.pair_lists;
  job.pair_list_words = int(how.pruning.pair_list_words), job.searches = how.pruning.searches;
  job.usual_cut = usual_cut<T>(kernel.orientations);
  job.flattest = flattest_curvature<T>(kernel);
  for (job.building = 2; job.building <= job.root_level; ++job.building) {
    const int64_t nodes = job.item_slices * job.nodes_on(job.building);
    launcher.launch(build_level<T>, ceil_div(nodes, kTreeThreads / 16), kTreeThreads, job);
  }
  launcher.launch(factors_over_tiles<T>(kernel) ? log_sum<T, true> : log_sum<T, false>,
                  ceil_div(job.item_slices * job.nodes_on(0), kLogWarps<T>), 32 * kLogWarps<T>,
                  job);
}

template <class T>
void run_table_sum(const se2cuda_grid& grid, const se2cuda_table& table, const T* input, T* output,
                   const se2cuda_cuda_context& context) {
  Launcher launcher(context);
  const LogJob<T> trees =
      start_trees(launcher, grid, tamed<T>(table.steepest), kUnpruned, input, output);
  launcher.launch(table_sum<T>, ceil_div(trees.item_slices * trees.nodes_on(0), kTableWarps),
                  32 * kTableWarps, TableJob<T>{trees, open_table<T>(grid, table)});
}

SE2_INSTANTIATE(run_log_sum)
SE2_INSTANTIATE(run_table_sum)

}  // namespace se2cuda::cuda
