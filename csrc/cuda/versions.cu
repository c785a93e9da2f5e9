#include <cuda_runtime.h>

#include "common/extended_api.hpp"

std::pair<int, int> se2cuda::cuda_versions() {
  int driver = 0;
  cudaDriverGetVersion(&driver);
  return {CUDART_VERSION, driver};
}
