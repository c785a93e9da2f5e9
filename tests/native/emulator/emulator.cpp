// Runs a block's warps one at a time, each as far as it can go. That is the schedule in which a
// missing barrier does the most harm.
#include <algorithm>
#include <mutex>
#include <numeric>
#include <random>

#include "cuda_runtime.h"
#include "fiber.hpp"

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#else
#define ASAN_UNPOISON_MEMORY_REGION(start, size)
#endif

dim3 threadIdx, blockIdx, blockDim;

namespace emulator {

Machine machine;

namespace {

enum class State { kReady, kAtWarp, kAtBlock, kDone };

struct Thread {
  Fiber fiber;
  State state;
  std::vector<char> stack;
};

Thread threads[1024];
Fiber scheduler;
const std::function<void()>* kernel;
uint64_t given[32], gathered[32];
std::vector<char> shared;
std::minstd_rand shuffler;
int current_device = 0;
const char* fault = "";

void wait(State state) {
  threads[threadIdx.x].state = state;
  threads[threadIdx.x].fiber.switch_to(scheduler);
}

void run_thread() {
  (*kernel)();
  wait(State::kDone);
}

std::vector<unsigned> in_order(unsigned count) {
  std::vector<unsigned> order(count);
  std::iota(order.begin(), order.end(), 0);
  if (machine.order == Order::kBackward) std::reverse(order.begin(), order.end());
  if (machine.order == Order::kShuffled) std::shuffle(order.begin(), order.end(), shuffler);
  return order;
}

unsigned count_in(State state, unsigned first, unsigned count) {
  return std::count_if(threads + first, threads + first + count,
                       [state](const Thread& thread) { return thread.state == state; });
}

bool run_warp(unsigned first) {
  const std::vector<unsigned> lanes = in_order(32);
  for (;;) {
    for (const unsigned lane : lanes) {
      threadIdx.x = first + lane;
      scheduler.switch_to(threads[first + lane].fiber);
    }
    const unsigned waiting = count_in(State::kAtWarp, first, 32);
    if (waiting < 32) return waiting == 0;
    std::copy_n(given, 32, gathered);
  }
}

bool run_block() {
  shared = std::vector<char>();
  for (unsigned k = 0; k < blockDim.x; ++k) {
    std::vector<char>& stack = threads[k].stack;
    stack.resize(64 * 1024 + 64 * (k % 64));  // staggered, so that their tops share no cache set
    ASAN_UNPOISON_MEMORY_REGION(stack.data(), stack.size());
    threads[k].fiber.start(stack, run_thread);
  }
  for (;;) {
    fault = "only part of a warp reached a warp operation";
    for (const unsigned warp : in_order(blockDim.x / 32))
      if (!run_warp(32 * warp)) return false;
    fault = "only part of a block reached a barrier";
    if (count_in(State::kAtBlock, 0, blockDim.x) < blockDim.x)
      return count_in(State::kDone, 0, blockDim.x) == blockDim.x;
  }
}

}  // namespace

cudaError_t launch(const cudaLaunchConfig_t& config, const std::function<void()>& thread) {
  static std::mutex one_at_a_time;
  const std::lock_guard<std::mutex> lock(one_at_a_time);
  const dim3 grid = config.gridDim, block = config.blockDim;
  if (!grid.x || grid.x > unsigned(machine.max_grid) || !block.x || block.x > 1024 ||
      block.x % 32 || grid.y * grid.z * block.y * block.z != 1)
    return cudaErrorInvalidConfiguration;
  ++machine.launches;
  machine.blocks += grid.x;
  machine.launch_device = current_device;
  machine.launch_stream = config.stream;
  if (!machine.runs_kernels) return cudaSuccess;
  kernel = &thread;
  blockDim = block;
  for (const unsigned index : in_order(grid.x)) {
    blockIdx.x = index;
    if (!run_block()) return cudaErrorLaunchFailure;
  }
  return cudaSuccess;
}

const uint64_t* exchange(unsigned mask, uint64_t value) {
  if (mask != 0xffffffff) abort();  // partial masks are not emulated
  given[threadIdx.x % 32] = value;
  wait(State::kAtWarp);
  return gathered;
}

}  // namespace emulator

using namespace emulator;

void __syncthreads() { wait(State::kAtBlock); }

void* emulated_shared_memory(size_t bytes) {
  if (shared.empty()) shared = std::vector<char>(bytes, char(0xff));
  if (shared.size() != bytes) abort();  // a kernel has one storage
  return shared.data();
}

cudaError_t cudaGetDevice(int* device) {
  *device = current_device;
  return cudaSuccess;
}

cudaError_t cudaSetDevice(int device) {
  if (device < 0 || device >= machine.devices) return cudaErrorInvalidDevice;
  current_device = device;
  return cudaSuccess;
}

cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr attribute, int) {
  *value = attribute == cudaDevAttrMaxGridDimX ? machine.max_grid : machine.multiprocessors;
  return cudaSuccess;
}

cudaError_t cudaDriverGetVersion(int* version) {
  *version = machine.driver_version;
  return cudaSuccess;
}

cudaError_t cudaGetLastError() { return cudaSuccess; }

const char* cudaGetErrorString(cudaError_t error) {
  return error == cudaErrorLaunchFailure   ? fault
         : error == cudaErrorInvalidDevice ? "invalid device ordinal"
                                           : "invalid configuration argument";
}
