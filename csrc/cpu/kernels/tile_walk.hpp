// Fills some rows of one output slice, tile by tile.
#pragma once

#include "cpu/kernels/tree.hpp"

namespace se2cuda::cpu::SE2_ISA {

// The walk goes back and forth, so that each tile touches the one before.
SE2_INLINE int64_t column_on_walk(int64_t y, int64_t steps, int64_t tiles_x) {
  return y % 2 ? tiles_x - 1 - steps : steps;
}

// tile(x, y) gives a tile's cells.
template <class T, class Function>
SE2_INLINE void walk_tiles(const TreeJob<T>& job, int64_t item_slice, int64_t first_tile_row,
                           int64_t tile_rows, Function tile) {
  const FlushToZero flush;
  const se2cuda_grid grid = job.grid;
  T* output = job.output + item_slice * grid.height * grid.width;

  // Every cell reaches every other, so one NaN or +inf decides the whole field.
  T peak = -kInfinity<T>;
  const T* peaks = job.peaks + item_slice - item_slice % grid.slices;
  for (int64_t slice = 0; slice < grid.slices && peak == peak; ++slice)
    peak = larger(peak, peaks[slice]);
  const bool finite = peak > -kInfinity<T> && peak < kInfinity<T>;

  const int64_t tiles_x = ceil_div(grid.width, 4);
  const int64_t last_row = smaller(first_tile_row + tile_rows, ceil_div(grid.height, 4));
  for (int64_t y = first_tile_row; y < last_row; ++y) {
    for (int64_t k = 0; k < tiles_x; ++k) {
      const int64_t x = column_on_walk(y, k, tiles_x);
      Tile<T> cells;
      (finite ? tile(x, y) : Square<T>(peak)).store(cells.value);
      const int64_t rows = smaller<int64_t>(4, grid.height - 4 * y);
      const int64_t columns = smaller<int64_t>(4, grid.width - 4 * x);
      T* const corner = output + 4 * y * grid.width + 4 * x;
      if (rows == 4 && columns == 4) {
        SE2_UNROLL
        for (int r = 0; r < 4; ++r)
          __builtin_memcpy(corner + r * grid.width, cells.value + 4 * r, 4 * sizeof(T));
      } else {
        for (int64_t r = 0; r < rows; ++r)
          __builtin_memcpy(corner + r * grid.width, cells.value + 4 * r, columns * sizeof(T));
      }
    }
  }
}

}  // namespace se2cuda::cpu::SE2_ISA
