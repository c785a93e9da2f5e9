// The instructions of tensor cores, by the layouts of the PTX manual.
#include <algorithm>

#include "cuda_runtime.h"

namespace emulator {
namespace {

// Of a register that holds two.
float half_of(uint32_t both, int which) { return __uint_as_float(both >> 16 * which << 16); }

}  // namespace

uint32_t to_bfloat16(float first, float second) {
  const auto nearest = [](float x) {
    const uint32_t bits = __float_as_uint(x);
    return x != x ? 0x7fff : (bits + 0x7fff + (bits >> 16 & 1)) >> 16;
  };
  return nearest(first) | nearest(second) << 16;
}

void load_matrix(uint32_t (&a)[4], const uint32_t* row) {
  const uint64_t* rows = exchange(0xffffffff, reinterpret_cast<uintptr_t>(row));
  const int lane = threadIdx.x % 32;
  for (int k = 0; k < 4; ++k)
    a[k] = reinterpret_cast<const uint32_t*>(rows[8 * k + lane / 4])[lane % 4];
}

void multiply_add(float (&c)[4], const uint32_t (&a)[4], uint32_t upper, uint32_t lower) {
  // A lane may go on to the next product while others still read this one.
  static uint32_t held[1024][2][6], turns[1024];
  const int lane = threadIdx.x % 32, first = threadIdx.x - lane, turn = turns[threadIdx.x] ^= 1;
  uint32_t* own = std::copy_n(a, 4, held[threadIdx.x][turn]);
  own[0] = upper, own[1] = lower;
  __syncwarp();
  for (int result = 0; result < 4; ++result) {
    const int column = lane % 4 * 2 + result % 2;
    double sum = c[result];
    for (int k = 0; k < 16; ++k) {
      const uint32_t left = held[first + lane / 4 * 4 + k % 8 / 2][turn][k / 8 * 2 + result / 2];
      const uint32_t right = held[first + column * 4 + k % 8 / 2][turn][4 + k / 8];
      sum += double(half_of(left, k % 2)) * half_of(right, k % 2);
    }
    c[result] = float(sum);
    if (fabs(c[result]) > fabs(sum)) c[result] = nextafterf(c[result], 0);  // they truncate
  }
}

}  // namespace emulator
