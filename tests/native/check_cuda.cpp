#include <cuda_runtime.h>

#include <string>

#include "cuda/pair_list.cuh"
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

// A grid whose leaves need two words each would take minutes, so one warp keeps a list by itself.
bool lists_keep_their_leaves(int sources, int rows, int columns) {
  using namespace se2cuda::cuda;
  const ListLayout layout(5, sources, rows, columns);
  std::vector<int32_t> words(5);
  bool holds = true;
  emulator::launch({{1, 1, 1}, {32, 1, 1}, Cuda::stream}, [&] {
    const int lane = threadIdx.x, far = lane / 16;
    const Node own =
        Node::at(0, far * (sources - 1), 4 * (columns - 1 - far), 4 * (rows - 1)).member(lane % 16);
    PairList list(words.data(), layout);
    list.note(lane, own, lane % 3), list.finish_noting(lane), __syncwarp();
    Node tile{};
    const bool is_listed = list.start_reading() && list.read(lane, tile);
    holds &= is_listed == bool(lane % 3) && tile.source() == own.source() && tile.x == own.x &&
             tile.y == own.y;
  });
  return holds;
}

int main(int count, char** arguments) {
  // From few multiprocessors to many, the launches go from the largest tiling to the smallest.
  const std::string order = count > 1 ? arguments[1] : "forward";
  emulator::machine.order = order == "forward"    ? emulator::Order::kForward
                            : order == "backward" ? emulator::Order::kBackward
                                                  : emulator::Order::kShuffled;
  emulator::machine.multiprocessors = order == "forward" ? 1 : order == "backward" ? 100 : 3;
  checks::stop_at_first_failure = count > 2;
  checks::record(lists_keep_their_leaves(16, 64, 64) && lists_keep_their_leaves(130, 70, 999),
                 "a pair list", {});
  checks::check_device(Cuda{});
  checks::check_operations(Cuda{});

  int device = -1;
  cudaGetDevice(&device);
  checks::record(device == 0 && emulator::machine.launch_device == 1, "the device guard", {});
  checks::record(emulator::machine.launch_stream == Cuda::stream, "the stream", {});
  return checks::summary();
}
