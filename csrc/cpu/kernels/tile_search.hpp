// Finds and sums the input tiles that matter to one output tile.
//
// Sum a few input tiles near the best one of the previous tile, which puts a floor under the
// answer; walk down the trees of all input slices, skipping nodes that stay far under that floor;
// sum the tiles that are left. The bounds of skipped nodes are added up, and if together they could
// matter, the tile is done again with a cut that makes this impossible. A pruned tile has a higher
// cut, and no such audit.
#pragma once

#include "cpu/kernels/bounds.hpp"
#include "cpu/kernels/pair_list.hpp"
#include "cpu/kernels/tile_sum.hpp"

namespace se2cuda::cpu::SE2_ISA {

template <class T>
class TileSearch {
  using S = Square<T>;
  static constexpr T kLogEpsilon = T(-Number<T>::mantissa * kLn2);
  static constexpr T kMostSkipped = 64 * Number<T>::epsilon;
  static constexpr double kCellsThatCount = 3;  // the log of about how many lie near a largest term
  static constexpr int kBlocksPerRound = 64;    // before the floor is raised
  static constexpr int kMostLeavesPerLink = 8;  // a good floor leaves about 2
  static constexpr int kInterleaved = S::parts == 1 ? 4 : 1;
  static_assert(kBlocksPerRound % kInterleaved == 0 && kInterleaved <= kQueueSlack);

 public:
  TileSearch(const LogJob<T>& job, int64_t item_slice, const SliceTree<T>& item,
             const LogScratch<T>& scratch)
      : job_(job),
        shape_(job.tree),
        item_(item),
        safe_cut_(kLogEpsilon - T(__builtin_log(256.0 * job.orientations * shape_.blocks_x[0] *
                                                shape_.blocks_y[0]))),
        frontier_(job, item_slice, scratch.queues, scratch.ceilings),
        sum_(job, item_, floor_, safe_cut_) {
    const T* peaks = job.peaks + item_slice - item_slice % job.grid.slices;
    for (int64_t slice = 0; slice < job.grid.slices; ++slice) peak_ = larger(peak_, peaks[slice]);
  }

  SE2_INLINE void move_to(int64_t x, int64_t y) { x_ = T(4 * x + 2), y_ = T(4 * y + 2); }

  // Returns the sum of just these leaves, which is fastest if it lies near the plane.
  S sum_of(const Nodes<T>* leaves, int count, const Floor<T>& plane) {
    floor_ = plane, is_seeded_ = false;
    sum_.clear();
    sum_.add(x_, y_, leaves, count, own_bits);
    return sum_.value();
  }

  // Returns the sum to rounding.
  __attribute__((noinline)) S whole(T usual_cut) {
    open_from_seeds<true>(usual_cut);
    if (!sum_leaves<true>(usual_cut, nullptr)) {
      sum_.value();
      sum_.clear();
      seed_link_ = nullptr;
      open_leaves<true>(safe_cut_);
      sum_leaves<true>(safe_cut_, nullptr);
    }
    return sum_.value();
  }

  // Returns the sum of the tiles above the cut, and notes them in the lists, if there are any.
  __attribute__((noinline)) S pruned(T cut, PairLists<T>* lists) {
    open_from_seeds<false>(cut);
    sum_leaves<false>(cut, lists);
    return sum_.value();
  }

  // The same, given the sum of the tile's list, which serves as the floor.
  __attribute__((noinline)) S renewed(S listed, T cut, PairLists<T>& lists) {
    floor_ = {listed, job_.steepest}, seed_link_ = nullptr, is_seeded_ = false;
    sum_.resume(listed);
    open_leaves<false>(cut);
    sum_leaves<false>(cut, &lists);
    return sum_.value();
  }

 private:
  static constexpr auto own_bits = [](Nodes<T> leaf) { return leaf.bits; };

  // Seeds that have gone astray give so low a floor that most of the grid would be opened. The
  // nodes of level 1 that were reached then show where the best tile lies.
  template <bool audited>
  SE2_INLINE void open_from_seeds(T cut) {
    if (!is_seeded_ || !sum_.best().link) {
      frontier_.start(shape_.levels - 1, x_, y_, 0, -kInfinity<T>);
      dive(shape_.levels - 1);
    }
    for (bool is_retry = false;; is_retry = true) {
      sum_seeds();
      open_leaves<audited>(cut);
      if (is_retry || frontier_.size() <= kMostLeavesPerLink * job_.orientations) return;
      frontier_.ascend();
      dive(1);
    }
  }

  // Follows the highest bound behind each link down from this level, and so finds a best tile.
  __attribute__((noinline)) void dive(int level) {
    Floor<T> flat;
    flat.height = T(0), floor_ = {};
    sum_.clear();
    for (; level >= 0; --level, frontier_.descend()) {
      const Excess<T, 1> excess(level, x_, y_, flat);
      Nodes<T> best{};
      T highest = 0;
      for (int64_t k = 0; k < frontier_.size(); ++k) {
        const Link<T>* link = frontier_.link(k);
        const Block<T>* block = item_.blocks + frontier_.block(k);
        const S bound = max(excess(&link, &block), S(-kInfinity<T>)), peak = bound.highest();
        if (block->occupied && (!best.bits || peak.first() > highest)) {
          const unsigned at_peak = ~lanes_below(bound, peak) & block->occupied;
          const unsigned bits = at_peak ? at_peak : block->occupied;
          best = {link, frontier_.block(k), bits & -bits}, highest = peak.first();
        }
        if (!best.bits || (k + 1 < frontier_.size() && frontier_.link(k + 1) == link)) continue;
        level ? frontier_.open(level, &best, 1) : sum_.add(x_, y_, &best, 1, own_bits);
        best = {};
      }
    }
    sum_.value();
    best_x_ = x_, best_y_ = y_;
  }

  // The seeds are the 3 x 3 tiles around the centre (seed_x_, seed_y_).
  SE2_INLINE unsigned seeds_in(int32_t leaf) const {
    const S x = lane_x<T>() * 4 + (item_.blocks[leaf].x - seed_x_);
    const S y = lane_y<T>() * 4 + (item_.blocks[leaf].y - seed_y_);
    return lanes_below(max(abs(x), abs(y)), S(5));
  }

  // Sets the floor. The best tile is taken to have moved as the output did.
  SE2_INLINE void sum_seeds() {
    const int step_x = int(x_ - best_x_) / 4, step_y = int(y_ - best_y_) / 4;
    best_x_ = x_, best_y_ = y_, is_seeded_ = true, floor_ = {};
    const auto [link, tile] = sum_.best();
    sum_.clear();
    seed_link_ = link;
    if (!link) return;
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
    floor_ = {sum_.value(), job_.steepest};
  }

  // The lowest level on which the block around the tile holds all within `rise` of mattering.
  SE2_INLINE int first_level(T rise) const {
    int level = smaller(1, shape_.levels - 1);
    while (level < shape_.levels - 1 && !holds_all(level, job_.flattest, rise)) ++level;
    return level;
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

  // Walks down to the leaves that may matter, and leaves them in the frontier.
  template <bool audited>
  SE2_INLINE void open_leaves(T cut) {
    const T lowest = floor_.values().lowest().first();
    const T cell_cut = audited ? safe_cut_ : cut - T(kCellsThatCount);
    int level = first_level(peak_ - lowest - cell_cut);
    frontier_.start(level, x_, y_, lowest, cell_cut);
    skipped_ = {};
    for (; level; --level, frontier_.descend()) {
      frontier_.repeat_last(kInterleaved - 1);  // which only overstates what is skipped
      for (int64_t first = 0; first < frontier_.size(); first += kBlocksPerRound) {
        const int64_t last = smaller(first + kBlocksPerRound, frontier_.size());
        Nodes<T> kept[kBlocksPerRound];
        frontier_.open(level, kept,
                       select<audited>(level, first, last, cut, kept, skipped_.shares));
      }
    }
  }

  // Adds all but the seeds. If audited, returns whether what was skipped is negligible.
  template <bool audited>
  SE2_INLINE bool sum_leaves(T cut, PairLists<T>* lists) {
    frontier_.repeat_last(kInterleaved - 1);
    for (int64_t first = 0; first < frontier_.size(); first += kBlocksPerRound) {
      if (first) raise_floor();
      const int64_t last = smaller(first + kBlocksPerRound, frontier_.size());
      Nodes<T> kept[kBlocksPerRound];
      const int count = select<audited>(0, first, last, cut, kept, skipped_.shares);
      sum_.add(x_, y_, kept, lists ? lists->note(kept, count) : count,
               [this, seeded = seed_link_](Nodes<T> leaf) SE2_LAMBDA {
                 return leaf.link == seeded ? leaf.bits & ~seeds_in(leaf.block) : leaf.bits;
               });
    }
    return !audited || skipped_.at_most(kMostSkipped, floor_, [this] { return sum_.value(); });
  }

  SE2_INLINE void raise_floor() {
    const Floor<T> fitted(sum_.value(), job_.steepest);
    if (!(fitted.height.first() > floor_.height.first())) return;
    skipped_.settle(floor_);
    floor_ = fitted;
  }

  const LogJob<T>& job_;
  const TreeShape& shape_;
  const SliceTree<T> item_;  // of the item's first slice; the others follow it in memory
  const T safe_cut_;
  T peak_ = -kInfinity<T>;
  T x_ = 0, y_ = 0;            // the centre of the output tile
  T best_x_ = 0, best_y_ = 0;  // and of the one whose best pair the sum knows,
  bool is_seeded_ = false;     // if any
  const Link<T>* seed_link_ = nullptr;
  T seed_x_ = 0, seed_y_ = 0;
  Floor<T> floor_;
  Skipped<T> skipped_;
  Frontier<T> frontier_;
  TileSum<T> sum_;
};

}  // namespace se2cuda::cpu::SE2_ISA
