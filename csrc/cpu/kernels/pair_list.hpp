// The input tiles that a pruned search took for one output tile, kept for later calls.
#pragma once

#include "cpu/kernels/bounds.hpp"
#include "cpu/kernels/frontier.hpp"

namespace se2cuda::cpu::SE2_ISA {

// Holds a list while its tile is summed. Leaves come in the order of their links, as in a search.
template <class T>
class PairList {
  using S = Square<T>;
  static constexpr int kMostFound = 256;  // leaves; more would not shrink to a list

  struct Head {
    int32_t count;
    float height, slope_x, slope_y;  // of a plane under the sum
  };
  struct Entry {
    int32_t block;
    uint16_t link, bits;
  };

 public:
  PairList(const LogJob<T>& job, int64_t item_slice, const Block<T>* field)
      : links_(job.links + item_slice % job.grid.slices * job.orientations),
        field_(field),
        room_(int(smaller<int64_t>(
            (4 * job.pair_list_words - int64_t(sizeof(Head))) / int64_t(sizeof(Entry)),
            kMostFound))) {}

  const Nodes<T>* leaves() const { return listed_; }

  // Returns the number of leaves, without those that have become empty.
  SE2_INLINE int read(const int32_t* words, Floor<T>& floor) {
    Head head;
    __builtin_memcpy(&head, words, sizeof head);
    int count = 0;
    for (int k = 0; k < head.count; ++k) {
      Entry entry;
      __builtin_memcpy(&entry, entry_at(words, k), sizeof entry);
      listed_[count] = {links_ + entry.link, entry.block,
                        entry.bits & field_[entry.block].occupied};
      count += listed_[count].bits != 0;
    }
    floor.height = T(head.height), floor.slope_x = T(head.slope_x), floor.slope_y = T(head.slope_y);
    return count;
  }

  // Of a search that follows the sum of this many listed leaves.
  SE2_INLINE void start(int summed) { next_ = listed_, end_ = listed_ + summed, found_count_ = 0; }

  // Notes the leaves, and leaves just the tiles that have not been summed. Returns the new count.
  SE2_INLINE int note(Nodes<T>* leaves, int count) {
    int fresh = 0;
    for (int k = 0; k < count; ++k) {
      Nodes<T> leaf = found_[smaller(found_count_++, kMostFound)] = leaves[k];
      while (next_ != end_ && next_->link < leaf.link) ++next_;
      for (const Nodes<T>* summed = next_; summed != end_ && summed->link == leaf.link; ++summed)
        leaf.bits &= summed->block == leaf.block ? ~summed->bits : ~0u;
      leaves[fresh] = leaf;
      fresh += leaf.bits != 0;
    }
    return fresh;
  }

  // A search from seeds goes by a floor so far under the sum that half of what it finds can now be
  // dropped. If the rest is too much, the list is left empty.
  void write(T x, T y, const Floor<T>& floor, T cut, int32_t* words) const {
    words[0] = 0;
    if (found_count_ > smaller(2 * room_, kMostFound)) return;
    const bool sifts = end_ == listed_ || found_count_ > room_;
    const Excess<T, 1> excess(0, x, y, floor);
    Head head{0, float(floor.height.first()), float(floor.slope_x.first()),
              float(floor.slope_y.first())};
    for (const Nodes<T>* leaf = found_; leaf != found_ + found_count_; ++leaf) {
      if (head.count == room_) return;
      const Block<T>* block = field_ + leaf->block;
      const unsigned dropped = sifts ? lanes_below(excess(&leaf->link, &block), S(cut)) : 0;
      const Entry entry{leaf->block, uint16_t(leaf->link - links_),
                        uint16_t(leaf->bits & ~dropped)};
      __builtin_memcpy(entry_at(words, head.count), &entry, sizeof entry);
      head.count += entry.bits != 0;
    }
    __builtin_memcpy(words, &head, sizeof head);
  }

 private:
  template <class Word>
  static SE2_INLINE Word* entry_at(Word* words, int k) {
    return words + (sizeof(Head) + k * sizeof(Entry)) / sizeof(Word);
  }

  const Link<T>* const links_;
  const Block<T>* const field_;
  const int room_;
  Nodes<T> listed_[kMostFound], found_[kMostFound + 1];
  const Nodes<T>*next_ = listed_, *end_ = listed_;
  int found_count_ = 0;
};

}  // namespace se2cuda::cpu::SE2_ISA
