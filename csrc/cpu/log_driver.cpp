#include <limits>
#include <vector>

#include "common/drivers.hpp"
#include "common/half_angle.hpp"
#include "common/status.hpp"
#include "cpu/dispatch.hpp"
#include "cpu/parallel.hpp"
#include "cpu/recent.hpp"

namespace se2cuda::cpu {
namespace {

constexpr int64_t kTilesPerTask = 64;
constexpr int64_t kCellsPerRound = 1 << 18;  // the trees of one round stay in the cache

template <class T>
Form<T> make_form(const Axes& axes) {
  Form<T> form;
  for (int q = 0; q < 16; ++q) {
    for (int p = 0; p < 16; ++p) {
      const double dx = p % 4 - q % 4, dy = p / 4 - q / 4;
      form.coupling[q].value[p] = T(std::exp(-axes.cost(dx, dy)));
      form.along[q].value[p] = T(axes.ax * dx + axes.ay * dy);
      form.across[q].value[p] = T(axes.bx * dx + axes.by * dy);
    }
  }
  set_quadratic(form, axes);
  return form;
}

template <class T>
struct LogPlan {
  std::vector<Form<T>> forms;
  std::vector<Link<T>> links;
  bool factored;

  LogPlan(LogPlan&&) = default;  // a copy would point into the forms of the original

  LogPlan(int64_t slices, const se2cuda_gibbs& kernel) : factored(factors_over_tiles<T>(kernel)) {
    const int64_t n = kernel.orientations;
    for (int64_t m = 0; m < n; ++m) forms.push_back(make_form<T>(mid_angle_axes(kernel, m)));
    for (int64_t output = 0; output < slices; ++output) {
      for (int64_t k = 0; k < n; ++k) {
        const int64_t steps = nearest_turn(k);
        const int64_t source = wrap(output + steps, n);
        const double cost = turn_cost(kernel, steps), most = std::numeric_limits<T>::max();
        links.push_back({&forms[(output + source) % n], int32_t(source % slices),
                         cost > most ? std::numeric_limits<T>::infinity() : T(cost)});
      }
    }
  }
};

TreeShape tree_shape(const se2cuda_grid& grid) {
  TreeShape tree{};
  int64_t x = ceil_div(grid.width, 4), y = ceil_div(grid.height, 4);
  do {
    tree.blocks_x[tree.levels] = x = ceil_div(x, 4);
    tree.blocks_y[tree.levels] = y = ceil_div(y, 4);
    tree.first_block[tree.levels++] = tree.blocks;
    tree.blocks += x * y;
  } while (x * y > 1);
  return tree;
}

}  // namespace

template <class T>
void run_log_sum(const se2cuda_grid& grid, const se2cuda_gibbs& given, const T* input, T* output,
                 const se2cuda_cpu_context& context) {
  const se2cuda_gibbs kernel = representable<T>(given);
  const std::array<double, 5> key{kernel.along, kernel.across, kernel.turn,
                                  double(kernel.orientations), double(grid.slices)};
  const auto plan = recent_plan<LogPlan<T>>(key, [&] { return LogPlan<T>(grid.slices, kernel); });

  const TreeShape tree = tree_shape(grid);
  const int64_t cells = grid.slices * grid.height * grid.width;
  const int64_t leaves = tree.blocks_x[0] * tree.blocks_y[0];
  require(grid.slices * tree.blocks < 1 << 27, "one field must have fewer than 2^35 cells");
  const int64_t items = std::min(
      grid.batch,
      ceil_div(kCellsPerRound * larger(context.threads / 2, 1), grid.slices * leaves * 256));
  const int64_t tile_rows = ceil_div(kTilesPerTask, ceil_div(grid.width, 4));
  const int64_t bands = ceil_div(ceil_div(grid.height, 4), tile_rows);

  Team team(context, items * grid.slices * bands, 300.0 * kernel.orientations * items * cells);
  const Scratch<Tile<T>> tiles(items * grid.slices * tree.blocks * 16);
  const Scratch<Block<T>> blocks(items * grid.slices * tree.blocks);
  const Scratch<T> peaks(items * grid.slices);
  const Scratch<Visit<T>> queues(2 * (kernel.orientations * leaves + kQueueSlack), team.size());
  LogJob<T> job{grid,
                tree,
                kernel.orientations,

                plan->links.data(),
                plan->factored,
                steepest_slope<T>(grid, kernel),
                input,
                output,
                tiles.of(),
                blocks.of(),
                peaks.of()};

  const Kernels<T>& kernel_set = kernels<T>(context);
  for (int64_t first = 0; first < grid.batch; first += items) {
    const int64_t slices = std::min(items, grid.batch - first) * grid.slices;
    job.input = input + first * cells;
    job.output = output + first * cells;
    team.run(slices, [&](int64_t slice, int) { kernel_set.build_tree(job, slice); });
    team.run(slices * bands, [&](int64_t task, int member) {
      kernel_set.log_sum(job, task / bands, task % bands * tile_rows, tile_rows, queues.of(member));
    });
  }
}

SE2_INSTANTIATE(run_log_sum)

}  // namespace se2cuda::cpu
