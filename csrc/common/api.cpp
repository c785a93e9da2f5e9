// The C interface, built once for each device: validate, choose the element type, call a driver.
#include <cmath>

#include "common/drivers.hpp"
#include "common/status.hpp"

using namespace se2cuda;
using namespace se2cuda::SE2_BACKEND;

namespace {

[[maybe_unused]] bool only_asks(const se2cuda_cpu_context&) { return false; }
[[maybe_unused]] bool only_asks(const se2cuda_cuda_context& context) {
  return context.workspace_query;
}

// Calls body(input, output) with their element type.
template <class Body>
se2cuda_status on_fields(const se2cuda_grid* grid, const void* operation, const Context* context,
                         const void* input, void* output, Body body) {
  if (!grid || !operation || !context) return fail(SE2CUDA_INVALID_ARGUMENT, "a struct is NULL");
  return guarded(grid->dtype, [&](auto zero) {
    require((input && output) || !grid->batch || only_asks(*context), "an array is NULL");
    require(!input || input != output, "the output must not be the input");
    body(static_cast<const decltype(zero)*>(input), static_cast<decltype(zero)*>(output));
  });
}

se2cuda_status smooth_once(const se2cuda_grid* grid, const se2cuda_gibbs* kernel, double depth,
                           bool in_logs, const void* input, void* output, const Context* context) {
  if (!kernel) return fail(SE2CUDA_INVALID_ARGUMENT, "a struct is NULL");
  const Smoothing how{*kernel, depth, in_logs, nullptr};
  return smooth(grid, &how, input, output, context);
}

}  // namespace

se2cuda_status se2cuda::smooth(const se2cuda_grid* grid, const Smoothing* how, const void* input,
                               void* output, const Context* context) {
  return on_fields(grid, how, context, input, output, [&](auto from, auto to) {
    validate(*grid, how->kernel, how->depth);
    const int64_t flags = how->pruning.resting_flags;
    require(!how->pruning.resting || (flags > 0 && grid->batch % flags == 0),
            "the flags must divide the fields");
    if (how->in_logs && std::isinf(how->depth)) return run_log_sum(*grid, *how, from, to, *context);
    run_gibbs(*grid, *how, from, to, *context);
  });
}

se2cuda_status SE2_C_NAME(apply)(const se2cuda_grid* grid, const se2cuda_gibbs* kernel,
                                 double depth, const void* input, void* output,
                                 const Context* context) {
  return smooth_once(grid, kernel, depth, false, input, output, context);
}

se2cuda_status SE2_C_NAME(log_apply)(const se2cuda_grid* grid, const se2cuda_gibbs* kernel,
                                     double depth, const void* input, void* output,
                                     const Context* context) {
  return smooth_once(grid, kernel, depth, true, input, output, context);
}

se2cuda_status SE2_C_NAME(table_log_apply)(const se2cuda_grid* grid, const se2cuda_table* table,
                                           const void* input, void* output,
                                           const Context* context) {
  return on_fields(grid, table, context, input, output, [&](auto from, auto to) {
    validate(*grid, *table);
    require((table->costs && table->floors) || only_asks(*context), "an array is NULL");
    run_table_sum(*grid, *table, from, to, *context);
  });
}

se2cuda_status SE2_C_NAME(line_pass)(const se2cuda_grid* grid, const se2cuda_lines* pass,
                                     double depth, const void* input, void* output,
                                     const Context* context) {
  return on_fields(grid, pass, context, input, output, [&](auto from, auto to) {
    validate(*grid, *pass, depth);
    run_line_pass(*grid, *pass, depth, from, to, *context);
  });
}

se2cuda_status SE2_C_NAME(convolve)(const se2cuda_grid* grid, const se2cuda_bank* bank,
                                    const void* weights, const void* input, void* output,
                                    const Context* context) {
  return on_fields(grid, bank, context, input, output, [&](auto from, auto to) {
    validate(*grid, *bank);
    require(weights || only_asks(*context), "an array is NULL");
    run_convolve(*grid, *bank, static_cast<decltype(from)>(weights), from, to, *context);
  });
}

se2cuda_status SE2_C_NAME(bank_gradient)(const se2cuda_grid* grid, const se2cuda_bank* bank,
                                         const void* input, const void* cotangent, void* gradient,
                                         const Context* context) {
  return on_fields(grid, bank, context, input, gradient, [&](auto from, auto to) {
    validate(*grid, *bank);
    require((to && (cotangent || !grid->batch)) || only_asks(*context), "an array is NULL");
    run_bank_gradient(*grid, *bank, from, static_cast<decltype(from)>(cotangent), to, *context);
  });
}

se2cuda_status SE2_C_NAME(min_plus)(const se2cuda_grid* grid, const se2cuda_bank* bank, int dilate,
                                    const void* weights, const void* input, void* output,
                                    int32_t* winners, const Context* context) {
  return on_fields(grid, bank, context, input, output, [&](auto from, auto to) {
    validate_min_plus(*grid, *bank);
    require(weights || only_asks(*context), "an array is NULL");
    run_min_plus(*grid, *bank, dilate != 0, static_cast<decltype(from)>(weights), from, to, winners,
                 *context);
  });
}

se2cuda_status SE2_C_NAME(min_plus_input_gradient)(const se2cuda_grid* grid,
                                                   const se2cuda_bank* bank, const int32_t* winners,
                                                   const void* cotangent, void* gradient,
                                                   const Context* context) {
  return on_fields(grid, bank, context, cotangent, gradient, [&](auto from, auto to) {
    validate_min_plus(*grid, *bank);
    require(winners || !grid->batch || only_asks(*context), "an array is NULL");
    run_min_plus_input_gradient(*grid, *bank, winners, from, to, *context);
  });
}

se2cuda_status SE2_C_NAME(min_plus_bank_gradient)(const se2cuda_grid* grid,
                                                  const se2cuda_bank* bank, const int32_t* winners,
                                                  const void* cotangent, void* gradient,
                                                  const Context* context) {
  return on_fields(grid, bank, context, cotangent, gradient, [&](auto from, auto to) {
    validate_min_plus(*grid, *bank);
    require((to && (winners || !grid->batch)) || only_asks(*context), "an array is NULL");
    run_min_plus_bank_gradient(*grid, *bank, winners, from, to, *context);
  });
}

se2cuda_status SE2_C_NAME(pose_sum)(const se2cuda_pose_sets* sets, const Context* context) {
  if (!sets || !context) return fail(SE2CUDA_INVALID_ARGUMENT, "a struct is NULL");
  return guarded(sets->dtype, [&](auto zero) {
    const bool is_whole = sets->poses && sets->others && sets->logs && sets->output;
    require(sets->batch >= 0, "batch must not be negative");
    require(is_whole || !sets->batch || only_asks(*context), "an array is NULL");
    const auto rows = [&](const void* data, int64_t height, int64_t width) {
      return Operand{const_cast<void*>(data),
                     sizeof zero,
                     sets->batch,
                     1,
                     1,
                     height,
                     width,
                     height * width,
                     0,
                     0};
    };
    const auto number = [](double value) {
      return Operand{nullptr, 0, 1, 1, 1, 1, 1, 0, 0, value};
    };
    const PoseSum step{
        rows(sets->output, 1, sets->count),
        rows(sets->poses, sets->count, 3),
        rows(sets->logs, 1, sets->other_count),
        rows(sets->others, sets->other_count, 3),
        number(sets->along),
        number(sets->across),
        number(sets->turn),
        number(sets->depth),
        number(0),
        number(0),
        sets->means ? rows(sets->means, SE2CUDA_POSE_MEANS, sets->count) : number(0)};
    validate(step);
    perform<decltype(zero)>(step, *context);
  });
}

se2cuda_status SE2_C_NAME(rescale)(const se2cuda_rescaling* given, const Context* context) {
  if (!given || !context) return fail(SE2CUDA_INVALID_ARGUMENT, "a struct is NULL");
  return guarded(given->dtype, [&](auto zero) {
    validate(*given);
    const int64_t problems = given->problems, members = given->members, cells = given->cells;
    const bool is_whole =
        given->log_scaling && given->log_smoothed && given->target && given->omega && given->error;
    require(is_whole || !problems || !members || only_asks(*context), "an array is NULL");
    const auto rows = [&](const void* data, int64_t count, int64_t length) {
      void* values = const_cast<void*>(data);
      return Operand{values, sizeof zero, problems, count, 1, 1, length, count * length, length, 0};
    };
    const auto by_plan = [&](const void* data) {
      return data ? rows(data, members, 1) : Operand{};
    };
    Rescaling step{rows(given->log_scaling, members, cells),
                   rows(given->log_smoothed, members, cells),
                   rows(given->target, members, cells),
                   rows(given->omega, 1, 1),
                   rows(given->error, members, ceil_div(cells, SE2CUDA_CELLS_PER_ERROR)),
                   by_plan(given->target_factor),
                   by_plan(given->mean_weights)};
    step.target.problem_stride = given->target_problem_stride;
    step.target.member_stride = given->target_member_stride;
    validate(step);
    perform<decltype(zero)>(step, *context);
  });
}

#define SE2_DEFINE_RUN(Operation)                                                  \
  se2cuda_status se2cuda::run(const Operation* step, const Context* context) {     \
    const int64_t size = step->output.element_size;                                \
    return guarded(size == 4 ? SE2CUDA_FLOAT32 : SE2CUDA_FLOAT64, [&](auto zero) { \
      require(size == sizeof zero, "the output must hold float32 or float64");     \
      validate(*step);                                                             \
      perform<decltype(zero)>(*step, *context);                                    \
    });                                                                            \
  }
SE2_OPERATIONS(SE2_DEFINE_RUN)
