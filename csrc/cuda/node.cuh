// A node of the tree of one input slice.
#pragma once

#include "cuda/device.cuh"

namespace se2cuda::cuda {

struct Node {
  int level_and_source, x, y;

  static SE2_DEVICE Node at(int level, int source, int x, int y) {
    return {source << 4 | level, x, y};
  }
  SE2_DEVICE int level() const { return level_and_source & 15; }
  SE2_DEVICE int source() const { return level_and_source >> 4; }
  SE2_DEVICE Node first_child() const { return {level_and_source - 1, 4 * x, 4 * y}; }
  // Of the block of 4 x 4 nodes that starts at this one.
  SE2_DEVICE Node member(int k) const { return {level_and_source, x + (k & 3), y + (k >> 2)}; }
  SE2_DEVICE Node child(int k) const { return first_child().member(k); }
};

// In 8 bytes, which lets one more block share a multiprocessor.
struct PackedNode {
  uint64_t bits;

  SE2_DEVICE void operator=(Node node) {
    bits = uint64_t(node.level_and_source) << 40 | uint64_t(node.y) << 20 | uint64_t(node.x);
  }
  SE2_DEVICE Node unpacked() const {
    return {int(bits >> 40), int(bits & 0xfffff), int(bits >> 20 & 0xfffff)};
  }
};

}  // namespace se2cuda::cuda
