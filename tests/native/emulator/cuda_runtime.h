// Stands in for CUDA's header, so that a host compiler builds the very same kernels and launches.
// Each CUDA thread is a fiber that runs until it reaches a barrier or a warp operation.
#pragma once

#include <math.h>
#include <stdlib.h>

#include <cstdint>
#include <cstring>
#include <functional>
#include <set>

#define CUDART_VERSION 13000
#define __global__
#define __device__
#define __forceinline__ inline
#define __grid_constant__
#define __launch_bounds__(...)

struct dim3 {
  unsigned x, y, z;
};
extern dim3 threadIdx, blockIdx, blockDim;

enum cudaError_t {
  cudaSuccess,
  cudaErrorInvalidConfiguration,
  cudaErrorInvalidDevice,
  cudaErrorLaunchFailure
};
enum cudaDeviceAttr { cudaDevAttrMultiProcessorCount, cudaDevAttrMaxGridDimX };
using cudaStream_t = struct Stream*;

struct cudaFuncAttributes {
  int ptxVersion;
};

struct cudaLaunchConfig_t {
  dim3 gridDim, blockDim;
  cudaStream_t stream;
};

namespace emulator {

enum class Order { kForward, kBackward, kShuffled };

struct Machine {
  int devices = 2, multiprocessors = 2, architecture = 80;
  int max_grid = 37;  // small, so that long grids are launched in several pieces
  Order order = Order::kShuffled;
  int64_t launches = 0, blocks = 0;
  std::set<const void*> kernels;  // that have been launched
  bool runs_kernels = true;       // or only counts them
  // If set, it runs each launch in place of the emulator.
  void (*hand_over)(const void* kernel, int blocks, int threads, const void** arguments) = nullptr;
  int driver_version = CUDART_VERSION;
  int launch_device = -1;
  cudaStream_t launch_stream = nullptr;
};
extern Machine machine;

cudaError_t launch(const cudaLaunchConfig_t& config, const std::function<void()>& thread);

// Waits for the whole warp, and returns what each lane gave.
const uint64_t* exchange(unsigned mask, uint64_t value);

// The twins of the instructions in cuda/tensor_cores.cuh.
uint32_t to_bfloat16(float first, float second);
void load_matrix(uint32_t (&a)[4], const uint32_t* row);
void multiply_add(float (&c)[4], const uint32_t (&a)[4], uint32_t upper, uint32_t lower);

}  // namespace emulator

cudaError_t cudaGetDevice(int* device);
cudaError_t cudaSetDevice(int device);
cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr attribute, int device);
cudaError_t cudaDriverGetVersion(int* version);
cudaError_t cudaGetLastError();
const char* cudaGetErrorString(cudaError_t error);

template <class Kernel>
cudaError_t cudaFuncGetAttributes(cudaFuncAttributes* attributes, Kernel*) {
  attributes->ptxVersion = emulator::machine.architecture;
  return cudaSuccess;
}

template <class... Parameters, class... Arguments>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t* config, void (*kernel)(Parameters...),
                               Arguments... arguments) {
  emulator::machine.kernels.insert(reinterpret_cast<const void*>(kernel));
  if (const auto hand_over = emulator::machine.hand_over) {
    const void* places[] = {&arguments...};
    hand_over(reinterpret_cast<const void*>(kernel), config->gridDim.x, config->blockDim.x, places);
    return cudaSuccess;
  }
  return emulator::launch(*config, [&] { kernel(arguments...); });
}

// A block's own allocation of exactly this size, at first full of NaN.
void* emulated_shared_memory(size_t bytes);

void __syncthreads();

inline void __syncwarp() { emulator::exchange(0xffffffff, 0); }

template <class T>
T __shfl_xor_sync(unsigned mask, T value, int distance) {
  uint64_t bits = 0;
  std::memcpy(&bits, &value, sizeof value);
  const uint64_t* lanes = emulator::exchange(mask, bits);
  std::memcpy(&value, lanes + (threadIdx.x % 32 ^ distance), sizeof value);
  return value;
}

inline unsigned __ballot_sync(unsigned mask, bool vote) {
  const uint64_t* lanes = emulator::exchange(mask, vote);
  unsigned votes = 0;
  for (int lane = 0; lane < 32; ++lane) votes |= unsigned(lanes[lane]) << lane;
  return votes;
}

inline float __uint_as_float(uint32_t bits) { return __builtin_bit_cast(float, bits); }
inline uint32_t __float_as_uint(float value) { return __builtin_bit_cast(uint32_t, value); }

inline int __popc(unsigned bits) { return __builtin_popcount(bits); }
inline int __ffs(unsigned bits) { return __builtin_ffs(int(bits)); }
