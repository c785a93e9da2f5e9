// The C interface, built once for each device: validate, choose the element type, call a driver.
#include <cmath>

#include "common/drivers.hpp"
#include "common/status.hpp"

using namespace se2cuda;
using namespace se2cuda::SE2_BACKEND;

se2cuda_status SE2_C_NAME(apply)(const se2cuda_grid* grid, const se2cuda_gibbs* kernel,
                                 double depth, const void* input, void* output,
                                 const Context* context) {
  return guarded(grid->dtype, [&](auto zero) {
    using T = decltype(zero);
    validate(*grid, *kernel, depth);
    run_gibbs(*grid, *kernel, depth, false, (const T*)input, (T*)output, *context);
  });
}

se2cuda_status SE2_C_NAME(log_apply)(const se2cuda_grid* grid, const se2cuda_gibbs* kernel,
                                     double depth, const void* input, void* output,
                                     const Context* context) {
  return guarded(grid->dtype, [&](auto zero) {
    using T = decltype(zero);
    validate(*grid, *kernel, depth);
    if (std::isinf(depth))
      return run_log_sum(*grid, *kernel, (const T*)input, (T*)output, *context);
    run_gibbs(*grid, *kernel, depth, true, (const T*)input, (T*)output, *context);
  });
}

se2cuda_status SE2_C_NAME(table_log_apply)(const se2cuda_grid* grid, const se2cuda_table* table,
                                           const void* input, void* output,
                                           const Context* context) {
  return guarded(grid->dtype, [&](auto zero) {
    using T = decltype(zero);
    validate(*grid, *table);
    run_table_sum(*grid, *table, (const T*)input, (T*)output, *context);
  });
}

se2cuda_status SE2_C_NAME(convolve)(const se2cuda_grid* grid, const se2cuda_bank* bank,
                                    const void* weights, const void* input, void* output,
                                    const Context* context) {
  return guarded(grid->dtype, [&](auto zero) {
    using T = decltype(zero);
    validate(*grid, *bank);
    run_convolve(*grid, *bank, (const T*)weights, (const T*)input, (T*)output, *context);
  });
}

se2cuda_status SE2_C_NAME(bank_gradient)(const se2cuda_grid* grid, const se2cuda_bank* bank,
                                         const void* input, const void* cotangent, void* gradient,
                                         const Context* context) {
  return guarded(grid->dtype, [&](auto zero) {
    using T = decltype(zero);
    validate(*grid, *bank);
    run_bank_gradient(*grid, *bank, (const T*)input, (const T*)cotangent, (T*)gradient, *context);
  });
}

se2cuda_status SE2_C_NAME(rescale)(const se2cuda_rescaling* step, const Context* context) {
  return guarded(step->dtype, [&](auto zero) {
    validate(*step);
    run_rescale<decltype(zero)>(*step, *context);
  });
}
