#include "cpu/sheared_driver.hpp"

#include <map>

#include "common/drivers.hpp"
#include "common/shear.hpp"
#include "cpu/dispatch.hpp"
#include "cpu/line_plan.hpp"
#include "cpu/parallel.hpp"
#include "cpu/recent.hpp"

namespace se2cuda::cpu {
namespace {

constexpr int64_t kCellsPerRound = 1 << 18;

// A form, taken by the rows of a slice or of its transpose.
template <class T>
struct Way {
  bool transposed;
  int64_t rows, columns;
  Shear shear;
  double phases, reach;

  Way(const se2cuda_grid& grid, const se2cuda_gibbs& kernel, int64_t m, double depth,
      bool transposed)
      : transposed(transposed),
        rows(transposed ? grid.width : grid.height),
        columns(transposed ? grid.height : grid.width),
        shear(kernel, m, transposed),
        phases(std::ceil(std::sqrt(2 * shear.row) / lattice_spacing(alias_accuracy<T>(depth)))),
        reach(std::floor(std::sqrt(depth / (2 * shear.row)) + 1)) {}

  // For each cell, in multiply-adds. Those of the row passes wait for unaligned loads.
  double work() const {
    const auto whole_runs = [](double cells) { return std::ceil(cells / kRowRun<T>) * kRowRun<T>; };
    const double length = double(columns) + 2 * reach, slope = std::abs(shear.slope);
    const double by_rows =
        1.5 * (2 * reach + 4) * (whole_runs(length) + whole_runs(double(columns)));
    const double by_columns =
        (sizeof(T) == 4 ? 50 : 90) * (length + 16) * (1 + slope * 16 / length);
    return phases * (by_rows + by_columns) / double(columns);
  }

  static Way cheaper(const se2cuda_grid& grid, const se2cuda_gibbs& kernel, int64_t m,
                     double depth) {
    const Way plain(grid, kernel, m, depth, false), turned(grid, kernel, m, depth, true);
    return turned.work() < plain.work() ? turned : plain;
  }
};

template <class T>
class ShearedPlan {
 public:
  std::vector<ShearedLink<T>> links;
  int64_t gap = 0, lattice_size = 0, strip_size = 0;
  double work = 0;  // for each cell

  ShearedPlan(ShearedPlan&&) = default;  // a copy would point into the tables of the original

  ShearedPlan(const se2cuda_grid& grid, const se2cuda_gibbs& kernel, double depth) {
    const int64_t n = kernel.orientations;
    for (int64_t output = 0; output < grid.slices; ++output) {
      for (int64_t source = 0; source < n; ++source) {
        const double cost = turn_cost(kernel, output - source);
        if (cost > depth) continue;
        // A turn leaves less depth for the rest. Links with about as much share their tables.
        const int64_t m = (output + source) % n;
        const double left = depth / 8 * larger(std::ceil(8 * (1 - cost / depth)), 1.0);
        const auto way = Way<T>::cheaper(grid, kernel, m, left);
        auto found = tables_.find({m, left});
        if (found == tables_.end())
          found = tables_.emplace(std::pair(m, left), make_tables(way, left)).first;
        links.push_back({view(way, found->second), source % grid.slices, T(std::exp(-cost))});
        work += way.work() / double(grid.slices);
      }
    }
  }

 private:
  struct Tables {
    LinePlan<T> down, up;
    int64_t points;
    std::vector<int64_t> shifts;
    std::vector<T> row_weights;
  };

  Tables make_tables(const Way<T>& way, double depth) {
    const auto phases = int64_t(way.phases), reach = int64_t(way.reach);
    const double accuracy = alias_accuracy<T>(depth), spacing = lattice_spacing(accuracy);
    const double step = std::sqrt(2 * way.shear.column), margin = std::sqrt(accuracy / 2);
    const auto points = int64_t(std::ceil((double(way.rows - 1) * step + 2 * margin) / spacing));
    const double gain =
        lattice_gain(spacing) * lattice_gain(std::sqrt(2 * way.shear.row) / way.phases);
    Tables tables{{{points, step, spacing, std::log(gain), 0}, way.rows, depth},
                  {{way.rows, spacing, step, 0, 0}, points, depth},
                  points,
                  {},
                  {}};

    for (int64_t y = 0; y < way.rows; ++y)
      tables.shifts.push_back(int64_t(std::floor(way.shear.slope * double(y))));
    for (int64_t phase = 0; phase < phases; ++phase) {
      for (int64_t y = 0; y < way.rows; ++y) {
        const double fraction = std::fma(way.shear.slope, double(y), -double(tables.shifts[y]));
        for (int64_t tap = -reach; tap <= reach; ++tap) {
          const double distance = double(tap) + (fraction - double(phase) / way.phases);
          const double cost = 2 * way.shear.row * distance * distance;
          tables.row_weights.push_back(cost <= depth ? T(std::exp(-cost)) : T(0));
        }
      }
    }

    const int64_t pitch = round_up(way.columns + 2 * reach, kRowRun<T>) + 2 * kMostLineStrip;
    gap = larger(gap, 2 * reach);
    lattice_size = larger(lattice_size, (way.rows + 1) * pitch);
    strip_size = larger(strip_size, (way.rows + points + 2 * kLineBlock) * kMostLineStrip);
    return tables;
  }

  static ShearedForm<T> view(const Way<T>& way, const Tables& tables) {
    return {way.transposed,           int64_t(way.phases),       int64_t(way.reach),
            tables.shifts.data(),     tables.row_weights.data(), tables.points,
            tables.down.bands.data(), tables.up.bands.data(),    tables.down.weights.data(),
            tables.up.weights.data()};
  }

  std::map<std::pair<int64_t, double>, Tables> tables_;
};

template <class T>
PaddedSlice padded_slice(int64_t rows, int64_t columns, int64_t gap, int64_t first) {
  const int64_t pitch = round_up(columns + gap, kRowRun<T>);
  return {rows, columns, pitch, first, rows * pitch + round_up(gap, kRowRun<T>) + kRowRun<T>};
}

}  // namespace

template <class T>
bool shear_pays(const se2cuda_grid& grid, const se2cuda_gibbs& kernel, double depth,
                const se2cuda_cpu_context& context) {
  double saved = stencil_work(grid, kernel, depth) * double(kernel.orientations);
  if (saved < 100.0 * double(kernel.orientations)) return false;
  const double cost = kernels<T>(context).shear_cost;
  for (int64_t m = 0; m < kernel.orientations; ++m)
    saved -= cost * Way<T>::cheaper(grid, kernel, m, depth).work();
  return saved > 0;
}

template <class T>
void run_sheared(const se2cuda_grid& grid, const se2cuda_gibbs& kernel, double depth, bool in_logs,
                 const T* input, T* output, const se2cuda_cpu_context& context) {
  const auto key = gibbs_key(grid, kernel, depth);
  const auto plan =
      recent_plan<ShearedPlan<T>>(key, [&] { return ShearedPlan<T>(grid, kernel, depth); });
  const PaddedSlice plain = padded_slice<T>(grid.height, grid.width, plan->gap, 0);
  const PaddedSlice transposed = padded_slice<T>(grid.width, grid.height, plan->gap, plain.size);
  const int64_t both = plain.size + transposed.size, cells = grid.slices * grid.height * grid.width;
  const int64_t items =
      smaller(grid.batch, ceil_div(kCellsPerRound * larger(context.threads / 2, 1), cells));

  Team team(context, items * grid.slices, plan->work * double(items * cells));
  const Scratch<T> padded(items * grid.slices * both), peaks(items * grid.slices);
  const Scratch<T> scratch(both + plan->lattice_size + plan->strip_size, team.size());
  const Kernels<T>& kernel_set = kernels<T>(context);
  for (int64_t first = 0; first < grid.batch; first += items) {
    const ShearedJob<T> job{grid,
                            in_logs,
                            plan->gap,
                            {plain, transposed},
                            plan->links.data(),
                            int64_t(plan->links.size()) / grid.slices,
                            plan->lattice_size,
                            input + first * cells,
                            output + first * cells,
                            padded.of(),
                            peaks.of()};
    const int64_t slices = smaller(items, grid.batch - first) * grid.slices;
    team.run(slices, [&](int64_t slice, int) { kernel_set.find_peak(job, slice); });
    team.run(slices, [&](int64_t slice, int) { kernel_set.pad_slice(job, slice); });
    team.run(slices, [&](int64_t slice, int member) {
      kernel_set.sheared_sum(job, slice, scratch.of(member));
    });
  }
}

SE2_INSTANTIATE(shear_pays)
SE2_INSTANTIATE(run_sheared)

}  // namespace se2cuda::cpu
