// The host's side of one call: the device guard, the workspace, and checked launches.
#pragma once

#include <cuda_runtime.h>

#include <string>

#include "common/integers.hpp"
#include "common/status.hpp"

namespace se2cuda::cuda {

class Launcher {
 public:
  explicit Launcher(const se2cuda_cuda_context& context) : context_(context) {
    check(cudaGetDevice(&previous_));
    if (previous_ != context.device) check(cudaSetDevice(context.device));
  }
  Launcher(const Launcher&) = delete;
  ~Launcher() {
    if (context_.workspace_query) *context_.workspace_query = used_;
    if (previous_ != context_.device) cudaSetDevice(previous_);
  }

  // Twice the multiprocessors: with fewer blocks, a finer split of the work pays.
  int64_t blocks_to_fill() const { return 2 * attribute(cudaDevAttrMultiProcessorCount); }

  // That which a kernel was compiled for, such as 80. It may be older than the device's own.
  template <class Kernel>
  int architecture_of(Kernel* kernel) const {
    cudaFuncAttributes attributes{};
    check(cudaFuncGetAttributes(&attributes, kernel));
    return attributes.ptxVersion;
  }

  template <class T>
  T* workspace(int64_t count) {
    const size_t start = used_;
    used_ += round_up(count * sizeof(T), 256);
    if (context_.workspace_query) return nullptr;
    require(used_ <= context_.workspace_bytes, "the workspace is too small");
    return reinterpret_cast<T*>(static_cast<char*>(context_.workspace) + start);
  }

  // A kernel's block is its second argument plus blockIdx.x, so any number of blocks can run.
  template <class Job>
  void launch(void (*kernel)(Job, int64_t), int64_t blocks, int threads, const Job& job) const {
    if (context_.workspace_query) return;
    const int64_t most = attribute(cudaDevAttrMaxGridDimX);
    for (int64_t first = 0; first < blocks; first += most) {
      cudaLaunchConfig_t config{};
      config.gridDim.x = unsigned(smaller(blocks - first, most));
      config.blockDim.x = threads;
      config.gridDim.y = config.gridDim.z = config.blockDim.y = config.blockDim.z = 1;
      config.stream = static_cast<cudaStream_t>(context_.stream);
      check(cudaLaunchKernelEx(&config, kernel, job, first));
    }
  }

 private:
  static void check(cudaError_t error) {
    if (error == cudaSuccess) return;
    cudaGetLastError();  // so that the next call does not report it again
    throw std::runtime_error(std::string("CUDA error: ") + cudaGetErrorString(error));
  }

  int64_t attribute(cudaDeviceAttr which) const {
    int value = 0;
    check(cudaDeviceGetAttribute(&value, which, context_.device));
    return value;
  }

  const se2cuda_cuda_context& context_;
  int previous_ = 0;
  size_t used_ = 0;
};

}  // namespace se2cuda::cuda
