// Cuts each slice into tiles of 4 x 4 cells, and bounds it from above by a tree of planes. A node
// of level 0 is a tile, and any other has 4 x 4 children. Half a warp fits one plane.
#pragma once

#include "common/extended_api.hpp"
#include "cuda/forms.cuh"
#include "cuda/pair_list.cuh"

namespace se2cuda::cuda {

constexpr int kMaxLevels = 11, kTreeThreads = 256;

// top + slope . (position - the node's centre). peak is the largest value under it, or NaN if there
// is one; top is that too, unless it is finite.
template <class T>
struct alignas(16) Plane {
  T top, slope_x, slope_y, peak;
};

template <class T>
struct alignas(16) Tile {
  T value[16];
};

// Those of some slice and the later ones of its field, which 32 bits can index.
template <class T>
struct Trees {
  Tile<T>* tiles;    // [slices, tiles]
  Plane<T>* planes;  // [slices, nodes], each slice's root last
};

template <class T>
struct LogJob {
  int orientations;
  int slices, height, width;
  int root_level, building;
  int first_node[kMaxLevels], nodes;
  int64_t item_slices;
  T steepest, flattest;
  // All nodes, or all cells, this far under a sum add up to less than its rounding.
  T safe_cut, cell_cut, usual_cut;
  T cut, loosest;  // these six as in Pruning
  int32_t* pair_lists;
  int pair_list_words;
  bool searches;
  ListLayout list_layout;
  Resting<T> resting;  // by slice
  const T *log_masses, *input;
  T* output;
  const Form<T>* forms;
  Trees<T> trees;

  SE2_ANYWHERE int nodes_x(int level) const { return ((width - 1) >> (2 * level + 2)) + 1; }
  SE2_ANYWHERE int nodes_y(int level) const { return ((height - 1) >> (2 * level + 2)) + 1; }
  SE2_ANYWHERE int nodes_on(int level) const { return nodes_x(level) * nodes_y(level); }

  SE2_DEVICE Trees<T> trees_from(int64_t slice) const {
    return {trees.tiles + slice * first_node[1], trees.planes + slice * nodes};
  }
  SE2_DEVICE bool has(int level, int x, int y) const {
    return unsigned(x) < unsigned(nodes_x(level)) && unsigned(y) < unsigned(nodes_y(level));
  }
  SE2_DEVICE Plane<T>& plane(Trees<T> own, int slice, int level, int x, int y) const {
    return own.planes[slice * nodes + first_node[level] + y * nodes_x(level) + x];
  }
  SE2_DEVICE Plane<T> plane_or_empty(Trees<T> own, int slice, int level, int x, int y) const {
    return has(level, x, y) ? plane(own, slice, level, x, y)
                            : Plane<T>{-Number<T>::infinity, 0, 0, -Number<T>::infinity};
  }
  SE2_DEVICE Tile<T>& tile(Trees<T> own, int slice, int x, int y) const {
    return own.tiles[slice * first_node[1] + y * nodes_x(0) + x];
  }
};

// The position of one of 4 x 4, from their centre.
template <class T>
SE2_DEVICE constexpr T column_of(int index) {
  return T(index % 4) - T(1.5);
}

template <class T>
SE2_DEVICE constexpr T row_of(int index) {
  return T(index % 16 / 4) - T(1.5);
}

template <class T>
struct Slope {
  T x, y;
};

// Centred sums for a least-squares plane. Any slope gives a true bound, and this one is tight.
template <class T>
struct Moments {
  T xx, xy, yy, xv, yv;

  // Points in a line leave one slope open, which is then the guess's.
  SE2_DEVICE Slope<T> fit(Slope<T> guess, T steepest) const {
    const T ridge = T(0.01), a = xx + ridge, c = yy + ridge, scale = 1 / (a * c - xy * xy);
    const T along_x = xv + ridge * guess.x, along_y = yv + ridge * guess.y;
    return {clamp((c * along_x - xy * along_y) * scale, -steepest, steepest),
            clamp((a * along_y - xy * along_x) * scale, -steepest, steepest)};
  }

  SE2_DEVICE Moments of_16_lanes() const {
    return {warp_sum<16>(xx), warp_sum<16>(xy), warp_sum<16>(yy), warp_sum<16>(xv),
            warp_sum<16>(yv)};
  }
};

template <class T>
SE2_DEVICE T highest_of_16(T value) {
  return warp_reduce<16>(value, [](T a, T b) { return max_keeping_nan(a, b); });
}

// Those of the 16 children that the lanes hold, each `side` pixels wide. `mean` gets their slope.
template <class T>
SE2_DEVICE Moments<T> moments_of(Plane<T> child, T side, T steepest, Slope<T>& mean) {
  const T column = side * column_of<T>(threadIdx.x), row = side * row_of<T>(threadIdx.x);
  const T peak = highest_of_16(child.top);
  const bool used = child.top - peak > -8 * side * steepest;
  const T weight = used, value = used ? child.top - peak : 0;
  const T share = weight / fmax(warp_sum<16>(weight), T(1));
  const T x = (column - warp_sum<16>(column * share)) * weight;
  const T y = (row - warp_sum<16>(row * share)) * weight;
  mean = {warp_sum<16>(child.slope_x * share), warp_sum<16>(child.slope_y * share)};
  return Moments<T>{x * x, x * y, y * y, x * value, y * value}.of_16_lanes();
}

// The lowest plane of this slope over those children.
template <class T>
SE2_DEVICE Plane<T> plane_over(Plane<T> child, T side, Slope<T> slope) {
  const T column = column_of<T>(threadIdx.x), row = row_of<T>(threadIdx.x);
  const T peak = highest_of_16(child.top), slope_x = slope.x, slope_y = slope.y;
  const T corner = (side - 1) / 2 * (fabs(child.slope_x - slope_x) + fabs(child.slope_y - slope_y));
  const T top = warp_max<16>(child.top + corner - side * (slope_x * column + slope_y * row));
  // The margin covers the rounding of a bound that is made from this plane.
  const T margin = 16 * Number<T>::epsilon * side * (fabs(slope_x) + fabs(slope_y));
  return {peak < Number<T>::infinity ? top + margin : peak, slope_x, slope_y,
          highest_of_16(child.peak)};
}

template <class T>
SE2_DEVICE Plane<T> fit_plane(Plane<T> child, T side, T steepest) {
  Slope<T> mean;
  const Moments<T> moments = moments_of(child, side, steepest, mean);
  return plane_over(child, side, moments.fit(mean, steepest));
}

template <class T>
struct LeafStorage {
  T cells[16][20];  // padded, so that a warp's two tiles fall on distinct banks
  Moments<T> moments[16];
  Plane<T> planes[16];
};

// Each block makes a node of level 1, with its tiles.
template <class T>
__global__ void __launch_bounds__(kTreeThreads)
    build_leaves(const __grid_constant__ LogJob<T> job, int64_t first_block) {
  int64_t slice = first_block + blockIdx.x;
  auto& storage = shared_memory<LeafStorage<T>>();
  const int node_x = take_digit(slice, job.nodes_x(1)), node_y = take_digit(slice, job.nodes_y(1));
  if (job.resting.covers(slice)) return;
  const int high = threadIdx.x / 16, low = threadIdx.x % 16;

  const int y = 16 * node_y + high, x = 16 * node_x + low;
  storage.cells[high][low] = y < job.height && x < job.width
                                 ? job.input[(slice * job.height + y) * job.width + x]
                                 : -Number<T>::infinity;
  __syncthreads();
  const T value = storage.cells[high / 4 * 4 + low / 4][high % 4 * 4 + low % 4];
  const Plane<T> cell{value, 0, 0, value};
  Slope<T> flat;
  const Moments<T> own = moments_of<T>(cell, 1, job.steepest, flat);
  if (low == 0) storage.moments[high] = own;
  __syncthreads();
  // A tile takes its guess from all tiles of the node.
  const Slope<T> guess = storage.moments[low].of_16_lanes().fit(flat, job.steepest);
  const Plane<T> plane = plane_over<T>(cell, 1, own.fit(guess, job.steepest));
  const int tile_x = 4 * node_x + high % 4, tile_y = 4 * node_y + high / 4;
  const Trees<T> own_tree = job.trees_from(slice);
  if (job.has(0, tile_x, tile_y)) {
    job.tile(own_tree, 0, tile_x, tile_y).value[low] = value;
    if (low == 0) job.plane(own_tree, 0, 0, tile_x, tile_y) = plane;
  }
  if (low == 0) storage.planes[high] = plane;
  __syncthreads();
  if (threadIdx.x >= 32) return;
  const Plane<T> parent = fit_plane<T>(storage.planes[low], 4, job.steepest);
  if (threadIdx.x == 0) job.plane(own_tree, 0, 1, node_x, node_y) = parent;
}

// Makes the level job.building from the one below.
template <class T>
__global__ void __launch_bounds__(kTreeThreads)
    build_level(const __grid_constant__ LogJob<T> job, int64_t first_block) {
  const int level = job.building, child = threadIdx.x % 16;
  const int64_t node = (first_block + blockIdx.x) * (kTreeThreads / 16) + threadIdx.x / 16;
  const int64_t last = job.item_slices * job.nodes_on(level) - 1;
  int64_t slice = smaller(node, last);  // spare lanes still take part in the shuffles
  const int x = take_digit(slice, job.nodes_x(level)), y = take_digit(slice, job.nodes_y(level));
  const Trees<T> own = job.trees_from(slice);
  const Plane<T> plane =
      fit_plane(job.plane_or_empty(own, 0, level - 1, 4 * x + child % 4, 4 * y + child / 4),
                T(1 << 2 * level), job.steepest);
  if (child == 0 && node <= last) job.plane(own, 0, level, x, y) = plane;
}

}  // namespace se2cuda::cuda
