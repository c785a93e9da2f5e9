// The blocks that a search has reached on one level of the trees of a field.
#pragma once

#include "cpu/kernels/tree.hpp"
#include "cpu/simd/compress.hpp"

namespace se2cuda::cpu::SE2_ISA {

// Some nodes of a block, in the input slice behind a link.
template <class T>
struct Nodes {
  const Link<T>* link;
  int32_t block;  // counted from the first of the field
  unsigned bits;
};

template <class T>
class Frontier {
 public:
  Frontier(const LogJob<T>& job, int64_t item_slice, int32_t* queues, T* ceilings)
      : shape_(job.tree),
        field_(job, item_slice - item_slice % job.grid.slices),
        links_(job.links + item_slice % job.grid.slices * job.orientations),
        orientations_(job.orientations),
        queue_{queues, queues + job.queue_length},
        next_{queues + 2 * job.queue_length, queues + 3 * job.queue_length},
        first_blocks_(queues + 4 * job.queue_length),
        ceilings_(ceilings) {
    const T* peaks = job.peaks + item_slice - item_slice % job.grid.slices;
    for (int64_t k = 0; k < round_up(orientations_, 16); ++k) {
      const Link<T>& link = links_[smaller(k, orientations_ - 1)];
      first_blocks_[k] = int32_t(link.source * shape_.blocks);
      ceilings_[k] = peaks[link.source] - link.cost;
    }
  }

  SE2_INLINE int64_t size() const { return size_; }
  SE2_INLINE const Link<T>* link(int64_t k) const { return links_ + queue_.links[k]; }
  SE2_INLINE int32_t block(int64_t k) const { return queue_.blocks[k]; }

  // The block around (x, y) behind each link whose terms can reach lowest + cut.
  SE2_INLINE void start(int level, T x, T y, T lowest, T cut) {
    const int32_t root = around(level, x, y);
    int64_t count = 0;
    for (int32_t k = 0; k < orientations_; k += 16) {
      const unsigned low = lanes_below(Square<T>::load(ceilings_ + k) - lowest, Square<T>(cut));
      const unsigned real = ~(~0u << smaller<int64_t>(orientations_ - k, 16));
      const Indices blocks = Indices::load(first_blocks_ + k) + root;
      count += append_lanes(~low & real, Appended{lane_index() + k, queue_.links + count},
                            Appended{blocks, queue_.blocks + count});
    }
    size_ = count, next_size_ = 0;
  }

  // Lets a loop run on past the end.
  SE2_INLINE void repeat_last(int times) {
    for (int k = 0; k < times && size_; ++k) {
      queue_.links[size_ + k] = queue_.links[size_ - 1];
      queue_.blocks[size_ + k] = queue_.blocks[size_ - 1];
    }
  }

  // Queues the blocks behind these nodes for the next level.
  SE2_INLINE void open(int level, const Nodes<T>* parents, int count) {
    const Indices steps = child_steps(level);
    const Block<T>* const blocks = field_.blocks;
    const Queue next = next_;
    int64_t end = next_size_;
    for (const Nodes<T>* parent = parents; parent != parents + count; ++parent) {
      Indices(int32_t(parent->link - links_)).store(next.links + end);
      const Indices children = steps + blocks[parent->block].first_child;
      end += append_lanes(parent->bits, Appended{children, next.blocks + end});
    }
    next_size_ = end;
  }

  SE2_INLINE void descend() {
    const Queue done = queue_;
    queue_ = next_, next_ = done;
    earlier_size_ = size_, size_ = next_size_, next_size_ = 0;
  }

  // Goes back to the level before the latest descent.
  SE2_INLINE void ascend() { next_size_ = earlier_size_, descend(); }

 private:
  struct Queue {
    int32_t *links, *blocks;
  };

  // In the first slice, the block of this level whose centre is nearest.
  SE2_INLINE int32_t around(int level, T x, T y) const {
    const auto corner = [level](T centre, int64_t stored) SE2_LAMBDA {
      const int64_t nearest = ((int64_t(centre) >> (2 * level + 1)) + 1) >> 1;
      return smaller(larger<int64_t>(nearest - 2, 0), stored - 1);
    };
    return int32_t(
        field_.index(level, corner(x, shape_.stored_x[level]), corner(y, shape_.stored_y[level])));
  }

  // How far the block behind each node of this level lies from that behind the first.
  SE2_INLINE Indices child_steps(int level) const {
    static constexpr int32_t rows[] = {0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2, 3, 3, 3, 3};
    const Indices steps =
        lane_index() + Indices::load(rows) * int32_t(shape_.stored_x[level - 1] - 4);
    return level > 1 ? steps * 4 : steps;
  }

  const TreeShape& shape_;
  const SliceTree<T> field_;  // of its first slice; the others follow it in memory
  const Link<T>* const links_;
  const int64_t orientations_;
  Queue queue_, next_;
  int64_t size_ = 0, next_size_ = 0, earlier_size_ = 0;
  int32_t* const first_blocks_;  // for each link: of its slice
  T* const ceilings_;            // and the most that a term can be
};

}  // namespace se2cuda::cpu::SE2_ISA
