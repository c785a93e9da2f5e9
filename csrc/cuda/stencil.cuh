// output[i](x) = sum over input slices j and taps d of weight[i, j, d] input[j](x - d).
//
// A warp lies along a row of a tile, and a thread holds `rows` pixels of one column by `group`
// orientations. For each input slice and chunk of the window, the block stages the tile with its
// halo, and the chunk's weights. It then walks the slots, which are two taps above one another.
// A slot's samples serve the whole group, and each pair of orientations that it has no weight for
// is skipped by a branch that the block takes as one.
//
// The Gibbs kernel has K(d) = K(-d). So it walks half of the window, and each weight multiplies the
// sum of a sample and of one from a second, opposite patch.
//
// If the tiles are too few to fill the device, several blocks share out the input slices and the
// columns of taps of each. That loads hardly more than one block would, where smaller tiles would
// each load their halo and all of the weights. A second launch adds their parts in a fixed order.
#pragma once

#include "common/extended_api.hpp"
#include "cuda/device.cuh"

namespace se2cuda::cuda {

constexpr int kStencilWarps = 4, kStencilThreads = 32 * kStencilWarps, kStencilRows = 8;
// The weights of a chunk's column are one warp's work: 8 slots by 4 pairs of orientations.
constexpr int kChunkColumns = 8, kChunkRows = 16, kMostPairs = 4;
// After so many, the sums in registers are added to the output. Short sums keep the rounding small.
constexpr int kSlotsPerSum = 128;

template <class T>
struct BankTaps {
  static constexpr bool kPaired = false;

  const T* weights;
  int turns, height, width;

  SE2_DEVICE T weight(int64_t channel, int slices, int output, int source, int dy, int dx) const {
    const int64_t area = int64_t(height) * width;
    const T* tap =
        weights + (channel * slices + source) * turns * area + area / 2 + int64_t(dy) * width + dx;
    T sum = 0;
#pragma unroll 1
    for (int turn = (output - source + slices + turns / 2) % slices; turn < turns; turn += slices)
      sum += tap[turn * area];
    return sum;
  }

  SE2_DEVICE T staged(T x) const { return x; }
};

template <class T, class Taps>
struct StencilJob {
  Taps taps;
  Slab slab;
  int radius_x, radius_y, slices, turn_reach;
  int64_t channels;
  bool in_quads;  // every row of the input starts on 16 bytes
  Resting<T> resting;
  const T* input;
  T* output;  // [batch, parts, slices, height, width]
  int source_parts = 1, column_parts = 1;

  SE2_ANYWHERE int parts() const { return source_parts * column_parts; }
};

// A tile with the halo of one chunk. It starts on a multiple of four columns.
template <class T, int tile_height>
struct StencilPatch {
  static constexpr int kPitch = 32 + kChunkColumns;

  alignas(16) T cells[(tile_height + kChunkRows - 1) * kPitch];

  template <class Job>
  SE2_DEVICE void stage(const Job& job, const T* slice, int top, int left, int count) {
    constexpr unsigned kQuads = kPitch / 4;
#pragma unroll 2
    for (unsigned k = threadIdx.x; k < count * kQuads; k += kStencilThreads) {
      const int y = top + int(k / kQuads), x = left + int(k % kQuads) * 4;
      const auto inside = [&](int column) {
        return unsigned(y) < unsigned(job.slab.height) &&
               unsigned(column) < unsigned(job.slab.width);
      };
      const int64_t place = int64_t(y) * job.slab.width + x;
      Quad<T> quad = {};
      if (job.in_quads) {
        if (inside(x)) quad = *reinterpret_cast<const Quad<T>*>(slice + place);
      } else {
#pragma unroll
        for (int j = 0; j < 4; ++j)
          if (inside(x + j)) quad.at[j] = slice[place + j];
      }
#pragma unroll
      for (T& cell : quad.at) cell = job.taps.staged(cell);
      reinterpret_cast<Quad<T>*>(cells)[k] = quad;
    }
  }
};

template <class T, bool paired, int tile_height>
struct StencilStorage {
  StencilPatch<T, tile_height> patches[1 + paired];
  // By slot and pair of orientations: both taps of the one, then both of the other.
  Quad<T> weights[kChunkColumns][kChunkRows / 2 * kMostPairs];
  // The same for a whole block, which has no registers to spare for them.
  int64_t item, channel, first_cell;
  int first_column;
  unsigned live[kChunkColumns];  // a bit for each of those quads that is not all zero
};

// Adds one column of a chunk. The samples are those of the thread's first row, for the first slot.
template <bool paired, int pitch, class T, int group, int rows>
SE2_DEVICE void add_column(unsigned live, const Quad<T>* weights, const T* near, const T* far,
                           T (&sums)[group][rows]) {
#pragma unroll 1
  for (int slot = (__ffs(live) - 1) / kMostPairs; (live >> kMostPairs * slot) != 0;) {
    const unsigned pairs = live >> kMostPairs * slot;
    const T *above = near - 2 * slot * pitch, *below = far + 2 * slot * pitch;
    T samples[2][rows];
#pragma unroll
    for (int k = 0; k < 2 * rows; ++k) {
      const int tap = k / rows, row = k % rows;
      samples[tap][row] = above[(row - tap) * pitch];
      if constexpr (paired) samples[tap][row] += below[(row + tap) * pitch];
    }
#pragma unroll
    for (int pair = 0; 2 * pair < group; ++pair) {
      if (group > 2 && !(pairs & 1 << pair)) continue;
      const Quad<T> quad = weights[kMostPairs * slot + pair];
#pragma unroll
      for (int k = 0; k < 2 * smaller(group, 2); ++k) {
#pragma unroll
        for (int row = 0; row < rows; ++row)
          sums[2 * pair + k / 2][row] += quad.at[k] * samples[k % 2][row];
      }
    }
    if (++slot == kChunkRows / 2) break;
  }
}

template <class T, class Taps, int group>
__global__ void __launch_bounds__(kStencilThreads, kLeastBlocks<T>)
    stencil(const __grid_constant__ StencilJob<T, Taps> job, int64_t first_block) {
  constexpr bool kPaired = Taps::kPaired;
  constexpr int rows = kStencilRows, kTileHeight = kStencilWarps * rows;
  constexpr int kPitch = StencilPatch<T, kTileHeight>::kPitch;
  auto& storage = shared_memory<StencilStorage<T, kPaired, kTileHeight>>();
  const int warp = threadIdx.x / 32, lane = threadIdx.x % 32;
  const int height = job.slab.height, width = job.slab.width;

  // Orientation groups come first, so that blocks that read the same cells run together.
  int64_t item = first_block + blockIdx.x;
  const int first_output = take_digit(item, ceil_div(job.slices, group)) * group;
  const int left = take_digit(item, ceil_div(width, 32)) * 32;
  const int top = take_digit(item, ceil_div(height, kTileHeight)) * kTileHeight;
  const int part = take_digit(item, job.parts());
  if (job.resting.covers(item)) return;
  const int64_t area = int64_t(height) * width;
  const int tile_rows = smaller(height - top, kTileHeight);
  const int own_outputs = smaller(job.slices - first_output, group);
  const auto own_rows = [&] {
    return left + lane < width ? smaller(not_hoisted(tile_rows) - warp * rows, rows) : 0;
  };
  const auto own_output = [&](int64_t pitch) {
    return job.output + storage.first_cell + warp * rows * pitch + lane;
  };

  if (!threadIdx.x) {
    storage.item = item, storage.channel = kPaired ? 0 : item % job.channels;
    storage.first_cell = ((item * job.parts() + part) * job.slices + first_output) * area +
                         int64_t(top) * width + left;
    storage.first_column = part / job.source_parts;
  }
  __syncthreads();

  T sums[group][rows] = {};
  int slots = 0;
  bool written = false;
  const auto write_sums = [&] {
    const int64_t pitch = not_hoisted(width), slice_cells = pitch * height;
    T* const output = own_output(pitch);
    const int inside = own_rows();
#pragma unroll
    for (int k = 0; k < group * rows; ++k) {
      const int g = k / rows, row = k % rows;
      if (g < own_outputs && row < inside) {
        T& cell = output[g * slice_cells + row * pitch];
        cell = written ? cell + sums[g][row] : sums[g][row];
      }
      sums[g][row] = 0;
    }
    written = true, slots = 0;
  };

  const auto add_chunk = [&](int source, int first_dx, int first_dy) {
    const int taps = smaller(round_up(job.radius_y + 1 - first_dy, 2), kChunkRows);
    const int columns = smaller(job.radius_x + 1 - first_dx, kChunkColumns);
    const int patch_rows = tile_rows + taps - 1, staged_rows = round_up(tile_rows, rows) + taps - 1;
    const int near_top = top - first_dy - (taps - 1), near_left = left - first_dx - kChunkColumns;
    const auto outside = [&](int y, int x) {
      return y >= height || y + patch_rows <= 0 || x >= width || x + kPitch <= 0;
    };
    if (storage.first_column >= columns ||
        (outside(near_top, near_left) && (!kPaired || outside(top + first_dy, left + first_dx))))
      return;

    __syncthreads();  // the previous chunk has been read
    const T* slice = job.input + (storage.item * job.slices + source) * area;
    storage.patches[0].stage(job, slice, near_top, near_left, staged_rows);
    if constexpr (kPaired)
      storage.patches[1].stage(job, slice, top + first_dy, left + first_dx, staged_rows);
#pragma unroll 1
    for (int column = storage.first_column + warp * job.column_parts; column < columns;
         column += kStencilWarps * job.column_parts) {
      Quad<T> quad = {};
      bool live = false;
#pragma unroll
      for (int k = 0; k < 2 * smaller(group, 2); ++k) {
        const int g = lane % kMostPairs * 2 + k / 2;
        const int dx = first_dx + column, dy = first_dy + lane / kMostPairs * 2 + k % 2;
        if (g < own_outputs && dx >= -job.radius_x && dy <= job.radius_y)
          quad.at[k] =
              job.taps.weight(storage.channel, job.slices, first_output + g, source, dy, dx);
        live |= quad.at[k] != 0;
      }
      storage.weights[column][lane] = quad;
      const unsigned bits = __ballot_sync(kWholeWarp, live);
      if (lane == 0) storage.live[column] = bits;
    }
    __syncthreads();  // this chunk has been staged

    if (warp * rows >= tile_rows) return;
    const int place = warp * rows * kPitch + lane;
    const T* near = storage.patches[0].cells + place + (taps - 1) * kPitch + kChunkColumns;
    const T* far = storage.patches[kPaired].cells + place;
#pragma unroll 1
    for (int column = storage.first_column; column < columns; column += job.column_parts) {
      const unsigned live = storage.live[column];
      if (!live) continue;
      add_column<kPaired, kPitch>(live, storage.weights[column], near - column, far + column, sums);
      slots += __popc((live | live >> 1 | live >> 2 | live >> 3) & 0x11111111);
    }
    if (slots >= kSlotsPerSum) write_sums();
  };

  const int sources = smaller(group + 2 * job.turn_reach, job.slices);
#pragma unroll 1
  for (int step = part % job.source_parts; step < sources; step += job.source_parts) {
    const int source = (first_output + job.slices - job.turn_reach + step) % job.slices;
#pragma unroll 1
    for (int dx = kPaired ? 0 : -round_up(job.radius_x, 4); dx <= job.radius_x; dx += kChunkColumns)
#pragma unroll 1
      for (int dy = -job.radius_y; dy <= job.radius_y; dy += kChunkRows) add_chunk(source, dx, dy);
  }
  write_sums();

  if constexpr (kPaired) {
    if (job.parts() > 1) return;
    const T peak = job.taps.peak(storage.item);
#pragma unroll 1
    for (int g = 0; g < own_outputs; ++g) {
      T* cell = own_output(width) + g * area;
#pragma unroll 2
      for (int row = 0; row < own_rows(); ++row, cell += width) *cell = job.taps.leave(*cell, peak);
    }
  }
}

template <class T, class Taps>
struct PartsJob {
  Taps taps;
  int64_t cells;
  int parts;
  Resting<T> resting;
  const T* sums;  // [batch, parts, cells]
  T* output;
};

template <class T, class Taps>
__global__ void __launch_bounds__(kStencilThreads)
    add_parts(const __grid_constant__ PartsJob<T, Taps> job, int64_t first_block) {
  int64_t item = first_block + blockIdx.x;
  const int strip = take_digit(item, int(ceil_div(job.cells, kStencilThreads)));
  const int64_t cell = int64_t(strip) * kStencilThreads + threadIdx.x;
  if (job.resting.covers(item)) return;
  T sum = 0;
  if (cell < job.cells) {
    const T* part = job.sums + item * job.parts * job.cells + cell;
#pragma unroll 8
    for (int k = 0; k < job.parts; ++k, part += job.cells) sum += *part;
  }
  if constexpr (Taps::kPaired) sum = job.taps.leave(sum, job.taps.peak(item));
  if (cell < job.cells) job.output[item * job.cells + cell] = sum;
}

}  // namespace se2cuda::cuda
