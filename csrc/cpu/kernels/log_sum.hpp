// output[i](x) = log sum over all j and y of exp(input[j](y) - Q_(i+j)(x - y) - cost(i - j)).
//
// For each output tile: sum a few input tiles near the best one of the previous tile, which puts a
// floor under the answer; walk down the trees of all input slices, skipping nodes that stay far
// under that floor; sum the tiles that are left. The bounds of skipped nodes are added up, and if
// together they could matter, the tile is done again with a cut that makes this impossible. A
// pruned tile has a higher cut, and no such audit. It may keep a list of the tiles that it took,
// whose sum is the next call's floor, or its answer.
#pragma once

#include "cpu/kernels/bounds.hpp"
#include "cpu/kernels/pair_list.hpp"
#include "cpu/kernels/tile_sum.hpp"
#include "cpu/kernels/tile_walk.hpp"

namespace se2cuda::cpu::SE2_ISA {

template <class T>
class LogSumTask {
  using S = Square<T>;
  static constexpr T kLogEpsilon = T(-Number<T>::mantissa * kLn2);
  static constexpr T kMostSkipped = 64 * Number<T>::epsilon;
  static constexpr double kCellsThatCount = 3;  // the log of about how many lie near a largest term
  static constexpr int kBlocksPerRound = 64;    // before the floor is raised
  static constexpr T kLargestDrop = 20;  // under a list's plane, before terms could underflow
  static constexpr int kInterleaved = S::parts == 1 ? 4 : 1;
  static_assert(kBlocksPerRound % kInterleaved == 0 && kInterleaved <= kQueueSlack);

 public:
  LogSumTask(const LogJob<T>& job, int64_t item_slice, int32_t* queues, T* ceilings)
      : job_(job),
        shape_(job.tree),
        item_(job, item_slice - item_slice % job.grid.slices),
        safe_cut_(kLogEpsilon - T(__builtin_log(256.0 * job.orientations * shape_.blocks_x[0] *
                                                shape_.blocks_y[0]))),
        usual_cut_(usual_cut<T>(job.orientations)),
        frontier_(job, item_slice, queues, ceilings),
        pairs_(job, item_slice, item_.blocks),
        sum_(job, item_, floor_, safe_cut_) {
    const T* peaks = job.peaks + item_slice - item_slice % job.grid.slices;
    for (int64_t slice = 0; slice < job.grid.slices; ++slice) peak_ = larger(peak_, peaks[slice]);
  }

  // `step` is how the tile moved since the latest call.
  S tile(int64_t x, int64_t y, int step_x, int step_y, T log_mass, int32_t* list) {
    step_x_ += step_x, step_y_ += step_y;
    if (log_mass == -kInfinity<T>) return log_mass;
    const T cut = smaller(job_.cut - log_mass, job_.loosest);
    x_ = T(4 * x + 2), y_ = T(4 * y + 2);
    const bool pruned = cut > usual_cut_;
    noting_ = list && pruned;
    S value;
    const int listed = noting_ ? sum_listed(list, value) : 0;
    if (listed) {
      step_x_ = step_y_ = 0;
      if (!job_.searches) return value;
      floor_ = {value, job_.steepest};
      seed_link_ = nullptr;
    } else {
      floor_ = {};
      if (!sum_.best().link) find_seed(), step_x_ = step_y_ = 0;
      floor_ = sum_seeds(step_x_, step_y_);
      step_x_ = step_y_ = 0;
    }
    if (pruned) {
      pairs_.start(listed);
      search<false>(cut);
      value = sum_.value();
      if (noting_) pairs_.write(x_, y_, {value, job_.steepest}, cut, list);
      return value;
    }
    if (!search<true>(usual_cut_)) {
      sum_.value();
      sum_.clear();
      seed_link_ = nullptr;
      search<true>(safe_cut_);
    }
    return sum_.value();
  }

 private:
  static constexpr auto own_bits = [](Nodes<T> leaf) { return leaf.bits; };

  // The lowest level on which the block around the tile holds all within `rise` of mattering.
  SE2_INLINE int first_level(T rise) const {
    int level = smaller(1, shape_.levels - 1);
    while (level < shape_.levels - 1 && !holds_all(level, job_.flattest, rise)) ++level;
    return level;
  }

  // Returns the number of leaves in the sum, or 0 if that is of no use.
  int sum_listed(const int32_t* list, S& value) {
    const int count = pairs_.read(list, floor_);
    if (!count) return 0;
    sum_.clear();
    sum_.add(x_, y_, pairs_.leaves(), count, own_bits);
    value = sum_.value();
    return lanes_below(floor_.values() - kLargestDrop, value) == 0xffff ? count : 0;
  }

  // With no earlier tile to go by, follow the highest bound down each tree.
  void find_seed() {
    Floor<T> flat;
    flat.height = T(0);
    sum_.clear();
    frontier_.start(shape_.levels - 1, x_, y_, 0, -kInfinity<T>);
    for (int level = shape_.levels - 1; level >= 0; --level, frontier_.descend()) {
      const Excess<T, 1> excess(level, x_, y_, flat);
      for (int64_t k = 0; k < frontier_.size(); ++k) {
        const Link<T>* link = frontier_.link(k);
        const Block<T>* block = item_.blocks + frontier_.block(k);
        if (!block->occupied) continue;
        const S bound = max(excess(&link, &block), S(-kInfinity<T>));
        const unsigned highest = ~lanes_below(bound, bound.highest()) & block->occupied;
        const unsigned bits = highest ? highest : block->occupied;
        const Nodes<T> best{link, frontier_.block(k), bits & -bits};
        level ? frontier_.open(level, &best, 1) : sum_.add(x_, y_, &best, 1, own_bits);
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
    const auto near = [](int32_t place, int64_t cells) {
      return larger(smaller(place, int32_t(ceil_div(cells, 4))), -1);
    };
    const int32_t x = near((int32_t(best.x) >> 2) - 2 + (tile & 3) + step_x, job_.grid.width);
    const int32_t y = near((int32_t(best.y) >> 2) - 2 + (tile >> 2 & 3) + step_y, job_.grid.height);
    seed_x_ = T(4 * x + 2), seed_y_ = T(4 * y + 2);
    const int32_t row = int32_t(shape_.blocks_x[0]), last_x = smaller((x + 1) / 4, row - 1);
    const int32_t last_y = smaller((y + 1) / 4, int32_t(shape_.blocks_y[0] - 1));
    Nodes<T> leaves[4];
    int count = 0;
    for (int32_t block_y = (y - 1) / 4; block_y <= last_y; ++block_y) {
      for (int32_t block_x = (x - 1) / 4; block_x <= last_x; ++block_x) {
        const int32_t leaf = int32_t(link->source * shape_.blocks) + block_y * row + block_x;
        leaves[count++] = {link, leaf, seeds_in(leaf) & item_.blocks[leaf].occupied};
      }
    }
    sum_.add(x_, y_, leaves, count, own_bits);
    return {sum_.value(), job_.steepest};
  }

  // Lists the nodes that may matter in the frontier's blocks [first, last), and returns the number
  // of blocks that have any. Adds a bound on the others to `skipped`.
  template <bool audited>
  __attribute__((noinline)) int select(int level, int64_t first, int64_t last, T cut,
                                       Nodes<T>* kept, S& skipped) const {
    const Excess<T, kInterleaved> excess(level, x_, y_, floor_);
    const Frontier<T> frontier = frontier_;  // a copy stays in registers
    const Block<T>* const field = item_.blocks;
    Nodes<T>* end = kept;
    S shares = T(0);
    for (; first < last; first += kInterleaved) {
      const Link<T>* links[kInterleaved];
      const Block<T>* blocks[kInterleaved];
      SE2_UNROLL
      for (int k = 0; k < kInterleaved; ++k)
        links[k] = frontier.link(first + k), blocks[k] = field + frontier.block(first + k);
      const auto bounds = excess(links, blocks);
      SE2_UNROLL
      for (int k = 0; k < kInterleaved; ++k) {
        const S bound = bounds.template split<16>(k);
        if constexpr (audited) shares += if_below(bound, S(cut), exp_from_above(bound), S(0));
        const unsigned bits = ~lanes_below(bound, S(cut)) & blocks[k]->occupied;
        *end = {links[k], frontier.block(first + k), bits};
        end += (bits != 0) & (!k || first + k < last);
      }
    }
    skipped += shares;
    return int(end - kept);
  }

  // Adds all but the seeds. If audited, returns whether what it skipped is negligible.
  template <bool audited>
  bool search(T cut) {
    const T lowest = floor_.values().lowest().first();
    const T cell_cut = audited ? safe_cut_ : cut - T(kCellsThatCount);
    int level = first_level(peak_ - lowest - cell_cut);
    frontier_.start(level, x_, y_, lowest, cell_cut);

    Skipped<T> skipped;
    for (; frontier_.size(); --level, frontier_.descend()) {
      frontier_.repeat_last(kInterleaved - 1);  // which only overstates what is skipped
      for (int64_t first = 0; first < frontier_.size(); first += kBlocksPerRound) {
        if (first && !level) raise_floor(skipped);
        const int64_t last = smaller(first + kBlocksPerRound, frontier_.size());
        Nodes<T> kept[kBlocksPerRound];
        const int count = select<audited>(level, first, last, cut, kept, skipped.shares);
        if (level) {
          frontier_.open(level, kept, count);
        } else {
          sum_.add(x_, y_, kept, noting_ ? pairs_.note(kept, count) : count,
                   [this, seeded = seed_link_](Nodes<T> leaf) SE2_LAMBDA {
                     return leaf.link == seeded ? leaf.bits & ~seeds_in(leaf.block) : leaf.bits;
                   });
        }
      }
    }
    return !audited || skipped.at_most(kMostSkipped, floor_, [this] { return sum_.value(); });
  }

  SE2_INLINE void raise_floor(Skipped<T>& skipped) {
    const Floor<T> fitted(sum_.value(), job_.steepest);
    if (!(fitted.height.first() > floor_.height.first())) return;
    skipped.settle(floor_);
    floor_ = fitted;
  }

  const LogJob<T>& job_;
  const TreeShape& shape_;
  const SliceTree<T> item_;  // of the item's first slice; the others follow it in memory
  const T safe_cut_, usual_cut_;
  T peak_ = -kInfinity<T>;
  T x_ = 0, y_ = 0;              // the centre of the output tile
  int step_x_ = 0, step_y_ = 0;  // from the latest tile that was summed
  bool noting_ = false;
  const Link<T>* seed_link_ = nullptr;
  T seed_x_ = 0, seed_y_ = 0;
  Floor<T> floor_;
  Frontier<T> frontier_;
  PairList<T> pairs_;
  TileSum<T> sum_;
};

template <class T>
void log_sum(const LogJob<T>& job, int64_t item_slice, int64_t first_tile_row, int64_t tile_rows,
             int32_t* queues, T* ceilings) {
  LogSumTask<T> task(job, item_slice, queues, ceilings);
  const int64_t across = ceil_div(job.grid.width, 4),
                first = item_slice * ceil_div(job.grid.height, 4);
  walk_tiles<T>(job, item_slice, first_tile_row, tile_rows,
                [&](int64_t x, int64_t y, int step_x, int step_y) {
                  const int64_t tile = (first + y) * across + x;
                  return task.tile(
                      x, y, step_x, step_y, job.log_masses ? job.log_masses[tile] : 0,
                      job.pair_lists ? job.pair_lists + tile * job.pair_list_words : nullptr);
                });
}

}  // namespace se2cuda::cpu::SE2_ISA
