// Small tools for device code.
#pragma once

#include <cuda_runtime.h>

#include <cmath>

#include "common/integers.hpp"

#define SE2_DEVICE __device__ __forceinline__

namespace se2cuda::cuda {

constexpr unsigned kWholeWarp = 0xffffffff;
constexpr double kLog2E = 1.442695040888963407360, kLn2 = 0.693147180559945309417;

template <class T>
struct Number {
  static constexpr bool single = sizeof(T) == 4;
  static constexpr T epsilon = T(single ? 0x1p-23 : 0x1p-52);
  static constexpr T tiny = T(single ? 0x1p-126 : 0x1p-1022);
  static constexpr T huge = T(single ? 0x1.fffffep127 : 0x1.fffffffffffffp1023);
  static constexpr T infinity = T(INFINITY);
};

// Blocks for each multiprocessor. Left to itself, ptxas spills a few registers to fit in more.
template <class T>
constexpr int kLeastBlocks = sizeof(T) == 4 ? 4 : 2;

struct Slab {
  int height, width;
};

// Four neighbours that move in 128-bit transactions.
template <class T>
struct alignas(16) Quad {
  T at[4];
};

template <class T>
SE2_DEVICE Quad<T> quad_at(const T* aligned) {
  return *reinterpret_cast<const Quad<T>*>(aligned);
}

// A kernel's whole shared memory. Every architecture gives this much without being asked.
template <class Storage>
SE2_DEVICE Storage& shared_memory() {
  static_assert(sizeof(Storage) <= 48 * 1024);
#ifdef __CUDACC__
  __shared__ Storage storage;
  return storage;
#else
  return *static_cast<Storage*>(emulated_shared_memory(sizeof(Storage)));
#endif
}

// In float32 this is one multiply and one instruction of the special function unit. Subnormal
// results become zero.
SE2_DEVICE float fast_exp(float x) {
  float power = x * float(kLog2E);
#ifdef __CUDA_ARCH__
  asm("ex2.approx.ftz.f32 %0, %0;" : "+f"(power));
  return power;
#else
  return power < -126 ? 0 : exp2f(power);
#endif
}

SE2_DEVICE double fast_exp(double x) { return exp2(x * kLog2E); }

// Keeps the compiler from computing what depends on x before a loop, and holding it in registers.
SE2_DEVICE int not_hoisted(int x) {
#ifdef __CUDA_ARCH__
  asm volatile("" : "+r"(x));
#endif
  return x;
}

// A NaN is dropped.
template <class T>
SE2_DEVICE T clamp(T x, T low, T high) {
  return fmin(fmax(x, low), high);
}

// A branch around warp operations must be a vote, or else rest on integers: the compiler need not
// round a float alike in all lanes.
SE2_DEVICE bool any_lane(bool holds) { return __ballot_sync(kWholeWarp, holds); }

// Over each run of `width` lanes; every lane gets the answer.
template <int width = 32, class T, class Combine>
SE2_DEVICE T warp_reduce(T x, Combine combine) {
#pragma unroll
  for (int distance = width / 2; distance; distance /= 2)
    x = combine(x, __shfl_xor_sync(kWholeWarp, x, distance));
  return x;
}

template <int width = 32, class T>
SE2_DEVICE T warp_sum(T x) {
  return warp_reduce<width>(x, [](T a, T b) { return a + b; });
}

template <int width = 32, class T>
SE2_DEVICE T warp_max(T x) {
  return warp_reduce<width>(x, [](T a, T b) { return fmax(a, b); });
}

template <class T>
SE2_DEVICE T max_keeping_nan(T a, T b) {
  return a > b || a != a ? a : b;
}

// The last digit of `number` in this base, which is then taken off.
SE2_DEVICE int take_digit(int64_t& number, int base) {
  const int64_t rest = number / base;
  const int digit = int(number - rest * base);
  number = rest;
  return digit;
}

}  // namespace se2cuda::cuda
