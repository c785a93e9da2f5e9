// The input tiles that a pruned walk took for one output tile, kept for later calls. A word holds
// the number of leaves. Each leaf then has a word, with a bit for each tile and the low half of its
// name, and on a large grid another with the high half.
#pragma once

#include "cuda/node.cuh"

namespace se2cuda::cuda {

// The name of a leaf is its source, its row and its column, in as few bits as they need.
struct ListLayout {
  int x_bits, y_bits, name_bits, room;

  ListLayout() = default;
  ListLayout(int64_t words, int sources, int rows, int columns)
      : x_bits(bits_for(columns)),
        y_bits(bits_for(rows)),
        name_bits(x_bits + y_bits + bits_for(sources)),
        room(int(words - 1) >> is_wide()) {}

  bool fits() const { return name_bits < 32; }
  SE2_ANYWHERE bool is_wide() const { return name_bits > 16; }
};

class PairList {
 public:
  // Without words it is always empty.
  SE2_DEVICE PairList(int32_t* words, const ListLayout& layout) : words_(words), layout_(layout) {}

  SE2_DEVICE void close() { words_ = nullptr; }

  // One that has overflowed still makes good seeds.
  SE2_DEVICE bool is_complete() const { return words_[0] <= layout_.room; }

  // Returns whether there is anything to read.
  SE2_DEVICE bool start_reading() {
    unread_ = words_ ? smaller(words_[0], layout_.room) : 0;
    return any_lane(unread_);
  }
  SE2_DEVICE bool has_unread() const { return unread_ > 0; }

  // Takes two leaves. Returns whether this lane's tile is in the list.
  SE2_DEVICE bool read(int lane, Node& tile) {
    const int place = (unread_ -= 2) + (lane >> 4);
    const int32_t* entry = words_ + 1 + (larger(place, 0) << layout_.is_wide());
    const uint32_t word = entry[0], name = word >> 16 | (layout_.is_wide() ? entry[1] << 16 : 0);
    const uint32_t row = name >> layout_.x_bits, source = row >> layout_.y_bits;
    const int x = name - (row << layout_.x_bits), y = row - (source << layout_.y_bits);
    tile = Node::at(0, source, 4 * x, 4 * y).member(lane & 15);
    return place >= 0 && word >> (lane & 15) & 1;
  }

  // Each half of the warp has a block of nodes.
  SE2_DEVICE void note(int lane, Node node, bool taken) {
    const unsigned lanes = __ballot_sync(kWholeWarp, taken), own = lanes >> lane & 0xffff;
    const int place = noted_ + (lane == 16 && lanes << 16);
    if (words_ && lane % 16 == 0 && own && place < layout_.room) {
      const uint32_t row = node.source() << layout_.y_bits | node.y >> 2;
      const uint32_t name = row << layout_.x_bits | node.x >> 2;
      int32_t* entry = words_ + 1 + (place << layout_.is_wide());
      entry[0] = int32_t(name << 16 | own);
      if (layout_.is_wide()) entry[1] = int32_t(name >> 16);
    }
    noted_ += (lanes << 16 != 0) + (lanes >> 16 != 0);
  }

  SE2_DEVICE void finish_noting(int lane) {
    if (words_ && !lane) words_[0] = noted_;
  }

 private:
  int32_t* words_;
  const ListLayout& layout_;
  int unread_ = 0, noted_ = 0;
};

}  // namespace se2cuda::cuda
