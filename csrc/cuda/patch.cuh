// A tile of 32 columns with its halo in shared memory, and the product that slides along it.
#pragma once

#include "cuda/device.cuh"

namespace se2cuda::cuda {

// A window of any size is taken in chunks, so shared memory does not grow with it.
constexpr int kTileWidth = 32, kChunkWidth = 16;
template <class T>
constexpr int kChunkHeight = sizeof(T) == 4 ? 16 : 8;

template <class T, int rows, int columns>
struct Patch {
  // An odd number of quads keeps both rows and columns of 128-bit loads free of bank conflicts.
  Quad<T> quads[rows][columns / 4 | 1];

  // Rows [top, top + count) of a slice from column `left`, with `outside` around it.
  // Neighbouring threads read neighbouring cells.
  template <class Transform>
  SE2_DEVICE void stage(const T* slice, Slab slab, int top, int left, int count, int thread,
                        int threads, Transform transform, T outside = 0) {
#pragma unroll 4
    for (int k = thread; k < count * columns; k += threads) {
      const int row = k / columns, column = k % columns, y = top + row, x = left + column;
      const bool inside = unsigned(y) < unsigned(slab.height) && unsigned(x) < unsigned(slab.width);
      quads[row][column / 4].at[column % 4] =
          inside ? transform(slice[int64_t(y) * slab.width + x]) : outside;
    }
  }
};

template <class T, int tile_height>
using HaloPatch = Patch<T, tile_height + kChunkHeight<T> - 1, kTileWidth + kChunkWidth>;

// sums[g][p] += factors[g][k] samples[p + k]: 16 multiply-adds a factor quad, from two of samples.
template <class T, int count>
SE2_DEVICE void slide(const Quad<T>* samples, const Quad<T> (&factors)[count],
                      T (&sums)[count][4]) {
  const Quad<T> near[2] = {samples[0], samples[1]};
#pragma unroll
  for (int k = 0; k < 4; ++k) {
#pragma unroll
    for (int p = 0; p < 4; ++p) {
      const T sample = near[(p + k) / 4].at[(p + k) % 4];
#pragma unroll
      for (int g = 0; g < count; ++g) sums[g][p] += factors[g].at[k] * sample;
    }
  }
}

// Adds a short sum to a long one and clears it. Two levels keep the rounding small.
template <class T, int count>
SE2_DEVICE void move_sums(T (&sums)[count][4], T (&totals)[count][4]) {
#pragma unroll
  for (int k = 0; k < 4 * count; ++k)
    totals[k / 4][k % 4] += sums[k / 4][k % 4], sums[k / 4][k % 4] = 0;
}

// One chunk of a window. Taps are counted so that output(x) reads input(x - radius + tap).
struct Chunk {
  int first_row, first_column, rows, columns;
};

template <class T>
struct Window {
  int radius_x, radius_y;

  SE2_ANYWHERE int rows() const { return 2 * radius_y + 1; }
  SE2_ANYWHERE int chunks_x() const { return ceil_div(2 * radius_x + 1, kChunkWidth); }
  SE2_ANYWHERE int chunks_y() const { return ceil_div(rows(), kChunkHeight<T>); }

  SE2_DEVICE Chunk chunk(int y, int x) const {
    const int row = y * kChunkHeight<T>, column = x * kChunkWidth;
    return {row, column, smaller(rows() - row, +kChunkHeight<T>),
            smaller(2 * radius_x + 1 - column, +kChunkWidth)};
  }
};

}  // namespace se2cuda::cuda
