// output[i](x) = log sum over all j and y of exp(input[j](y) - Q_(i+j)(x - y) - cost(i - j)).
//
// For each output tile: sum a few input tiles near the best one of the previous tile, which puts a
// floor under the answer; walk down the trees of all input slices, skipping nodes that stay far
// under that floor; sum the tiles that are left. The bounds of skipped nodes are added up, and if
// together they could matter, the tile is done again with a cut that makes this impossible.
#pragma once

#include "cpu/kernels/bounds.hpp"
#include "cpu/kernels/tile_sum.hpp"
#include "cpu/kernels/tile_walk.hpp"

namespace se2cuda::cpu::SE2_ISA {

template <class T>
class LogSumTask {
  using S = Square<T>;
  static constexpr T kLogEpsilon = T(-Number<T>::mantissa * kLn2);
  static constexpr T kUsualCut = kLogEpsilon + 1, kMostSkipped = 64 * Number<T>::epsilon;
  static constexpr int kBlocksPerRound = 64;  // before the floor is raised
  static constexpr int kInterleaved = S::parts == 1 ? 4 : 1;
  static_assert(kBlocksPerRound % kInterleaved == 0 && kInterleaved <= kQueueSlack);

  // Blocks, counted from the first of the field, and the link to each.
  struct Queue {
    int32_t *links, *blocks;

    SE2_INLINE Queue from(int64_t first) const { return {links + first, blocks + first}; }
  };

 public:
  LogSumTask(const LogJob<T>& job, int64_t item_slice, int32_t* queues, T* ceilings)
      : job_(job),
        shape_(job.tree),
        links_(job.links + item_slice % job.grid.slices * job.orientations),
        item_(job, item_slice - item_slice % job.grid.slices),
        queue_{queues, queues + job.queue_length},
        next_queue_(queue_.from(2 * job.queue_length)),
        first_blocks_(queues + 4 * job.queue_length),
        ceilings_(ceilings),
        safe_cut_(kLogEpsilon - T(__builtin_log(256.0 * job.orientations * shape_.blocks_x[0] *
                                                shape_.blocks_y[0]))),
        sum_(job, item_, floor_, safe_cut_) {
    const T* peaks = job.peaks + item_slice - item_slice % job.grid.slices;
    for (int64_t k = 0; k < round_up(job.orientations, 16); ++k) {
      const Link<T>& link = links_[smaller(k, job.orientations - 1)];
      first_blocks_[k] = int32_t(link.source * shape_.blocks);
      ceilings_[k] = peaks[link.source] - link.cost;
      peak_ = larger(peak_, peaks[link.source]);
    }
  }

  // `step` is how the tile moved since the latest call.
  S tile(int64_t x, int64_t y, int step_x, int step_y) {
    x_ = T(4 * x + 2), y_ = T(4 * y + 2);
    floor_ = {};
    if (!sum_.best().link) find_seed();
    floor_ = sum_seeds(step_x, step_y);
    if (!search(kUsualCut)) {
      sum_.value();
      sum_.clear();
      seed_link_ = nullptr;
      search(safe_cut_);
    }
    return sum_.value();
  }

 private:
  // In the first slice, the block of this level whose centre is nearest to the output tile.
  SE2_INLINE int32_t around(int level) const {
    const auto corner = [level](T x, int64_t stored) SE2_LAMBDA {
      const int64_t nearest = ((int64_t(x) >> (2 * level + 1)) + 1) >> 1;
      return smaller(larger<int64_t>(nearest - 2, 0), stored - 1);
    };
    return int32_t(
        item_.index(level, corner(x_, shape_.stored_x[level]), corner(y_, shape_.stored_y[level])));
  }

  // How far the block behind each node of this level lies from that behind the first.
  SE2_INLINE Indices child_steps(int level) const {
    static constexpr int32_t rows[] = {0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2, 3, 3, 3, 3};
    const Indices steps =
        lane_index() + Indices::load(rows) * int32_t(shape_.stored_x[level - 1] - 4);
    return level > 1 ? steps * 4 : steps;
  }

  // The lowest level on which that block holds all that is within `rise` of mattering.
  SE2_INLINE int first_level(T rise) const {
    int level = smaller(1, shape_.levels - 1);
    while (level < shape_.levels - 1 && !holds_all(level, job_.flattest, rise)) ++level;
    return level;
  }

  SE2_INLINE unsigned occupied(int32_t block) const { return item_.blocks[block].occupied; }

  // With no earlier tile to go by, follow the highest bound down each tree.
  void find_seed() {
    Floor<T> flat;
    flat.height = T(0);
    sum_.clear();
    for (const Link<T>* link = links_; link != links_ + job_.orientations; ++link) {
      int32_t block = first_blocks_[link - links_] + around(shape_.levels - 1);
      for (int level = shape_.levels - 1; occupied(block); --level) {
        const Block<T>* planes = item_.blocks + block;
        const S bound = max(Excess<T, 1>(level, x_, y_, flat)(&link, &planes), S(-kInfinity<T>));
        const unsigned highest = ~lanes_below(bound, bound.highest()) & occupied(block);
        const int lane = __builtin_ctz(highest ? highest : occupied(block));
        if (!level) {
          sum_.add(x_, y_, 1, [&](int) SE2_LAMBDA { return Leaf<T>{link, block, 1u << lane}; });
          break;
        }
        int32_t steps[16];
        child_steps(level).store(steps);
        block = planes->first_child + steps[lane];
      }
    }
    sum_.value();
  }

  // The seeds are the 3 x 3 tiles around the centre (seed_x_, seed_y_).
  SE2_INLINE unsigned seeds_in(int32_t leaf) const {
    const S x = lane_x<T>() * 4 + (item_.blocks[leaf].x - seed_x_);
    const S y = lane_y<T>() * 4 + (item_.blocks[leaf].y - seed_y_);
    return lanes_below(max(abs(x), abs(y)), S(5));
  }

  Floor<T> sum_seeds(int step_x, int step_y) {
    const auto [link, tile] = sum_.best();
    sum_.clear();
    seed_link_ = link;
    if (!link) return {};
    const Block<T>& best = item_.blocks[tile >> 4];
    const int32_t x = (int32_t(best.x) >> 2) - 2 + (tile & 3) + step_x;
    const int32_t y = (int32_t(best.y) >> 2) - 2 + (tile >> 2 & 3) + step_y;
    seed_x_ = T(4 * x + 2), seed_y_ = T(4 * y + 2);
    const int32_t row = int32_t(shape_.blocks_x[0]), left = (x - 1) / 4, top = (y - 1) / 4;
    const int wide = smaller((x + 1) / 4, row - 1) > left;
    const int tall = smaller((y + 1) / 4, int32_t(shape_.blocks_y[0] - 1)) > top;
    const int32_t first = first_blocks_[link - links_] + top * row + left;
    sum_.add(x_, y_, 1 << (wide + tall), [&](int k) SE2_LAMBDA {
      const int32_t leaf = first + (k >> wide) * row + (k & wide);
      return Leaf<T>{seed_link_, leaf, seeds_in(leaf) & occupied(leaf)};
    });
    return {sum_.value(), job_.steepest};
  }

  // Sets, for each block, the bits of the nodes that may matter. Returns a bound on the others.
  S select(int level, Queue queue, int count, T cut, int32_t* kept) const {
    const Excess<T, kInterleaved> excess(level, x_, y_, floor_);
    const Link<T>* const all_links = links_;
    const Block<T>* const field = item_.blocks;
    S skipped = T(0);
    for (int64_t first = 0; first < count; first += kInterleaved) {
      const Link<T>* links[kInterleaved];
      const Block<T>* blocks[kInterleaved];
      SE2_UNROLL
      for (int k = 0; k < kInterleaved; ++k)
        links[k] = all_links + queue.links[first + k], blocks[k] = field + queue.blocks[first + k];
      const auto bounds = excess(links, blocks);
      SE2_UNROLL
      for (int k = 0; k < kInterleaved; ++k) {
        const S bound = bounds.template split<16>(k);
        skipped += if_below(bound, S(cut), exp_from_above(bound), S(0));
        kept[first + k] = ~lanes_below(bound, S(cut)) & blocks[k]->occupied;
      }
    }
    return skipped;
  }

  // Queues the block around the output tile, behind each link that may rise above `lowest`.
  SE2_INLINE int64_t queue_roots(int level, T lowest) const {
    const int32_t root = around(level);
    int64_t count = 0;
    for (int32_t k = 0; k < job_.orientations; k += 16) {
      const unsigned low = lanes_below(S::load(ceilings_ + k) - lowest, S(safe_cut_));
      count +=
          append_lanes(~low & first_lanes(job_.orientations - k),
                       Appended{lane_index() + k, queue_.links + count},
                       Appended{Indices::load(first_blocks_ + k) + root, queue_.blocks + count});
    }
    return count;
  }

  static SE2_INLINE unsigned first_lanes(int64_t count) {
    return ~(~0u << smaller<int64_t>(count, 16));
  }

  // Adds all but the seeds. Returns whether what it skipped is negligible.
  bool search(T cut) {
    const T lowest = floor_.values().lowest().first();
    const int top_level = first_level(peak_ - lowest - safe_cut_);
    Queue queue = queue_, next = next_queue_;
    int64_t count = queue_roots(top_level, lowest);

    Skipped<T> skipped;
    for (int level = top_level; level >= 0 && count; --level) {
      // The last block fills its group. That only overstates what is skipped.
      for (int k = 0; k < kInterleaved - 1; ++k) {
        queue.links[count + k] = queue.links[count - 1];
        queue.blocks[count + k] = queue.blocks[count - 1];
      }
      int64_t children = 0;
      for (int64_t first = 0; first < count; first += kBlocksPerRound) {
        if (first && !level) raise_floor(skipped);
        const int round = int(smaller<int64_t>(count - first, kBlocksPerRound));
        int32_t kept[kBlocksPerRound];
        skipped.shares += select(level, queue.from(first), round, cut, kept);
        if (level) {
          children += descend(level, queue.from(first), round, kept, next.from(children));
        } else {
          add_leaves(queue.from(first), round, kept);
        }
      }
      const Queue done = queue;
      queue = next, next = done, count = children;
    }
    return skipped.at_most(kMostSkipped, floor_, [this] { return sum_.value(); });
  }

  SE2_INLINE int64_t descend(int level, Queue queue, int count, const int32_t* kept,
                             Queue children) const {
    const Indices steps = child_steps(level);
    const Block<T>* const field = item_.blocks;
    int64_t total = 0;
    for (int k = 0; k < count; ++k) {
      Indices(queue.links[k]).store(children.links + total);
      const Indices blocks = steps + field[queue.blocks[k]].first_child;
      total += append_lanes(kept[k], Appended{blocks, children.blocks + total});
    }
    return total;
  }

  __attribute__((noinline)) void add_leaves(Queue queue, int count, const int32_t* kept) {
    // Sorting out the empty leaves first takes no branch.
    int32_t wanted[kBlocksPerRound];
    int found = 0;
    for (int k = 0; k < count; ++k) wanted[found] = k, found += kept[k] != 0;
    const Link<T>*const links = links_, *const seeded = seed_link_;
    sum_.add(x_, y_, found, [&](int i) SE2_LAMBDA {
      const int k = wanted[i];
      Leaf<T> leaf{links + queue.links[k], queue.blocks[k], unsigned(kept[k])};
      if (leaf.link == seeded) leaf.bits &= ~seeds_in(leaf.block);
      return leaf;
    });
  }

  SE2_INLINE void raise_floor(Skipped<T>& skipped) {
    const Floor<T> fitted(sum_.value(), job_.steepest);
    if (!(fitted.height.first() > floor_.height.first())) return;
    skipped.settle(floor_);
    floor_ = fitted;
  }

  const LogJob<T>& job_;
  const TreeShape& shape_;
  const Link<T>* const links_;
  const SliceTree<T> item_;  // of the item's first slice; the others follow it in memory
  const Queue queue_, next_queue_;
  int32_t* const first_blocks_;  // for each link: of its slice
  T* const ceilings_;            // and the most that a term can be
  const T safe_cut_;
  T peak_ = -kInfinity<T>;
  T x_ = 0, y_ = 0;  // the centre of the output tile
  const Link<T>* seed_link_ = nullptr;
  T seed_x_ = 0, seed_y_ = 0;
  Floor<T> floor_;
  TileSum<T> sum_;
};

template <class T>
void log_sum(const LogJob<T>& job, int64_t item_slice, int64_t first_tile_row, int64_t tile_rows,
             int32_t* queues, T* ceilings) {
  LogSumTask<T> task(job, item_slice, queues, ceilings);
  walk_tiles<T>(job, item_slice, first_tile_row, tile_rows,
                [&](int64_t x, int64_t y, int step_x, int step_y) {
                  return task.tile(x, y, step_x, step_y);
                });
}

}  // namespace se2cuda::cpu::SE2_ISA
