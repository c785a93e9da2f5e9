// Cuts a slice into tiles, and bounds each node of its tree from above by a plane.
#pragma once

#include "common/integers.hpp"
#include "cpu/jobs.hpp"
#include "cpu/simd/math.hpp"

namespace se2cuda::cpu::SE2_ISA {

// One lane for each cell of a tile, or each node of a block, row by row.
template <class T>
using Square = Pack<T, 16>;

// Lane positions, measured from the centre of the square.
template <class T>
SE2_INLINE Square<T> lane_x() {
  static constexpr T x[] = {-1.5, -.5, .5, 1.5, -1.5, -.5, .5, 1.5,
                            -1.5, -.5, .5, 1.5, -1.5, -.5, .5, 1.5};
  return Square<T>::load(x);
}

template <class T>
SE2_INLINE Square<T> lane_y() {
  static constexpr T y[] = {-1.5, -1.5, -1.5, -1.5, -.5, -.5, -.5, -.5,
                            .5,   .5,   .5,   .5,   1.5, 1.5, 1.5, 1.5};
  return Square<T>::load(y);
}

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

// Least squares along one axis of a full square, whose lanes are `step` apart.
template <class T>
SE2_INLINE Square<T> slope_along(Square<T> axis, Square<T> values, T step, T steepest) {
  return within((values * axis).sum() * (T(0.05) / step), Square<T>(steepest));
}

// Least squares over the lanes that are not empty. Any slope gives a true bound; this one is tight.
template <class T>
SE2_INLINE Slope<T> fit_slope(Square<T> values, T step, T steepest) {
  using S = Square<T>;
  const S relative = values - max(values.highest(), S(-Number<T>::huge));
  const S floor = -8 * step * steepest;
  if (lanes_below(floor, relative) == 0xffff) {
    return {slope_along(lane_x<T>(), relative, step, steepest).first(),
            slope_along(lane_y<T>(), relative, step, steepest).first()};
  }
  const S weight = if_below(floor, relative, S(1), S(0)), value = max(relative, floor) * weight;
  const S share = S(1) / max(weight.sum(), S(1));
  const S x = (lane_x<T>() - (lane_x<T>() * weight).sum() * share) * weight;
  const S y = (lane_y<T>() - (lane_y<T>() * weight).sum() * share) * weight;
  const S centred = value - value.sum() * share, ridge = T(0.01);
  const S xx = (x * x).sum() + ridge, xy = (x * y).sum(), yy = (y * y).sum() + ridge;
  const S xv = (x * centred).sum(), yv = (y * centred).sum();
  const S scale = S(1) / ((xx * yy - xy * xy) * step);
  return {clamp((yy * xv - xy * yv) * scale, S(-steepest), S(steepest)).first(),
          clamp((xx * yv - xy * xv) * scale, S(-steepest), S(steepest)).first()};
}

// The height of the lowest plane of this slope over every cell of a node.
template <class T>
SE2_INLINE T fit_top(const TreeJob<T>& job, const SliceTree<T>& tree, int level, int64_t node_x,
                     int64_t node_y, Slope<T> slope) {
  const int64_t side = node_side(level) / 4, x0 = node_x * side, y0 = node_y * side;
  const int64_t x1 = smaller(x0 + side, ceil_div(job.grid.width, 4));
  const int64_t y1 = smaller(y0 + side, ceil_div(job.grid.height, 4));
  const T middle = T(side - 1) / 2;
  Square<T> top = -kInfinity<T>;
  for (int64_t y = y0; y < y1; ++y) {
    for (int64_t x = x0; x < x1; ++x) {
      const T rise = 4 * (slope.x * (T(x - x0) - middle) + slope.y * (T(y - y0) - middle));
      top = max(Square<T>::load(tree.tile(x, y).value) - rise, top);
    }
  }
  const T height = (top - lane_x<T>() * slope.x - lane_y<T>() * slope.y).highest().first();
  // The margin covers the rounding of a bound that is made from this plane.
  const T reach = T(2 * side) * (larger(slope.x, -slope.x) + larger(slope.y, -slope.y));
  return height + 8 * Number<T>::epsilon * reach;
}

// Returns the largest value, or NaN if there is one.
template <class T>
T cut_into_tiles(const se2cuda_grid& grid, const T* slice, const SliceTree<T>& tree) {
  Square<T> peak = -kInfinity<T>, poison = T(0);
  for (int64_t y = 0; y < grid.height; y += 4) {
    for (int64_t x = 0; x < grid.width; x += 4) {
      T* cells = tree.tile(x / 4, y / 4).value;
      const T* corner = slice + y * grid.width + x;
      if (y + 4 <= grid.height && x + 4 <= grid.width) {
        for (int r = 0; r < 4; ++r)
          __builtin_memcpy(cells + 4 * r, corner + r * grid.width, 4 * sizeof(T));
      } else {
        for (int k = 0; k < 16; ++k) {
          const bool inside = y + k / 4 < grid.height && x + k % 4 < grid.width;
          cells[k] = inside ? corner[k / 4 * grid.width + k % 4] : -kInfinity<T>;
        }
      }
      const Square<T> values = Square<T>::load(cells);
      peak = max(values, peak);
      poison += min(Square<T>(0), max(Square<T>(0), values));  // 0, unless a value is NaN
    }
  }
  return peak.highest().first() + poison.sum().first();
}

// In each block that holds the node.
template <class T>
SE2_INLINE void store_plane(const SliceTree<T>& tree, int level, int64_t x, int64_t y, T top,
                            Slope<T> slope) {
  const auto store = [&](int64_t corner_x, int64_t corner_y) SE2_LAMBDA {
    Block<T>& block = tree.blocks[tree.index(level, corner_x, corner_y)];
    const int64_t lane = (y - corner_y) * 4 + x - corner_x;
    block.top[lane] = top, block.slope_x[lane] = slope.x, block.slope_y[lane] = slope.y;
  };
  if (!level) return store(x & ~3, y & ~3);
  const int64_t last_x = smaller(x, tree.shape.stored_x[level] - 1);
  const int64_t last_y = smaller(y, tree.shape.stored_y[level] - 1);
  for (int64_t row = larger<int64_t>(y - 3, 0); row <= last_y; ++row)
    for (int64_t column = larger<int64_t>(x - 3, 0); column <= last_x; ++column) store(column, row);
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

template <class W, class T>
void write_remainders(const TreeJob<T>& job, const SliceTree<T>& tree) {
  using S = Square<W>;
  Tile<W>* remainders = static_cast<Tile<W>*>(job.remainders) + (tree.tiles - job.tiles);
  for (int64_t k = 0; k < 16 * job.tree.blocks_x[0] * job.tree.blocks_y[0]; ++k) {
    const Block<T>& planes = tree.blocks[k / 16];
    if (planes.top[k % 16] == -kInfinity<T>) continue;
    const S below = S::load_converted(tree.tiles[k].value) - W(planes.top[k % 16]) -
                    lane_x<W>() * W(planes.slope_x[k % 16]) -
                    lane_y<W>() * W(planes.slope_y[k % 16]);
    // Where the logs are huge, the rounding of the plane can leave a cell far above it.
    exp<T>(min(below, S(1))).store(remainders[k].value);
  }
}

template <class T>
void build_tree(const TreeJob<T>& job, int64_t item_slice) {
  const FlushToZero flush;
  const se2cuda_grid& grid = job.grid;
  const SliceTree<T> tree(job, item_slice);
  job.peaks[item_slice] =
      cut_into_tiles(grid, job.input + item_slice * grid.height * grid.width, tree);

  for (int level = 0; level < job.tree.levels; ++level) {
    const int64_t side = node_side(level);
    for (int64_t y = 0; y < 4 * job.tree.blocks_y[level]; ++y) {
      for (int64_t x = 0; x < 4 * job.tree.blocks_x[level]; ++x) {
        Slope<T> slope{0, 0};
        T top = -kInfinity<T>;
        if (x * side < grid.width && y * side < grid.height) {
          const T* below =
              level ? tree.blocks[tree.index(level - 1, 4 * x, 4 * y)].top : tree.tile(x, y).value;
          slope = fit_slope(Square<T>::load(below), T(side / 4), job.steepest);
          top = fit_top(job, tree, level, x, y, slope);
        }
        store_plane(tree, level, x, y, top, slope);
      }
    }
    place_blocks(tree, level, item_slice % grid.slices * job.tree.blocks);
  }
  if (job.factoring == Factoring::kInOwnType) write_remainders<T>(job, tree);
  if (job.factoring == Factoring::kInDouble) write_remainders<double>(job, tree);
}

}  // namespace se2cuda::cpu::SE2_ISA
