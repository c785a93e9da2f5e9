// The input tiles that a pruned walk took for one output tile, kept for later calls. A word holds
// the number of leaves, and two more each leaf: its source and a bit for each tile, and its place.
#pragma once

#include "cuda/node.cuh"

namespace se2cuda::cuda {

constexpr int kMostInHalfAWord = 0x7fff;

class PairList {
 public:
  // Without words it is always empty.
  SE2_DEVICE PairList(int32_t* words, int size) : words_(words), room_((size - 1) / 2) {}

  SE2_DEVICE void close() { words_ = nullptr; }

  // One that has overflowed still makes good seeds.
  SE2_DEVICE bool is_complete() const { return words_[0] <= room_; }

  // Returns whether there is anything to read.
  SE2_DEVICE bool start_reading() {
    unread_ = words_ ? smaller(words_[0], room_) : 0;
    return any_lane(unread_);
  }
  SE2_DEVICE bool has_unread() const { return unread_ > 0; }

  // Takes two leaves. Returns whether this lane's tile is in the list.
  SE2_DEVICE bool read(int lane, Node& tile) {
    const int place = (unread_ -= 2) + lane / 16;
    if (place < 0) return false;
    const int32_t tiles = words_[1 + 2 * place], leaf = words_[2 + 2 * place];
    tile = Node::at(0, tiles >> 16, 4 * (leaf & 0xffff), 4 * (leaf >> 16)).member(lane % 16);
    return tiles >> lane % 16 & 1;
  }

  // Each half of the warp has a block of nodes.
  SE2_DEVICE void note(int lane, Node node, bool taken) {
    const unsigned lanes = __ballot_sync(kWholeWarp, taken), own = lanes >> lane & 0xffff;
    const int place = noted_ + (lane == 16 && lanes << 16);
    if (words_ && lane % 16 == 0 && own && place < room_) {
      words_[1 + 2 * place] = node.source() << 16 | int(own);
      words_[2 + 2 * place] = node.y / 4 << 16 | node.x / 4;
    }
    noted_ += (lanes << 16 != 0) + (lanes >> 16 != 0);
  }

  SE2_DEVICE void finish_noting(int lane) {
    if (words_ && !lane) words_[0] = noted_;
  }

 private:
  int32_t* words_;
  const int room_;
  int unread_ = 0, noted_ = 0;
};

}  // namespace se2cuda::cuda
