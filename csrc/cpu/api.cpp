// The C interface of the CPU kernels: validate, choose the element type, call a driver.
#include <cmath>

#include "common/status.hpp"
#include "cpu/drivers.hpp"

using namespace se2cuda;
using namespace se2cuda::cpu;

se2cuda_status se2cuda_cpu_apply(const se2cuda_grid* grid, const se2cuda_gibbs* kernel,
                                 double depth, const void* input, void* output,
                                 const se2cuda_cpu_context* context) {
  return guarded(grid->dtype, [&](auto zero) {
    using T = decltype(zero);
    validate(*grid, *kernel, depth);
    StencilDriver<T>::gibbs(*grid, *kernel, depth, StencilMode::kGibbs, (const T*)input, (T*)output,
                            *context);
  });
}

se2cuda_status se2cuda_cpu_log_apply(const se2cuda_grid* grid, const se2cuda_gibbs* kernel,
                                     double depth, const void* input, void* output,
                                     const se2cuda_cpu_context* context) {
  return guarded(grid->dtype, [&](auto zero) {
    using T = decltype(zero);
    validate(*grid, *kernel, depth);
    if (std::isinf(depth))
      return run_log_sum(*grid, *kernel, (const T*)input, (T*)output, *context);
    StencilDriver<T>::gibbs(*grid, *kernel, depth, StencilMode::kGibbsLog, (const T*)input,
                            (T*)output, *context);
  });
}

se2cuda_status se2cuda_cpu_convolve(const se2cuda_grid* grid, const se2cuda_bank* bank,
                                    const void* weights, const void* input, void* output,
                                    const se2cuda_cpu_context* context) {
  return guarded(grid->dtype, [&](auto zero) {
    using T = decltype(zero);
    validate(*grid, *bank);
    StencilDriver<T>::convolve(*grid, *bank, (const T*)weights, (const T*)input, (T*)output,
                               *context);
  });
}

se2cuda_status se2cuda_cpu_bank_gradient(const se2cuda_grid* grid, const se2cuda_bank* bank,
                                         const void* input, const void* cotangent, void* gradient,
                                         const se2cuda_cpu_context* context) {
  return guarded(grid->dtype, [&](auto zero) {
    using T = decltype(zero);
    validate(*grid, *bank);
    StencilDriver<T>::bank_gradient(*grid, *bank, (const T*)input, (const T*)cotangent,
                                    (T*)gradient, *context);
  });
}

se2cuda_status se2cuda_cpu_rescale(const se2cuda_rescaling* step,
                                   const se2cuda_cpu_context* context) {
  return guarded(step->dtype, [&](auto zero) {
    validate(*step);
    run_rescale<decltype(zero)>(*step, *context);
  });
}
