// output[i](x) = log sum over all j and y of exp(input[j](y) - cost[i, j](y - x)), from a table.
//
// An input tile lies under c + s . q, the sum of an output tile above l + t . p, and the costs
// between the two above f + g . (q - p). So
//
//   term - sum <= c - l - f + max (s - g) . q + max (g - t) . p,
//
// and the tile is skipped if that is negligible. The likeliest tile goes first, to raise l.
#pragma once

#include "cpu/kernels/bounds.hpp"
#include "cpu/kernels/running_sum.hpp"
#include "cpu/kernels/tile_walk.hpp"

namespace se2cuda::cpu::SE2_ISA {

template <class T>
class TableSumTask {
  using S = Square<T>;

 public:
  TableSumTask(const TreeJob<T>& job, const Table<T>& table, int64_t item_slice)
      : job_(job),
        table_(table),
        own_(int(item_slice % table.slices)),
        first_slice_(item_slice - own_) {}

  S tile(int64_t x, int64_t y) {
    x_ = x, y_ = y;
    sum_ = {};
    const Place seed = likeliest();
    add(seed);
    Floor<T> floor(sum_.value(), job_.steepest);
    for (int k = 0; k < table_.slices; ++k) {
      const int source = wrap(own_ + nearest_turn(k), table_.slices);
      each_block(source, [&](const Block<T>& block, const T* floors, Place corner) SE2_LAMBDA {
        const S top = S::load(block.top), slope_x = rows(floors + table_.floor_area);
        const S slope_y = rows(floors + 2 * table_.floor_area);
        const S tilt = abs(S::load(block.slope_x) - slope_x) + abs(slope_x - floor.slope_x) +
                       abs(S::load(block.slope_y) - slope_y) + abs(slope_y - floor.slope_y);
        const S excess = top - floor.height - rows(floors) + tilt * T(1.5);
        unsigned kept = lanes_below(S(-kInfinity<T>), top) & ~lanes_below(excess, S(table_.cut));
        for (; kept; kept &= kept - 1) {
          const Place place = corner.lane(__builtin_ctz(kept));
          if (source != seed.source || place.x != seed.x || place.y != seed.y) add(place);
        }
      });
      if (k < 3)
        floor = {sum_.value(), job_.steepest};  // farther turns add too little to pay for it
    }
    return sum_.value();
  }

 private:
  // An input tile.
  struct Place {
    int source;
    int64_t plane, x, y;

    SE2_INLINE Place lane(int k) const { return {source, plane, x + k % 4, y + k / 4}; }
  };

  SE2_INLINE S rows(const T* floors) const { return S::load_quads(floors, table_.floor_pitch); }

  template <class Function>
  SE2_INLINE void each_block(int source, Function function) const {
    if (job_.peaks[first_slice_ + source] == -kInfinity<T>) return;
    const int64_t plane = plane_between(table_, own_, source);
    const Block<T>* block = SliceTree<T>(job_, first_slice_ + source).blocks;
    for (int64_t y = 0; y < 4 * job_.tree.blocks_y[0]; y += 4) {
      const T* floors = table_.floors + 3 * plane * table_.floor_area;
      floors += (y - y_) * table_.floor_pitch - x_;
      for (int64_t x = 0; x < 4 * job_.tree.blocks_x[0]; x += 4)
        function(*block++, floors + x, Place{source, plane, x, y});
    }
  }

  Place likeliest() const {
    Place best{own_, plane_between(table_, own_, own_), x_, y_};
    S record = -kInfinity<T>;
    for (int k = 0; k < table_.slices; ++k) {
      const int source = wrap(own_ + nearest_turn(k), table_.slices);
      each_block(source, [&](const Block<T>& block, const T* floors, Place corner) SE2_LAMBDA {
        const S score = max(S::load(block.top) - rows(floors), record);
        if (!lanes_below(record, score)) return;
        record = score.highest();
        best = corner.lane(__builtin_ctz(~lanes_below(score, record)));
      });
    }
    return best;
  }

  SE2_INLINE void add(Place place) {
    const T* values = SliceTree<T>(job_, first_slice_ + place.source).tile(place.x, place.y).value;
    // Costs are even in the offset, so they are read at x - y, where the lanes run forwards.
    const int64_t pitch = table_.cost_pitch;
    const T* costs =
        table_.costs + place.plane * table_.cost_area + 4 * ((y_ - place.y) * pitch + x_ - place.x);
    sum_.add_each(table_.cut, [&](int q) SE2_LAMBDA {
      return S(values[q]) - S::load_quads(costs - q / 4 * pitch - q % 4, pitch);
    });
  }

  const TreeJob<T>& job_;
  const Table<T>& table_;
  const int own_;
  const int64_t first_slice_;
  int64_t x_ = 0, y_ = 0;  // the output tile
  RunningSum<T> sum_;
};

template <class T>
void table_sum(const TreeJob<T>& job, const Table<T>& table, int64_t item_slice,
               int64_t first_tile_row, int64_t tile_rows) {
  TableSumTask<T> task(job, table, item_slice);
  walk_tiles(job, item_slice, first_tile_row, tile_rows,
             [&](int64_t x, int64_t y) { return task.tile(x, y); });
}

}  // namespace se2cuda::cpu::SE2_ISA
