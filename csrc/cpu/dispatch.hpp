// Chooses an instruction set at run time.
#pragma once

#include "cpu/jobs.hpp"

namespace se2cuda::cpu {

const InstructionSet& instruction_set(const se2cuda_cpu_context& context);

template <class T>
const Kernels<T>& kernels(const se2cuda_cpu_context& context) {
  if constexpr (sizeof(T) == 4) {
    return instruction_set(context).float32;
  } else {
    return instruction_set(context).float64;
  }
}

}  // namespace se2cuda::cpu
