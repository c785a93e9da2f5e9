// What each device implements: plan one operation and run it. Arguments are already valid.
// SE2_BACKEND is cpu or cuda.
#pragma once

#include "common/extended_api.hpp"
#include "common/operations.hpp"

#define SE2_PASTE(backend, name) se2cuda_##backend##_##name
#define SE2_EXPAND(backend, name) SE2_PASTE(backend, name)
#define SE2_C_NAME(name) SE2_EXPAND(SE2_BACKEND, name)

#define SE2_INSTANTIATE(name)                 \
  template decltype(name<float>) name<float>; \
  template decltype(name<double>) name<double>;

#define SE2_INSTANTIATE_PERFORM(Operation)                        \
  template void perform<float>(const Operation&, const Context&); \
  template void perform<double>(const Operation&, const Context&);

namespace se2cuda::SE2_BACKEND {

using Context = SE2_C_NAME(context);

template <class T>
void run_gibbs(const se2cuda_grid&, const Smoothing&, const T* input, T* output, const Context&);

template <class T>
void run_log_sum(const se2cuda_grid&, const Smoothing&, const T* input, T* output, const Context&);

template <class T>
void run_table_sum(const se2cuda_grid&, const se2cuda_table&, const T* input, T* output,
                   const Context&);

template <class T>
void run_line_pass(const se2cuda_grid&, const se2cuda_lines&, double depth, const T* input,
                   T* output, const Context&);

template <class T>
void run_convolve(const se2cuda_grid&, const se2cuda_bank&, const T* weights, const T* input,
                  T* output, const Context&);

template <class T>
void run_bank_gradient(const se2cuda_grid&, const se2cuda_bank&, const T* input, const T* cotangent,
                       T* gradient, const Context&);

template <class T>
void run_min_plus(const se2cuda_grid&, const se2cuda_bank&, bool dilate, const T* weights,
                  const T* input, T* output, int32_t* winners, const Context&);

template <class T>
void run_min_plus_input_gradient(const se2cuda_grid&, const se2cuda_bank&, const int32_t* winners,
                                 const T* cotangent, T* gradient, const Context&);

template <class T>
void run_min_plus_bank_gradient(const se2cuda_grid&, const se2cuda_bank&, const int32_t* winners,
                                const T* cotangent, T* gradient, const Context&);

#define SE2_DECLARE_PERFORM(Operation) \
  template <class T>                   \
  void perform(const Operation&, const Context&);
SE2_CPU_OPERATIONS(SE2_DECLARE_PERFORM)

}  // namespace se2cuda::SE2_BACKEND
