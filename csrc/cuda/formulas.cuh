// The formulas of `Cellwise`, for one thread.
#pragma once

#include "cuda/device.cuh"

namespace se2cuda::cuda::formulas {

template <class T>
SE2_DEVICE T if_below(T a, T b, T then, T otherwise) {
  return a < b ? then : otherwise;
}
template <class T>
SE2_DEVICE T abs(T x) {
  return fabs(x);
}
template <class T>
SE2_DEVICE T exp(T x) {
  return fast_exp(x);
}
template <class T>
SE2_DEVICE T log_of_mass(T x) {
  return log(x);
}

}  // namespace se2cuda::cuda::formulas

#define SE2_LANES cuda
#define SE2_LANEWISE_FUNCTION SE2_DEVICE
#include "common/formulas.hpp"
