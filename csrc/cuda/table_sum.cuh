// output[i](x) = log sum over all j and y of exp(input[j](y) - cost[i, j](y - x)), from a table.
//
// A warp owns an output tile. An input tile lies under c + s . q, the sum above l + t . p, and the
// costs between the two above f + g . (q - p). So
//
//   term - sum <= c - l - f + max (s - g) . q + max (g - t) . p.
//
// The lanes test 32 input tiles at once, and then sum those that matter together: a lane for each
// output cell and half of the input tile. The likeliest tile goes first, to raise l.
#pragma once

#include "common/table.hpp"
#include "cuda/bounds.cuh"

namespace se2cuda::cuda {

constexpr int kTableWarps = 4;

template <class T>
struct TableJob {
  LogJob<T> trees;
  Table<T> table;
};

template <class T>
class TableSum {
 public:
  SE2_DEVICE TableSum(const TableJob<T>& job, int64_t item_slice, int x, int y)
      : trees_(job.trees),
        table_(job.table),
        own_(int(item_slice % trees_.slices)),
        across_(trees_.nodes_x(0)),
        tiles_(int(trees_.nodes_on(0))),
        x_(x),
        y_(y),
        field_(trees_.trees_from(item_slice - own_)) {}

  SE2_DEVICE T run() {
    // Every cell reaches every other, so one NaN or +inf decides the whole field.
    T peak = -Number<T>::infinity, record = peak;
    int seed_source = 0, seed = 0;
    for (int source = 0; source < trees_.slices; ++source) {
      const T* floors = floors_of(source);
      for (int tile = threadIdx.x % 32; tile < tiles_; tile += 32) {
        const T top = planes_of(source)[tile].top, score = top - floors[offset_to(tile)];
        peak = max_keeping_nan(top, peak);
        if (score > record) record = score, seed_source = source, seed = tile;
      }
    }
    peak = warp_reduce(peak, [](T a, T b) { return max_keeping_nan(a, b); });
    if (any_lane(!(fabs(peak) < Number<T>::infinity))) return peak;
    const unsigned winner = __ffs(__ballot_sync(kWholeWarp, record == warp_max(record))) - 1;
    seed_source = warp_sum(threadIdx.x % 32 == winner ? seed_source : 0);
    seed = warp_sum(threadIdx.x % 32 == winner ? seed : 0);
    add(seed_source, seed);

    for (int k = 0; k < trees_.slices; ++k) {
      const int source = wrap(own_ + nearest_turn(k), trees_.slices);
      const Plane<T> floor = fit_floor(value(), trees_.steepest);
      const T* floors = floors_of(source);
      for (int first = 0; first < tiles_; first += 32) {
        const int tile = first + threadIdx.x % 32;
        const bool wanted = tile < tiles_ && (source != seed_source || tile != seed) &&
                            matters(planes_of(source)[tile], floor, floors + offset_to(tile));
        for (unsigned kept = __ballot_sync(kWholeWarp, wanted); kept; kept &= kept - 1)
          add(source, first + __ffs(kept) - 1);
      }
    }
    return value();
  }

 private:
  SE2_DEVICE const Plane<T>* planes_of(int source) const {
    return &trees_.plane(field_, source, 0, 0, 0);
  }
  SE2_DEVICE const T* floors_of(int source) const {
    return table_.floors + 3 * plane_between(table_, own_, source) * table_.floor_area;
  }
  SE2_DEVICE int64_t offset_to(int tile) const {
    return (tile / across_ - y_) * table_.floor_pitch + tile % across_ - x_;
  }

  SE2_DEVICE bool matters(Plane<T> tile, Plane<T> floor, const T* costs) const {
    const T slope_x = costs[table_.floor_area], slope_y = costs[2 * table_.floor_area];
    const T tilt = fabs(tile.slope_x - slope_x) + fabs(slope_x - floor.slope_x) +
                   fabs(tile.slope_y - slope_y) + fabs(slope_y - floor.slope_y);
    return tile.top > -Number<T>::infinity &&
           !(tile.top - floor.top - costs[0] + T(1.5) * tilt < table_.cut);
  }

  SE2_DEVICE void add(int source, int tile) {
    const int x = tile % across_, y = tile / across_, p = threadIdx.x % 16;
    const int half = threadIdx.x % 32 / 16;
    const T* values = trees_.tile(field_, source, x, y).value + 8 * half;
    const T* costs = table_.costs + plane_between(table_, own_, source) * table_.cost_area +
                     (4 * (y - y_) + 2 * half - p / 4) * table_.cost_pitch + 4 * (x - x_) - p % 4;
    T terms[8], peak = reference_;
#pragma unroll
    for (int q = 0; q < 8; ++q) {
      terms[q] = values[q] - costs[q / 4 * table_.cost_pitch + q % 4];
      peak = fmax(peak, terms[q]);
    }
    T sum = 0;
#pragma unroll
    for (int q = 0; q < 8; ++q) sum += fast_exp(terms[q] - peak);
    scaled_ = scaled_ * fast_exp(reference_ - peak) + sum;
    reference_ = peak;
  }

  SE2_DEVICE T value() const {
    const T peak = fmax(reference_, __shfl_xor_sync(kWholeWarp, reference_, 16));
    const T own = scaled_ * fast_exp(reference_ - peak);
    return peak + log(own + __shfl_xor_sync(kWholeWarp, own, 16));
  }

  const LogJob<T>& trees_;
  const Table<T>& table_;
  const int own_, across_, tiles_, x_, y_;
  const Trees<T> field_;
  T reference_ = -Number<T>::huge, scaled_ = 0;  // this lane's sum is exp(reference) * scaled
};

template <class T>
__global__ void __launch_bounds__(32 * kTableWarps, kLeastBlocks<T>)
    table_sum(const __grid_constant__ TableJob<T> job, int64_t first_block) {
  const LogJob<T>& trees = job.trees;
  int64_t slice = (first_block + blockIdx.x) * kTableWarps + threadIdx.x / 32;
  const int x = take_digit(slice, trees.nodes_x(0)), y = take_digit(slice, trees.nodes_y(0));
  if (slice >= trees.item_slices) return;
  const T sum = TableSum<T>(job, slice, x, y).run();
  const int row = 4 * y + threadIdx.x % 16 / 4, column = 4 * x + threadIdx.x % 4;
  if (threadIdx.x % 32 < 16 && row < trees.height && column < trees.width)
    trees.output[(slice * trees.height + row) * trees.width + column] = sum;
}

}  // namespace se2cuda::cuda
