// output[i](x) = log sum over all j and y of exp(input[j](y) - Q_(i+j)(x - y) - cost(i - j)).
//
// For each output tile: sum a few input tiles near the best one of the previous tile, which puts a
// floor under the answer; walk down the trees of all input slices, skipping nodes that stay far
// under that floor; sum the tiles that are left. The bounds of skipped nodes are added up, and if
// together they could matter, the tile is done again with a cut that makes this impossible.
#pragma once

#include "cpu/kernels/bounds.hpp"
#include "cpu/kernels/tile_sum.hpp"

namespace se2cuda::cpu::SE2_ISA {

template <class T>
class LogSumTask {
  using S = Square<T>;
  static constexpr T kLogEpsilon = T(-Number<T>::mantissa * kLn2);
  static constexpr T kUsualCut = kLogEpsilon + 1, kMostSkipped = 64 * Number<T>::epsilon;
  static constexpr int kBlocksPerRound = 96;  // before the floor is raised

 public:
  LogSumTask(const LogJob<T>& job, int64_t item_slice, Visit* queues)
      : job_(job),
        first_slice_(item_slice - item_slice % job.grid.slices),
        links_(job.links + item_slice % job.grid.slices * job.orientations),
        tiles_x_(ceil_div(job.grid.width, 4)),
        tiles_y_(ceil_div(job.grid.height, 4)),
        queue_(queues),
        next_queue_(queues + job.orientations * job.tree.blocks_x[0] * job.tree.blocks_y[0]),
        safe_cut_(kLogEpsilon - T(__builtin_log(16.0 * job.orientations * tiles_x_ * tiles_y_))),
        sum_(job.factored, -safe_cut_) {}

  // `step` is how the tile moved since the latest call.
  S tile(int64_t x, int64_t y, int step_x, int step_y) {
    x_ = x, y_ = y;
    if (best_.link < 0) find_seed();
    Floor<T> floor = seed_floor({best_.link, best_.x + step_x, best_.y + step_y});
    if (search(floor, kUsualCut) > kMostSkipped) search(floor, safe_cut_);
    return sum_.value();
  }

 private:
  SE2_INLINE SliceTree<T> tree(int link) const {
    return {job_, first_slice_ + links_[link].source};
  }

  SE2_INLINE S excess_of(const Excess<T>& excess, int level, Visit visit,
                         unsigned& occupied) const {
    const Link<T>& link = links_[visit.link];
    const Block<T>& block = tree(visit.link).block(level, visit.x, visit.y);
    occupied = lanes_below(S(-kInfinity<T>), S::load(block.top));
    return excess(block, visit.x, visit.y, job_.forms[link.form], link.cost);
  }

  static SE2_INLINE Visit child(Visit parent, int lane) {
    return {parent.link, 4 * parent.x + lane % 4, 4 * parent.y + lane / 4};
  }

  SE2_INLINE void restart() {
    sum_.clear();
    best_score_ = -kInfinity<T>;
  }

  SE2_INLINE void list_tile(const SliceTree<T>& source, int32_t x, int32_t y) {
    pairs_.offset_x[pairs_.count] = T(4 * (x_ - x));
    pairs_.offset_y[pairs_.count] = T(4 * (y_ - y));
    pairs_.values[pairs_.count++] = source.tile(x, y).value;
  }

  void add_listed(int link) {
    if (!pairs_.count) return;
    sum_.add(job_.forms[links_[link].form], links_[link].cost, pairs_);
    for (int k = 0; k < pairs_.count; k += 16) {
      const S index = lane_x<T>() + lane_y<T>() * 4 + T(k + 7.5);
      const S scores =
          if_below(index, S(T(pairs_.count)), S::load(sum_.scores() + k), -kInfinity<T>);
      if (!lanes_below(S(best_score_), scores)) continue;
      best_score_ = max(scores, S(-kInfinity<T>)).highest().first();
      const int best =
          k + __builtin_ctz(~lanes_below(max(scores, S(-kInfinity<T>)), S(best_score_)));
      best_ = {link, int32_t(x_ - int64_t(pairs_.offset_x[best]) / 4),
               int32_t(y_ - int64_t(pairs_.offset_y[best]) / 4)};
    }
    pairs_.count = 0;
  }

  // With no earlier tile to go by, follow the highest bound down each tree.
  void find_seed() {
    Floor<T> level_floor;
    level_floor.height = T(0);
    restart();
    for (int link = 0; link < job_.orientations; ++link) {
      Visit visit{link, 0, 0};
      unsigned occupied = 1;
      for (int level = job_.tree.levels - 1; level >= 0 && occupied; --level) {
        const S bound =
            max(excess_of({level, x_, y_, level_floor}, level, visit, occupied), S(-kInfinity<T>));
        const unsigned highest = ~lanes_below(bound, bound.highest()) & occupied;
        visit = child(visit, __builtin_ctz(highest ? highest : occupied | 0x8000));
      }
      if (occupied) list_tile(tree(link), visit.x, visit.y);
      add_listed(link);
    }
  }

  Floor<T> seed_floor(Visit seed) {
    if (seed.link < 0) return {};
    restart();
    const SliceTree<T> source = tree(seed.link);
    for (int32_t y = larger(seed.y - 1, 0); y < smaller<int64_t>(seed.y + 2, tiles_y_); ++y)
      for (int32_t x = larger(seed.x - 1, 0); x < smaller<int64_t>(seed.x + 2, tiles_x_); ++x)
        if (source.block(0, x >> 2, y >> 2).top[(y & 3) * 4 + (x & 3)] > -kInfinity<T>)
          list_tile(source, x, y);
    add_listed(seed.link);
    return {sum_.value(), job_.steepest};
  }

  // Tests the nodes of `count` blocks, and lists those that may matter as 16 * block + lane.
  int select(int level, const Visit* visits, int count, const Floor<T>& floor, T cut, S& skipped) {
    const Excess<T> excess(level, x_, y_, floor);
    const T log_cells = T(4 * (level + 1) * kLn2);
    Tile<T> bounds[kBlocksPerRound];
    unsigned occupied[kBlocksPerRound];
    for (int k = 0; k < count; ++k)
      excess_of(excess, level, visits[k], occupied[k]).store(bounds[k].value);
    int kept = 0;
    for (int k = 0; k < count; ++k) {
      const S bound = S::load(bounds[k].value) + log_cells;
      skipped += exp_from_above(if_below(bound, S(cut), bound, S(-kInfinity<T>)));
      kept += append_set_bits(occupied[k] & ~lanes_below(bound, S(cut)), 16 * k, selected_ + kept);
    }
    return kept;
  }

  // Sums the tile from nothing, and returns a bound on the share of it that was skipped.
  T search(Floor<T>& floor, T cut) {
    restart();
    S skipped = T(0);
    Visit *queue = queue_, *next = next_queue_;
    int64_t count = 0;
    const T lowest = (floor.height - (abs(floor.slope_x) + abs(floor.slope_y)) * T(1.5)).first();
    for (int link = 0; link < job_.orientations; ++link) {
      const T peak = job_.peaks[first_slice_ + links_[link].source];
      queue[count] = {link, 0, 0};
      count += !(peak - links_[link].cost - lowest < safe_cut_);
    }

    for (int level = job_.tree.levels - 1; level >= 0; --level) {
      int64_t children = 0;
      for (int64_t first = 0; first < count; first += kBlocksPerRound) {
        if (first && !level) raise(floor);
        const Visit* visits = queue + first;
        const int round = int(smaller<int64_t>(count - first, kBlocksPerRound));
        const int kept = select(level, visits, round, floor, cut, skipped);
        if (!level) add_selected(visits, kept);
        for (int k = 0; level && k < kept; ++k)
          next[children++] = child(visits[selected_[k] >> 4], selected_[k] & 15);
      }
      Visit* const done = queue;
      queue = next, next = done, count = children;
    }
    return skipped.sum().first();
  }

  SE2_INLINE void raise(Floor<T>& floor) const {
    const Floor<T> fitted(sum_.value(), job_.steepest);
    if (fitted.height.first() > floor.height.first()) floor = fitted;
  }

  void add_selected(const Visit* visits, int count) {
    for (int k = 0; k < count;) {
      const int link = visits[selected_[k] >> 4].link, end = smaller(count, k + kMaxPairs);
      const SliceTree<T> source = tree(link);
      for (; k < end && visits[selected_[k] >> 4].link == link; ++k) {
        const Visit tile = child(visits[selected_[k] >> 4], selected_[k] & 15);
        list_tile(source, tile.x, tile.y);
      }
      add_listed(link);
    }
  }

  const LogJob<T>& job_;
  const int64_t first_slice_;
  const Link<T>* const links_;
  const int64_t tiles_x_, tiles_y_;
  Visit *const queue_, *const next_queue_;
  const T safe_cut_;
  int64_t x_ = 0, y_ = 0;
  Visit best_{-1, 0, 0};
  T best_score_ = 0;
  TileSum<T> sum_;
  Pairs<T> pairs_{};
  int32_t selected_[16 * kBlocksPerRound];
};

template <class T>
void log_sum(const LogJob<T>& job, int64_t item_slice, int64_t first_tile_row, int64_t tile_rows,
             Visit* queues) {
  const FlushToZero flush;
  const se2cuda_grid& grid = job.grid;
  T* output = job.output + item_slice * grid.height * grid.width;

  // Every cell reaches every other, so one NaN or +inf decides the whole field.
  T peak = -kInfinity<T>;
  const T* peaks = job.peaks + item_slice - item_slice % grid.slices;
  for (int64_t slice = 0; slice < grid.slices && peak == peak; ++slice)
    peak = larger(peak, peaks[slice]);
  const bool finite = peak > -kInfinity<T> && peak < kInfinity<T>;

  LogSumTask<T> task(job, item_slice, queues);
  const int64_t tiles_x = ceil_div(grid.width, 4);
  const int64_t last_row = smaller(first_tile_row + tile_rows, ceil_div(grid.height, 4));
  for (int64_t y = first_tile_row; y < last_row; ++y) {
    // Back and forth, so that each tile touches the one before.
    const int direction = y % 2 ? -1 : 1;
    for (int64_t k = 0; k < tiles_x; ++k) {
      const int64_t x = direction > 0 ? k : tiles_x - 1 - k;
      Tile<T> cells;
      (finite ? task.tile(x, y, k ? direction : 0, !k && y > first_tile_row) : Square<T>(peak))
          .store(cells.value);
      const int64_t rows = smaller<int64_t>(4, grid.height - 4 * y);
      const int64_t columns = smaller<int64_t>(4, grid.width - 4 * x);
      for (int64_t r = 0; r < rows; ++r)
        for (int64_t c = 0; c < columns; ++c)
          output[(4 * y + r) * grid.width + 4 * x + c] = cells.value[4 * r + c];
    }
  }
}

}  // namespace se2cuda::cpu::SE2_ISA
