// Sheared passes, in place of the stencil for long, thin kernels.
#pragma once

#include "se2cuda.h"

namespace se2cuda::cpu {

template <class T>
bool shear_pays(const se2cuda_grid& grid, const se2cuda_gibbs& kernel, double depth,
                const se2cuda_cpu_context& context);

template <class T>
void run_sheared(const se2cuda_grid& grid, const se2cuda_gibbs& kernel, double depth, bool in_logs,
                 const T* input, T* output, const se2cuda_cpu_context& context);

}  // namespace se2cuda::cpu
