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
  static constexpr int kBlocksPerRound = 60;  // before the floor is raised
  static constexpr int kInterleaved = S::parts == 1 ? 4 : 1;
  static_assert(kBlocksPerRound % kInterleaved == 0 && kInterleaved <= kQueueSlack);

 public:
  LogSumTask(const LogJob<T>& job, int64_t item_slice, Visit<T>* queues)
      : job_(job),
        shape_(job.tree),
        leaves_(shape_.blocks_x[0] * shape_.blocks_y[0]),
        first_slice_(item_slice - item_slice % job.grid.slices),
        links_(job.links + item_slice % job.grid.slices * job.orientations),
        item_(job, first_slice_),
        queue_(queues),
        next_queue_(queues + job.orientations * leaves_ + kQueueSlack),
        safe_cut_(kLogEpsilon - T(__builtin_log(256.0 * job.orientations * leaves_))),
        sum_(job, item_, floor_, safe_cut_) {
    for (int64_t slice = 0; slice < job.grid.slices; ++slice)
      peak_ = larger(peak_, job.peaks[first_slice_ + slice]);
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
      seed_.link = nullptr;
      search(safe_cut_);
    }
    return sum_.value();
  }

 private:
  // The block with its centre at (x, y).
  SE2_INLINE Visit<T> visit_at(const Link<T>* link, int level, T x, T y) const {
    const int shift = 2 * level + 2;
    const int64_t index = item_.index(level, (int32_t(x) >> shift) - 2, (int32_t(y) >> shift) - 2);
    return {link, link->source * shape_.blocks + index, x, y};
  }

  // The block of this level whose centre is nearest to the output tile.
  SE2_INLINE Visit<T> around(const Link<T>* link, int level) const {
    const int shift = 2 * level + 2;
    const auto centre = [shift](T x, int64_t stored) SE2_LAMBDA {
      const int64_t nearest = ((int64_t(x) >> (shift - 1)) + 1) >> 1;
      return T(smaller(larger<int64_t>(nearest, 2), stored + 1) << shift);
    };
    return visit_at(link, level, centre(x_, shape_.stored_x[level]),
                    centre(y_, shape_.stored_y[level]));
  }

  // The lowest level on which that block holds all that is within `rise` of mattering.
  SE2_INLINE int first_level(T rise) const {
    int level = smaller(1, shape_.levels - 1);
    while (level < shape_.levels - 1 && !holds_all(level, job_.flattest, rise)) ++level;
    return level;
  }

  SE2_INLINE unsigned occupied(const Visit<T>& visit) const {
    return lanes_below(S(-kInfinity<T>), S::load(item_.blocks[visit.block].top));
  }

  SE2_INLINE void add_tiles(const Visit<T>& leaf, unsigned bits) {
    sum_.add(*leaf.link, int32_t(leaf.block), bits, S(x_ - leaf.x) - lane_x<T>() * 4,
             S(y_ - leaf.y) - lane_y<T>() * 4);
  }

  // With no earlier tile to go by, follow the highest bound down each tree.
  void find_seed() {
    Floor<T> flat;
    flat.height = T(0);
    sum_.clear();
    for (const Link<T>* link = links_; link != links_ + job_.orientations; ++link) {
      Visit<T> visit = around(link, shape_.levels - 1);
      for (int level = shape_.levels - 1; occupied(visit); --level) {
        const T side = T(node_side(level));
        const S bound =
            max(Excess<T, 1>(item_.blocks, level, x_, y_, flat)(&visit), S(-kInfinity<T>));
        const unsigned highest = ~lanes_below(bound, bound.highest()) & occupied(visit);
        const int lane = __builtin_ctz(highest ? highest : occupied(visit));
        if (!level) {
          add_tiles(visit, 1u << lane);
          break;
        }
        visit = visit_at(link, level - 1, visit.x + (T(lane % 4) - T(1.5)) * side,
                         visit.y + (T(lane / 4) - T(1.5)) * side);
      }
    }
    sum_.value();
  }

  // The seeds are the 3 x 3 tiles around the centre seed_.
  SE2_INLINE unsigned seeds_in(const Visit<T>& leaf) const {
    const S x = lane_x<T>() * 4 + (leaf.x - seed_.x), y = lane_y<T>() * 4 + (leaf.y - seed_.y);
    return lanes_below(max(abs(x), abs(y)), S(5));
  }

  Floor<T> sum_seeds(int step_x, int step_y) {
    const auto [link, tile] = sum_.best();
    sum_.clear();
    seed_.link = link;
    if (!link) return {};
    const int32_t leaf = int32_t(tile / 16 - link->source * shape_.blocks),
                  row = shape_.blocks_x[0];
    const int32_t x = leaf % row * 4 + tile % 4 + step_x,
                  y = leaf / row * 4 + tile % 16 / 4 + step_y;
    seed_.x = T(4 * x + 2), seed_.y = T(4 * y + 2);
    const int32_t last_x = smaller((x + 1) / 4, row - 1);
    const int32_t last_y = smaller((y + 1) / 4, int32_t(shape_.blocks_y[0] - 1));
    for (int32_t block_y = (y - 1) / 4; block_y <= last_y; ++block_y) {
      for (int32_t block_x = (x - 1) / 4; block_x <= last_x; ++block_x) {
        const Visit<T> visit = visit_at(link, 0, T(16 * block_x + 8), T(16 * block_y + 8));
        add_tiles(visit, seeds_in(visit) & occupied(visit));
      }
    }
    return {sum_.value(), job_.steepest};
  }

  // Sets, for each block, the bits of the nodes that may matter. Returns a bound on the others.
  S select(int level, const Visit<T>* visits, int count, T cut, unsigned* kept) const {
    const Excess<T, kInterleaved> excess(item_.blocks, level, x_, y_, floor_);
    Tile<T> bounds[kBlocksPerRound];
    for (int k = 0; k < count; k += kInterleaved) excess(visits + k).store(bounds[k].value);
    S skipped = T(0);
    for (int k = 0; k < count; ++k) {
      const S bound = S::load(bounds[k].value);
      skipped += exp_from_above(if_below(bound, S(cut), bound, S(-kInfinity<T>)));
      kept[k] = occupied(visits[k]) & ~lanes_below(bound, S(cut));
    }
    return skipped;
  }

  // Adds all but the seeds. Returns whether what it skipped is negligible.
  bool search(T cut) {
    Visit<T>*queue = queue_, *next = next_queue_;
    int64_t count = 0;
    const T lowest = floor_.values().lowest().first();
    const int top_level = first_level(peak_ - lowest - safe_cut_);
    const Visit<T> start = around(links_, top_level);
    for (const Link<T>* link = links_; link != links_ + job_.orientations; ++link) {
      const int64_t block = start.block + (link->source - links_->source) * shape_.blocks;
      queue[count] = {link, block, start.x, start.y};
      count += !(job_.peaks[first_slice_ + link->source] - link->cost - lowest < safe_cut_);
    }

    Skipped<T> skipped;
    for (int level = top_level; level >= 0; --level) {
      for (int k = 0; k < kInterleaved - 1; ++k) queue[count + k] = start;  // tested, unused
      int64_t children = 0;
      for (int64_t first = 0; first < count; first += kBlocksPerRound) {
        if (first && !level) raise_floor(skipped);
        const int round = int(smaller<int64_t>(count - first, kBlocksPerRound));
        unsigned kept[kBlocksPerRound];
        skipped.shares += select(level, queue + first, round, cut, kept);
        if (level) {
          children += descend(level, queue + first, round, kept, next + children);
          continue;
        }
        // Sorting out the empty leaves first takes no branch.
        int wanted[kBlocksPerRound], found = 0;
        for (int k = 0; k < round; ++k) wanted[found] = k, found += kept[k] != 0;
        for (int i = 0; i < found; ++i) {
          const Visit<T>& leaf = queue[first + wanted[i]];
          const unsigned bits = kept[wanted[i]];
          add_tiles(leaf, leaf.link == seed_.link ? bits & ~seeds_in(leaf) : bits);
        }
      }
      Visit<T>* const done = queue;
      queue = next, next = done, count = children;
    }
    return skipped.at_most(kMostSkipped, floor_, [this] { return sum_.value(); });
  }

  SE2_INLINE int descend(int level, const Visit<T>* visits, int count, const unsigned* kept,
                         Visit<T>* children) const {
    int32_t parents[16 * kBlocksPerRound];
    T centres[2][16 * kBlocksPerRound];
    const T side = T(node_side(level));
    int total = 0;
    for (int k = 0; k < count; ++k) {
      const S nodes[] = {lane_x<T>() * side + visits[k].x, lane_y<T>() * side + visits[k].y};
      total = append_lanes(kept[k], total, 16 * k, parents, nodes, centres);
    }
    for (int k = 0; k < total; ++k)
      children[k] = visit_at(visits[parents[k] >> 4].link, level - 1, centres[0][k], centres[1][k]);
    return total;
  }

  SE2_INLINE void raise_floor(Skipped<T>& skipped) {
    const Floor<T> fitted(sum_.value(), job_.steepest);
    if (!(fitted.height.first() > floor_.height.first())) return;
    skipped.settle(floor_);
    floor_ = fitted;
  }

  const LogJob<T>& job_;
  const TreeShape& shape_;
  const int64_t leaves_, first_slice_;
  const Link<T>* const links_;
  const SliceTree<T> item_;  // of the item's first slice; the others follow it in memory
  Visit<T>*const queue_, *const next_queue_;
  const T safe_cut_;
  T peak_ = -kInfinity<T>;
  T x_ = 0, y_ = 0;  // the centre of the output tile
  Visit<T> seed_{};
  Floor<T> floor_;
  TileSum<T> sum_;
};

template <class T>
void log_sum(const LogJob<T>& job, int64_t item_slice, int64_t first_tile_row, int64_t tile_rows,
             Visit<T>* queues) {
  LogSumTask<T> task(job, item_slice, queues);
  walk_tiles<T>(job, item_slice, first_tile_row, tile_rows,
                [&](int64_t x, int64_t y, int step_x, int step_y) {
                  return task.tile(x, y, step_x, step_y);
                });
}

}  // namespace se2cuda::cpu::SE2_ISA
