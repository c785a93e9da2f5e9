#pragma once

#include <cstdint>

#ifdef __CUDACC__
#define SE2_ANYWHERE __host__ __device__
#define SE2_UNROLLED _Pragma("unroll")
#else
#define SE2_ANYWHERE
#define SE2_UNROLLED
#endif

// Static, so that the linker never swaps in a copy built for another instruction set.
namespace se2cuda {

template <class T>
SE2_ANYWHERE static constexpr T smaller(T a, T b) {
  return a < b ? a : b;
}

template <class T>
SE2_ANYWHERE static constexpr T larger(T a, T b) {
  return a > b ? a : b;
}

template <class A, class B>
SE2_ANYWHERE static constexpr A ceil_div(A count, B step) {
  return (count + step - 1) / step;
}

template <class A, class B>
SE2_ANYWHERE static constexpr A round_up(A count, B step) {
  return ceil_div(count, step) * step;
}

// That tell this many things apart.
static constexpr int bits_for(int64_t count) {
  int bits = 0;
  while (int64_t(1) << bits < count) ++bits;
  return bits;
}

template <class T>
SE2_ANYWHERE static constexpr T wrap(T index, T period) {
  return (index % period + period) % period;
}

}  // namespace se2cuda
