// The input tiles that a pruned search took for each output tile, kept for later calls.
//
// A bundle of output tiles shares its words: first a head for each, and then all of their entries
// in order. So a long list can take the room that short ones leave.
#pragma once

#include "cpu/kernels/bounds.hpp"
#include "cpu/kernels/frontier.hpp"

namespace se2cuda::cpu::SE2_ISA {

// A plane under a tile's sum. Its height counts from the top of the first listed tile, so that it
// follows any smooth change of the input.
struct __attribute__((may_alias)) ListHead {
  int32_t count;
  float rise, slope_x, slope_y;
};

// Some tiles of one leaf.
struct __attribute__((may_alias)) ListEntry {
  uint32_t pair;  // kBundle times the leaf's first tile, plus the place of the output in its bundle
  uint16_t link, bits;

  SE2_INLINE int32_t block() const { return int32_t(pair / (16 * kBundle)); }
  SE2_INLINE int place() const { return int(pair % kBundle); }
};

// The lists of one bundle. Leaves come in the order of their links, as in a search.
template <class T>
class PairLists {
  using S = Square<T>;
  static constexpr int kMostFound = 512;  // leaves for one tile

 public:
  PairLists(const LogJob<T>& job, int64_t item_slice, const Block<T>* field, int32_t* spare)
      : links_(job.links + item_slice % job.grid.slices * job.orientations),
        field_(field),
        words_per_tile_(job.pair_list_words),
        spare_(reinterpret_cast<ListEntry*>(spare)) {}

  void open(int32_t* words, int tiles) {
    heads_ = reinterpret_cast<ListHead*>(words);
    old_ = fresh_ = reinterpret_cast<ListEntry*>(heads_ + tiles);
    limit_ = fresh_ + tiles * (words_per_tile_ - 4) / 2;
    tiles_ = tiles, starts_[0] = 0;
    for (int place = 0, end = 0; place < tiles; ++place) {
      __builtin_prefetch(old_ + end);
      starts_[place + 1] = end += heads_[place].count;
    }
  }

  const ListEntry* begin() const { return old_; }
  const ListEntry* end() const { return old_ + starts_[tiles_]; }
  const ListHead& head(int place) const { return heads_[place]; }

  // Returns the height of a tile's plane, or -inf if it has none.
  SE2_INLINE T height(int place) const {
    return heads_[place].count ? first_top(old_[starts_[place]]) + T(heads_[place].rise)
                               : -kInfinity<T>;
  }

  // From here on each tile in turn must be kept, dropped or written.
  void start_rewriting() {
    __builtin_memcpy(spare_, old_, starts_[tiles_] * sizeof(ListEntry));
    old_ = spare_;
  }

  SE2_INLINE void drop(int place) { heads_[place].count = 0; }

  SE2_INLINE void keep(int place) {
    const int count = heads_[place].count;
    if (count > limit_ - fresh_) return drop(place);
    __builtin_memcpy(fresh_, old_ + starts_[place], count * sizeof(ListEntry));
    fresh_ += count;
  }

  const Nodes<T>* leaves() const { return listed_; }

  // Returns the number of `leaves`, without those that have become empty.
  SE2_INLINE int read(int place) {
    int count = 0;
    for (int k = starts_[place]; k < starts_[place + 1]; ++k) {
      const ListEntry entry = old_[k];
      listed_[count] = {links_ + entry.link, entry.block(),
                        entry.bits & field_[entry.block()].occupied};
      count += listed_[count].bits != 0;
    }
    return count;
  }

  // Begins a search that follows the sum of this many listed leaves.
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
  void write(int place, T x, T y, const Floor<T>& floor, T cut) {
    drop(place);
    if (found_count_ > kMostFound) return;
    const bool sifts = end_ == listed_;
    const Excess<T, 1> excess(0, x, y, floor);
    ListEntry* next = fresh_;
    for (const Nodes<T>* leaf = found_; leaf != found_ + found_count_; ++leaf) {
      if (next == limit_) return;
      const Block<T>* block = field_ + leaf->block;
      const unsigned dropped = sifts ? lanes_below(excess(&leaf->link, &block), S(cut)) : 0;
      *next = {uint32_t(leaf->block) * 16 * kBundle + place, uint16_t(leaf->link - links_),
               uint16_t(leaf->bits & ~dropped)};
      next += next->bits != 0;
    }
    if (next == fresh_) return;
    heads_[place] = {int32_t(next - fresh_), float(floor.height.first() - first_top(*fresh_)),
                     float(floor.slope_x.first()), float(floor.slope_y.first())};
    fresh_ = next;
  }

 private:
  SE2_INLINE T first_top(ListEntry entry) const {
    return field_[entry.block()].top[__builtin_ctz(entry.bits)];
  }

  const Link<T>* const links_;
  const Block<T>* const field_;
  const int64_t words_per_tile_;
  ListEntry* const spare_;
  ListHead* heads_ = nullptr;
  const ListEntry *old_ = nullptr, *limit_ = nullptr;
  ListEntry* fresh_ = nullptr;
  int tiles_ = 0, starts_[kBundle + 1];
  Nodes<T> listed_[kMostFound], found_[kMostFound + 1];
  const Nodes<T>*next_ = listed_, *end_ = listed_;
  int found_count_ = 0;
};

}  // namespace se2cuda::cpu::SE2_ISA
