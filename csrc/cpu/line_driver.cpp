#include "common/drivers.hpp"
#include "cpu/dispatch.hpp"
#include "cpu/line_plan.hpp"
#include "cpu/parallel.hpp"
#include "cpu/recent.hpp"

namespace se2cuda::cpu {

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
