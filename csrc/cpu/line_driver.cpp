#include <vector>

#include "common/drivers.hpp"
#include "cpu/dispatch.hpp"
#include "cpu/parallel.hpp"
#include "cpu/recent.hpp"

namespace se2cuda::cpu {
namespace {

template <class T>
struct LinePlan {
  std::vector<LineBand> bands;
  std::vector<T> weights;

  LinePlan(const se2cuda_lines& pass, int64_t rows, double depth) {
    const auto reach =
        int64_t(smaller(std::sqrt(depth) / larger(pass.input_step, 1e-200) + 0.5, double(rows)));
    for (int64_t first = 0; first < pass.outputs; first += kLineBlock) {
      Nearest nearest[kLineBlock];
      for (int k = 0; k < kLineBlock; ++k)
        nearest[k] = nearest_row(pass, rows, smaller(first + k, pass.outputs - 1));
      bands.push_back({larger<int64_t>(nearest[0].row - reach, 0),
                       smaller(nearest[kLineBlock - 1].row + reach + 1, rows),
                       int64_t(weights.size())});
      for (int64_t r = bands.back().first_row; r < bands.back().end_row; ++r) {
        for (const auto [row, gap] : nearest) {
          const double distance = double(r - row) * pass.input_step + gap,
                       cost = distance * distance;
          weights.push_back(cost <= depth ? T(std::exp(pass.gain - cost)) : T(0));
        }
      }
    }
  }
};

}  // namespace

template <class T>
void run_line_pass(const se2cuda_grid& grid, const se2cuda_lines& pass, double depth,
                   const T* input, T* output, const se2cuda_cpu_context& context) {
  // As deep as float32 weights can go, and in float64 as deep as pays.
  const bool whole = std::isinf(depth);
  if (whole) depth = sizeof(T) == 4 ? 76 : 300;
  const std::array<double, 6> key{pass.input_step, pass.output_step,     pass.gain,
                                  depth,           double(pass.outputs), double(grid.height)};
  const auto plan =
      recent_plan<LinePlan<T>>(key, [&] { return LinePlan<T>(pass, grid.height, depth); });
  const LineJob<T> job{grid,
                       pass,
                       whole,
                       T(depth),
                       negligible_in_line<T>(grid.height),
                       plan->bands.data(),
                       plan->weights.data(),
                       input,
                       output};
  const double work = double(plan->weights.size() + 30 * (grid.height + pass.outputs));
  const Kernels<T>& kernel_set = kernels<T>(context);
  const int64_t planes = grid.batch * grid.slices,
                strips = ceil_div(grid.width, kernel_set.line_strip);
  Team team(context, planes * strips, work * planes * grid.width);
  const Scratch<T> scratch(ceil_div(grid.height, kLineRun) * (2 * kLineRun + 1) * kMostLineStrip,
                           team.size());
  team.run(planes * strips, [&](int64_t task, int member) {
    kernel_set.line_pass(job, task / strips, task % strips, scratch.of(member));
  });
}

SE2_INSTANTIATE(run_line_pass)

}  // namespace se2cuda::cpu
