// Cuts a slice into tiles, and bounds each node of its tree from above by a plane.
#pragma once

#include "common/integers.hpp"
#include "cpu/jobs.hpp"
#include "cpu/kernels/plane_fit.hpp"

namespace se2cuda::cpu::SE2_ISA {

using Indices = Pack<int32_t, 16>;

SE2_INLINE Indices lane_index() {
  static constexpr int32_t lanes[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  return Indices::load(lanes);
}

// Pixels along the side of a node.
constexpr int64_t node_side(int level) { return int64_t(4) << 2 * level; }

template <class T>
struct SliceTree {
  const TreeShape& shape;
  Tile<T>* tiles;
  Block<T>* blocks;

  SE2_INLINE SliceTree(const TreeJob<T>& job, int64_t item_slice)
      : shape(job.tree),
        tiles(job.tiles + item_slice * shape.blocks * 16),
        blocks(job.blocks + item_slice * shape.blocks) {}

  // The block whose first node is (x, y).
  SE2_INLINE int64_t index(int level, int64_t x, int64_t y) const {
    const int shift = level ? 0 : 2;
    return shape.first_block[level] + (y >> shift) * shape.stored_x[level] + (x >> shift);
  }
  SE2_INLINE Tile<T>& tile(int64_t x, int64_t y) const {
    return tiles[(y >> 2) * shape.blocks_x[0] * 16 + (x >> 2) * 16 + (y & 3) * 4 + (x & 3)];
  }
};

template <class T>
struct Slope {
  T x, y;
};

// Covers the rounding of a bound that is made from the plane of a node of this level.
template <class T>
SE2_INLINE Square<T> rounding_margin(int level, Slopes<T> slopes) {
  return (abs(slopes.x) + abs(slopes.y)) * (T(4 * node_side(level)) * Number<T>::epsilon);
}

// The height of the lowest plane of this slope over the planes of all tiles of a node. Their cells
// would give a little less, but only by reading the whole slice again for each level.
template <class T>
SE2_INLINE T fit_top(const TreeJob<T>& job, const SliceTree<T>& tree, int level, int64_t node_x,
                     int64_t node_y, Slope<T> slope) {
  using S = Square<T>;
  const int64_t side = node_side(level - 1) / 4, x0 = node_x * side, y0 = node_y * side;  // leaves
  const int64_t x1 = smaller(x0 + side, job.tree.blocks_x[0]);
  const int64_t y1 = smaller(y0 + side, job.tree.blocks_y[0]);
  const T middle = T(4 * side - 1) / 2;
  S top = -kInfinity<T>;
  for (int64_t y = y0; y < y1; ++y) {
    for (int64_t x = x0; x < x1; ++x) {
      const Block<T>& leaf = tree.blocks[tree.index(0, 4 * x, 4 * y)];
      const S rises = (lane_x<T>() + (T(4 * (x - x0) + 1.5) - middle)) * slope.x +
                      (lane_y<T>() + (T(4 * (y - y0) + 1.5) - middle)) * slope.y;
      const S tilts = abs(S::load(leaf.slope_x) - slope.x) + abs(S::load(leaf.slope_y) - slope.y);
      top = max(S::load(leaf.top) + (tilts * T(1.5) - rises * 4), top);
    }
  }
  return (top.highest() + rounding_margin<T>(level, {slope.x, slope.y})).first();
}

// Copies the block of level 0 whose first cell is (x, y) into its tiles.
template <class T>
SE2_INLINE void cut_into_tiles(const se2cuda_grid& grid, const T* slice, int64_t x, int64_t y,
                               Tile<T>* tiles) {
  const int64_t columns = grid.width - x, rows = grid.height - y, pitch = grid.width;
  for (int k = 0; k < 16; ++k) {
    const int64_t left = k % 4 * 4, upper = k / 4 * 4, first = (y + upper) * pitch + x + left;
    // Sixteen rows are more streams than the hardware follows.
    if (k < rows && columns > 32) __builtin_prefetch(slice + (y + k) * pitch + x + 32);
    const bool is_inside = left + 4 <= columns && upper + 4 <= rows;
    (is_inside ? Square<T>::load_quads(slice + first, pitch) : -kInfinity<T>).store(tiles[k].value);
    if (is_inside) continue;
    for (int64_t row = 0; row < smaller<int64_t>(rows - upper, 4); ++row)
      for (int64_t column = 0; column < smaller<int64_t>(columns - left, 4); ++column)
        tiles[k].value[4 * row + column] = slice[first + row * pitch + column];
  }
}

// Fits the planes of all tiles of a block at once. Returns the largest values, or NaN in some lane.
template <class T>
SE2_INLINE Square<T> fit_leaf(const Tile<T>* tiles, T steepest, Block<T>& leaf) {
  using S = Square<T>;
  S cells[16];
  S::load_transposed(tiles->value, cells);
  const Slopes<T> slopes = fit_tiles(cells, steepest);
  S top = -kInfinity<T>, peak = -kInfinity<T>, poison = T(0);
  SE2_UNROLL
  for (int q = 0; q < 16; ++q) {
    top = max(cells[q] - slopes.x * T(q % 4 - 1.5) - slopes.y * T(q / 4 - 1.5), top);
    peak = max(cells[q], peak), poison = if_nan(cells[q], cells[q], poison);
  }
  (top + rounding_margin(0, slopes)).store(leaf.top);
  slopes.x.store(leaf.slope_x), slopes.y.store(leaf.slope_y);
  return peak + poison;
}

// In each block above level 0 that holds the node.
template <class T>
SE2_INLINE void store_plane(const SliceTree<T>& tree, int level, int64_t x, int64_t y, T top,
                            Slope<T> slope) {
  const int64_t last_x = smaller(x, tree.shape.stored_x[level] - 1);
  const int64_t last_y = smaller(y, tree.shape.stored_y[level] - 1);
  for (int64_t row = larger<int64_t>(y - 3, 0); row <= last_y; ++row) {
    for (int64_t column = larger<int64_t>(x - 3, 0); column <= last_x; ++column) {
      Block<T>& block = tree.blocks[tree.index(level, column, row)];
      const int64_t lane = (y - row) * 4 + x - column;
      block.top[lane] = top, block.slope_x[lane] = slope.x, block.slope_y[lane] = slope.y;
    }
  }
}

template <class T>
void place_blocks(const SliceTree<T>& tree, int level, int64_t first_of_slice) {
  const int64_t step = level ? 1 : 4, side = node_side(level);
  for (int64_t y = 0; y < step * tree.shape.stored_y[level]; y += step) {
    for (int64_t x = 0; x < step * tree.shape.stored_x[level]; x += step) {
      Block<T>& block = tree.blocks[tree.index(level, x, y)];
      block.occupied = lanes_below(Square<T>(-kInfinity<T>), Square<T>::load(block.top));
      block.x = T((x + 2) * side), block.y = T((y + 2) * side);
      if (level) block.first_child = int32_t(first_of_slice + tree.index(level - 1, 4 * x, 4 * y));
    }
  }
}

// Writes what the separable sum reads of a leaf, whose centre is (x, y), in the type W.
template <class W, class T>
SE2_INLINE void write_remainders(const TreeJob<T>& job, const Tile<T>* tiles, const Block<T>& leaf,
                                 T x, T y) {
  using S = Square<W>;
  const int64_t first = tiles - job.tiles;
  for (int k = 0; k < 16; ++k) {
    const S below = S::load_converted(tiles[k].value) - W(leaf.top[k]) -
                    lane_x<W>() * W(leaf.slope_x[k]) - lane_y<W>() * W(leaf.slope_y[k]);
    // Where the logs are huge, the rounding of the plane can leave a cell far above it.
    exp<T>(min(below, S(1))).store(static_cast<Tile<W>*>(job.remainders)[first + k].value);
    if (!job.tilts) continue;
    static_cast<Tilt<W>*>(job.tilts)[first + k] = {
        {W(x + T(k % 4 * 4 - 6)), W(y + T(k / 4 * 4 - 6)), W(leaf.slope_x[k]), W(leaf.slope_y[k])}};
  }
}

// Returns the largest value of the slice, or NaN if there is one.
template <class T>
T build_leaves(const TreeJob<T>& job, const T* slice, const SliceTree<T>& tree) {
  using S = Square<T>;
  S peak = -kInfinity<T>, poison = T(0);
  for (int64_t y = 0, k = 0; y < job.grid.height; y += 16) {
    for (int64_t x = 0; x < job.grid.width; x += 16, ++k) {
      Tile<T>* tiles = tree.tiles + 16 * k;
      cut_into_tiles(job.grid, slice, x, y, tiles);
      const S own = fit_leaf(tiles, job.steepest, tree.blocks[k]);
      peak = max(own, peak), poison = if_nan(own, own, poison);
      if (job.factoring == Factoring::kInOwnType)
        write_remainders<T>(job, tiles, tree.blocks[k], T(x + 8), T(y + 8));
      if (job.factoring == Factoring::kInDouble)
        write_remainders<double>(job, tiles, tree.blocks[k], T(x + 8), T(y + 8));
    }
  }
  return peak.highest().first() + poison.sum().first();
}

template <class T>
void build_level(const TreeJob<T>& job, const SliceTree<T>& tree, int level) {
  using S = Square<T>;
  const int64_t side = node_side(level);
  for (int64_t y = 0; y < 4 * job.tree.blocks_y[level]; ++y) {
    for (int64_t x = 0; x < 4 * job.tree.blocks_x[level]; ++x) {
      Slope<T> slope{0, 0};
      T top = -kInfinity<T>;
      if (x * side < job.grid.width && y * side < job.grid.height) {
        const Block<T>& below = tree.blocks[tree.index(level - 1, 4 * x, 4 * y)];
        const Slopes<T> fitted =
            fit_nodes<T>(S::load(below.top), {S::load(below.slope_x), S::load(below.slope_y)},
                         T(side / 4), job.steepest);
        slope = {fitted.x.first(), fitted.y.first()};
        top = fit_top(job, tree, level, x, y, slope);
      }
      store_plane(tree, level, x, y, top, slope);
    }
  }
}

template <class T>
void build_tree(const TreeJob<T>& job, int64_t item_slice) {
  const FlushToZero flush;
  const se2cuda_grid& grid = job.grid;
  const SliceTree<T> tree(job, item_slice);
  job.peaks[item_slice] =
      build_leaves(job, job.input + item_slice * grid.height * grid.width, tree);
  for (int level = 0; level < job.tree.levels; ++level) {
    if (level) build_level(job, tree, level);
    place_blocks(tree, level, item_slice % grid.slices * job.tree.blocks);
  }
}

}  // namespace se2cuda::cpu::SE2_ISA
