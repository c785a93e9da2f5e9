// Each driver plans one operation, cuts it into tasks and runs them. Arguments are already valid.
#pragma once

#include "cpu/jobs.hpp"

namespace se2cuda::cpu {

template <class T>
struct StencilDriver {
  static void gibbs(const se2cuda_grid&, const se2cuda_gibbs&, double depth, StencilMode,
                    const T* input, T* output, const se2cuda_cpu_context&);
  static void convolve(const se2cuda_grid&, const se2cuda_bank&, const T* weights, const T* input,
                       T* output, const se2cuda_cpu_context&);
  static void bank_gradient(const se2cuda_grid&, const se2cuda_bank&, const T* input,
                            const T* cotangent, T* gradient, const se2cuda_cpu_context&);
};

template <class T>
void run_log_sum(const se2cuda_grid&, const se2cuda_gibbs&, const T* input, T* output,
                 const se2cuda_cpu_context&);

template <class T>
void run_rescale(const se2cuda_rescaling&, const se2cuda_cpu_context&);

}  // namespace se2cuda::cpu
