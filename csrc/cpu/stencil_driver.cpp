#include "common/drivers.hpp"
#include "cpu/bank_sums.hpp"
#include "cpu/dispatch.hpp"
#include "cpu/parallel.hpp"
#include "cpu/recent.hpp"
#include "cpu/sheared_driver.hpp"
#include "cpu/stencil_plan.hpp"

namespace se2cuda::cpu {
namespace {

template <class T>
void run_stencil(const se2cuda_grid& grid, const StencilPlan<T>& plan, StencilMode mode,
                 Resting<T> resting, const T* input, T* output,
                 const se2cuda_cpu_context& context) {
  const Bands& bands = plan.bands;
  const int64_t channels = plan.first_group.size() - 1, tasks = grid.batch * bands.count;
  const StencilJob<T> job{grid,
                          bands,
                          mode,
                          channels,
                          plan.first_group.data(),
                          plan.groups.data(),
                          plan.offsets.data(),
                          plan.weights.data(),
                          input,
                          output};
  const double work_per_cell = double(plan.weights.size()) / channels + 16.0 * grid.slices;
  Team team(context, tasks, work_per_cell * tasks * bands.span);
  const Scratch<T> scratch((2 * bands.copies + 1) * bands.buffer + grid.slices * bands.span,
                           team.size());
  const auto stencil = kernels<T>(context).stencil;
  team.run(tasks, [&](int64_t task, int member) {
    const int64_t item = task % grid.batch, next = smaller(item + team.size(), grid.batch - 1);
    if (!resting.covers(item)) stencil(job, item, task / grid.batch, next, scratch.of(member));
  });
}

}  // namespace

template <class T>
void run_gibbs(const se2cuda_grid& grid, const Smoothing& how, const T* input, T* output,
               const se2cuda_cpu_context& context) {
  const se2cuda_gibbs& kernel = how.kernel;
  const double depth = how.depth;
  const bool in_logs = how.in_logs;
  if (shear_pays<T>(grid, representable<T>(kernel), depth, context))
    return run_sheared(grid, representable<T>(kernel), depth, in_logs, input, output, context);
  const int group_size = instruction_set(context).group_size;
  const auto key = gibbs_key(grid, kernel, depth, group_size, grid.batch == 1);
  const auto plan = recent_plan<StencilPlan<T>>(
      key, [&] { return plan_gibbs<T>(grid, representable<T>(kernel), depth, group_size); });
  run_stencil(grid, *plan, in_logs ? StencilMode::kGibbsLog : StencilMode::kGibbs,
              {how.pruning, grid.batch}, input, output, context);
}

template <class T>
void run_convolve(const se2cuda_grid& grid, const se2cuda_bank& bank, const T* weights,
                  const T* input, T* output, const se2cuda_cpu_context& context) {
  const auto plan = plan_bank(grid, bank, weights, instruction_set(context).group_size);
  run_stencil(grid, plan, plan.paired ? StencilMode::kEven : StencilMode::kGeneral, {}, input,
              output, context);
}

template <class T>
void run_bank_gradient(const se2cuda_grid& grid, const se2cuda_bank& bank, const T* input,
                       const T* cotangent, T* gradient, const se2cuda_cpu_context& context) {
  const Bands bands = cut_into_bands(grid, bank_radius(grid, bank), 1024, 0);
  const BankGradientJob<T> job{grid, bank, bands, input, cotangent};
  const BankSums sums(grid, bank);
  const double taps = double(bank.turns * bank.height * bank.width);
  Team team(context, sums.tasks(), taps * grid.batch * grid.slices * bands.count * bands.span);
  const Scratch<T> scratch(bands.buffer + bank.turns * bands.span, team.size());
  const auto kernel = kernels<T>(context).bank_gradient;
  sums.run(team, gradient, [&](int64_t item, int64_t slice, int member, double* totals) {
    kernel(job, item, slice, scratch.of(member), totals);
  });
}

SE2_INSTANTIATE(run_gibbs)
SE2_INSTANTIATE(run_convolve)
SE2_INSTANTIATE(run_bank_gradient)

}  // namespace se2cuda::cpu
