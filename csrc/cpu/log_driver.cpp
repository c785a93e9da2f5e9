#include <limits>
#include <vector>

#include "common/drivers.hpp"
#include "common/half_angle.hpp"
#include "common/shear.hpp"
#include "common/status.hpp"
#include "cpu/dispatch.hpp"
#include "cpu/parallel.hpp"
#include "cpu/recent.hpp"

namespace se2cuda::cpu {
namespace {

constexpr int64_t kTilesPerTask = 64;
constexpr int64_t kCellsPerRound = 1 << 18;  // the trees of one round stay in the cache

template <class T>
Form<T> make_form(const se2cuda_gibbs& kernel, int64_t mid_angle) {
  const Axes axes = mid_angle_axes(kernel, mid_angle);
  Form<T> form{};
  for (int q = 0; q < 16; ++q) {
    for (int p = 0; p < 16; ++p) {
      const double dx = p % 4 - q % 4, dy = p / 4 - q / 4;
      form.coupling[q % 4][4 * (3 - q / 4) + p] = T(std::exp(-axes.cost(dx, dy)));
      form.diagonals[4 * ((p / 4 - q / 4) & 3) + ((q - p) & 3)].value[q / 4 * 4 + p % 4] =
          T(std::exp(-axes.cost(dx, dy)));
      form.along[q].value[p] = T(axes.ax * dx + axes.ay * dy);
      form.across[q].value[p] = T(axes.bx * dx + axes.by * dy);
    }
  }
  set_quadratic(form, axes);
  const Shear square(kernel, mid_angle);  // which does not cancel, however thin the form
  form.lean = T(square.slope);
  form.row_curvature = T(square.row);
  form.column_curvature = T(square.column);
  return form;
}

// Planes that fit give log-amplitudes up to about the cost across a tile. Larger ones come of rough
// input, and their rounding would show, unless the sum is pruned. In any case, underflow beside
// them must stay negligible.
template <class T>
T amplitude_limit(const se2cuda_gibbs& kernel, Factoring factoring, bool to_rounding) {
  const double range = sizeof(T) == 4 && factoring != Factoring::kInDouble ? 64 : 660;
  if (factoring == Factoring::kInDouble || !to_rounding) return T(range);
  return T(smaller(cost_across_tile(kernel) + 12, range));
}

template <class T>
struct LogPlan {
  std::vector<Form<T>> forms;
  std::vector<Form<double>> forms_in_double;
  std::vector<Link<T>> links;
  Factoring factoring;
  T most_amplitude, most_pruned_amplitude;

  LogPlan(LogPlan&&) = default;  // a copy would point into the forms of the original

  LogPlan(int64_t slices, const se2cuda_gibbs& kernel)
      : factoring(factors_over_tiles<T>(kernel)        ? Factoring::kInOwnType
                  : factors_over_tiles<double>(kernel) ? Factoring::kInDouble
                                                       : Factoring::kNone),
        most_amplitude(amplitude_limit<T>(kernel, factoring, true)),
        most_pruned_amplitude(amplitude_limit<T>(kernel, factoring, false)) {
    const int64_t n = kernel.orientations;
    for (int64_t m = 0; m < n; ++m) forms.push_back(make_form<T>(kernel, m));
    if (factoring == Factoring::kInDouble) {
      forms_in_double.resize(n);
      for (int64_t m = 0; m < n; ++m)
        forms[m].in_double = &(forms_in_double[m] = make_form<double>(kernel, m));
    }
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
    const int level = tree.levels++;
    tree.blocks_x[level] = x = ceil_div(x, 4);
    tree.blocks_y[level] = y = ceil_div(y, 4);
    tree.stored_x[level] = level ? 4 * x - 3 : x;
    tree.stored_y[level] = level ? 4 * y - 3 : y;
    tree.first_block[level] = tree.blocks;
    tree.blocks += tree.stored_x[level] * tree.stored_y[level];
  } while (x * y > 1);
  return tree;
}

// Builds the trees of a few fields at a time, and has their output summed in bands of tile rows.
template <class T>
class Forest {
 public:
  Forest(const se2cuda_grid& grid, const se2cuda_cpu_context& context, double work_per_cell)
      : grid_(grid),
        tree_(tree_shape(grid)),
        cells_(grid.slices * grid.height * grid.width),
        items_(std::min(grid.batch, ceil_div(kCellsPerRound * larger(context.threads / 2, 1),
                                             grid.slices * leaves() * 256))),
        tile_rows_(ceil_div(kTilesPerTask, ceil_div(grid.width, 4))),
        bands_(ceil_div(ceil_div(grid.height, 4), tile_rows_)),
        team_(context, items_ * grid.slices * bands_, work_per_cell * items_ * cells_),
        build_(kernels<T>(context).build_tree) {
    require(blocks_in_field() < 1 << 27, "one field must have fewer than 2^34 cells");
  }

  int64_t leaves() const { return tree_.blocks_x[0] * tree_.blocks_y[0]; }
  int64_t blocks_in_field() const { return grid_.slices * tree_.blocks; }
  int members() const { return team_.size(); }

  // sum(job, item_slice, first_tile_row, tile_rows, member)
  template <class Sum>
  void run(T steepest, Factoring factoring, bool has_lists, Resting<T> resting, const T* input,
           T* output, Sum sum) {
    const int64_t tile_count = items_ * grid_.slices * tree_.blocks * 16;
    const Scratch<Tile<T>> tiles(tile_count);
    const int64_t factored = factoring == Factoring::kNone
                                 ? 0
                                 : tile_count * (factoring == Factoring::kInDouble ? 2 : 1);
    const Scratch<Tile<T>> remainders(factored);
    const Scratch<Tilt<T>> tilts(factored * has_lists);
    const Scratch<Block<T>> blocks(items_ * grid_.slices * tree_.blocks);
    const Scratch<T> peaks(items_ * grid_.slices);
    prefer_huge_pages(output, grid_.batch * cells_ * sizeof(T));
    for (int64_t first = 0; first < grid_.batch; first += items_) {
      const int64_t slices = std::min(items_, grid_.batch - first) * grid_.slices;
      const TreeJob<T> job{grid_,
                           tree_,
                           steepest,
                           input + first * cells_,
                           output + first * cells_,
                           tiles.of(),
                           blocks.of(),
                           peaks.of(),
                           factoring,
                           remainders.of(),
                           has_lists ? tilts.of() : nullptr};
      team_.run(slices, [&](int64_t slice, int) {
        if (!resting.covers(first + slice / grid_.slices)) build_(job, slice);
      });
      // The slices of one band read the same input, so they follow one another.
      team_.run(slices * bands_, [&](int64_t task, int member) {
        const int64_t item = task / (grid_.slices * bands_), band = task / grid_.slices % bands_;
        if (resting.covers(first + item)) return;
        sum(job, item * grid_.slices + task % grid_.slices, band * tile_rows_, tile_rows_, member);
      });
    }
  }

 private:
  const se2cuda_grid& grid_;
  const TreeShape tree_;
  const int64_t cells_, items_, tile_rows_, bands_;
  Team team_;
  const decltype(Kernels<T>::build_tree) build_;
};

}  // namespace

template <class T>
void run_log_sum(const se2cuda_grid& grid, const Smoothing& how, const T* input, T* output,
                 const se2cuda_cpu_context& context) {
  const se2cuda_gibbs kernel = representable<T>(how.kernel);
  const std::array<double, 5> key{kernel.along, kernel.across, kernel.turn,
                                  double(kernel.orientations), double(grid.slices)};
  const auto plan = recent_plan<LogPlan<T>>(key, [&] { return LogPlan<T>(grid.slices, kernel); });
  Forest<T> forest(grid, context, 300.0 * kernel.orientations);
  const int64_t queue_length = kernel.orientations * forest.leaves() + kQueueSlack;
  const Scratch<int32_t> queues(5 * queue_length, forest.members());
  const Scratch<T> ceilings(kernel.orientations + kQueueSlack, forest.members());
  const T* log_masses = static_cast<const T*>(how.pruning.log_masses);
  // An entry of a list has 16 bits for its link, and 31 for its pair.
  const bool entries_fit = kernel.orientations <= std::numeric_limits<uint16_t>::max() &&
                           forest.blocks_in_field() <= (int64_t(1) << 31) / (16 * kBundle);
  int32_t* lists = entries_fit ? how.pruning.pair_lists : nullptr;
  const Scratch<Bucket<double>> buckets(lists ? kernel.orientations : 0, forest.members());
  const Scratch<int32_t> spare_words(kBundle * how.pruning.pair_list_words, forest.members());
  const int64_t tiles = ceil_div(grid.height, 4) * ceil_div(grid.width, 4);
  const auto log_sum = kernels<T>(context).log_sum;
  forest.run(
      steepest_slope<T>(grid, kernel), plan->factoring, lists, {how.pruning, grid.batch}, input,
      output, [&](const TreeJob<T>& trees, int64_t slice, int64_t first, int64_t rows, int member) {
        const int64_t earlier = (trees.input - input) / (grid.height * grid.width) * tiles;
        const LogJob<T> job{
            trees,
            kernel.orientations,
            plan->links.data(),
            flattest_curvature<T>(kernel),
            std::isinf(how.pruning.cut) ? plan->most_amplitude : plan->most_pruned_amplitude,
            queue_length,
            T(how.pruning.cut),
            T(how.pruning.loosest),
            log_masses ? log_masses + earlier : nullptr,
            lists ? lists + earlier * how.pruning.pair_list_words : nullptr,
            how.pruning.pair_list_words,
            how.pruning.searches};
        log_sum(
            job, slice, first, rows,
            {queues.of(member), ceilings.of(member), buckets.of(member), spare_words.of(member)});
      });
}

template <class T>
void run_table_sum(const se2cuda_grid& grid, const se2cuda_table& given, const T* input, T* output,
                   const se2cuda_cpu_context& context) {
  const Table<T> table = open_table<T>(grid, given);
  const auto table_sum = kernels<T>(context).table_sum;
  Forest<T>(grid, context, 1000.0 * grid.slices)
      .run(tamed<T>(given.steepest), Factoring::kNone, false, {}, input, output,
           [&](const TreeJob<T>& trees, int64_t slice, int64_t first, int64_t rows, int) {
             table_sum(trees, table, slice, first, rows);
           });
}

SE2_INSTANTIATE(run_log_sum)
SE2_INSTANTIATE(run_table_sum)

}  // namespace se2cuda::cpu
