// Products of bfloat16 matrices by a warp, from sm_80 on. Each register holds two neighbours.
#pragma once

#include <cstring>

#include "cuda/device.cuh"

#if !defined(__CUDACC__) || __CUDA_ARCH__ >= 800
#define SE2_HAS_TENSOR_CORES
#endif

namespace se2cuda::cuda {

constexpr int kOldestWithTensorCores = 80;

// Eight bfloat16, which are one row of a matrix.
using Row = Quad<uint32_t>;

// Two neighbours, each as the sum of two bfloat16, which together have 16 bits.
struct Split {
  uint32_t heads, tails;
};

#ifdef SE2_HAS_TENSOR_CORES

SE2_DEVICE uint32_t to_bfloat16(float first, float second) {
#ifdef __CUDACC__
  uint32_t both;
  asm("cvt.rn.bf16x2.f32 %0, %1, %2;" : "=r"(both) : "f"(second), "f"(first));
  return both;
#else
  return emulator::to_bfloat16(first, second);
#endif
}

SE2_DEVICE Split split(float first, float second) {
  const uint32_t heads = to_bfloat16(first, second);
  return {heads, to_bfloat16(first - __uint_as_float(heads << 16),
                             second - __uint_as_float(heads & 0xffff0000))};
}

// A matrix of 16 x 16 from shared memory. Lanes 0 to 15 name the left halves of its rows, and the
// others the right halves.
SE2_DEVICE void load_matrix(uint32_t (&a)[4], const Row* row) {
#ifdef __CUDACC__
  asm volatile("ldmatrix.sync.aligned.m8n8.x4.shared.b16 {%0, %1, %2, %3}, [%4];"
               : "=r"(a[0]), "=r"(a[1]), "=r"(a[2]), "=r"(a[3])
               : "r"(uint32_t(__cvta_generic_to_shared(row))));
#else
  emulator::load_matrix(a, row->at);
#endif
}

// C += A B, for B of 16 x 8. Lane 4 g + t holds B[2 t + 0 and 1, g] and the same eight rows down,
// and C[g, 2 t + 0 and 1] and the same eight rows down.
SE2_DEVICE void multiply_add(float (&c)[4], const uint32_t (&a)[4], uint32_t upper,
                             uint32_t lower) {
#ifdef __CUDACC__
  asm volatile(
      "mma.sync.aligned.m16n8k16.row.col.f32.bf16.bf16.f32 {%0, %1, %2, %3}, {%4, %5, %6, %7}, "
      "{%8, %9}, {%0, %1, %2, %3};"
      : "+f"(c[0]), "+f"(c[1]), "+f"(c[2]), "+f"(c[3])
      : "r"(a[0]), "r"(a[1]), "r"(a[2]), "r"(a[3]), "r"(upper), "r"(lower));
#else
  emulator::multiply_add(c, a, upper, lower);
#endif
}

#endif

}  // namespace se2cuda::cuda
