#include <cuda_runtime.h>

#include <string>

#include "operation_checks.hpp"

// Runs on the second device and a stream of its own, with a poisoned workspace of the exact size.
struct Cuda {
  static inline cudaStream_t stream = reinterpret_cast<cudaStream_t>(0x57);

  template <class Function, class... Arguments>
  se2cuda_status run(Function function, Arguments... arguments) {
    size_t bytes = 0;
    se2cuda_cuda_context context{1, stream, nullptr, 0, &bytes};
    if (const se2cuda_status status = function(arguments..., &context)) return status;
    std::vector<char> workspace(bytes, char(0xff));
    context = {1, stream, workspace.data(), bytes, nullptr};
    return function(arguments..., &context);
  }

  SE2_FORWARD_ALL(cuda)
};

int main(int count, char** arguments) {
  // From few multiprocessors to many, the launches go from the largest tiling to the smallest.
  const std::string order = count > 1 ? arguments[1] : "forward";
  emulator::machine.order = order == "forward"    ? emulator::Order::kForward
                            : order == "backward" ? emulator::Order::kBackward
                                                  : emulator::Order::kShuffled;
  emulator::machine.multiprocessors = order == "forward" ? 1 : order == "backward" ? 100 : 3;
  checks::stop_at_first_failure = count > 2;
  checks::check_device(Cuda{});
  checks::check_operations(Cuda{});

  int device = -1;
  cudaGetDevice(&device);
  checks::record(device == 0 && emulator::machine.launch_device == 1, "the device guard", {});
  checks::record(emulator::machine.launch_stream == Cuda::stream, "the stream", {});
  return checks::summary();
}
