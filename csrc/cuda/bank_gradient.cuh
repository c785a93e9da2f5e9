// gradient[j, t, d] = sum over x of cotangent[j + t](x) input[j](x - d).
//
// A thread holds 4 taps by 4 turns, and slides along rows of a tile. Where a chunk of the window
// has fewer quads of taps than the block has threads, the rows are shared out. Blocks write partial
// sums, which a second kernel adds in a fixed order: there are no atomics, so repeats are equal.
#pragma once

#include "cuda/bank_shape.cuh"

namespace se2cuda::cuda {

constexpr int kGradientThreads = 128, kTurns = 4;

template <class T>
struct BankGradientJob : BankShape<T> {
  int64_t repeats;  // fields for each channel
  const T* input;
  const int32_t* winners;  // for a min-plus convolution, in place of the input
  const T* cotangent;
  T *gradient, *partial = nullptr;
  int parts = 0;
};

template <class T>
struct BankGradientStorage {
  HaloPatch<T, kBankTileHeight> input;
  union {
    Patch<T, kBankTileHeight, kTileWidth> cotangents[kTurns];
    T totals[kTurns * 4][kGradientThreads];
  };
};

template <class T>
__global__ void __launch_bounds__(kGradientThreads, kLeastBlocks<T>)
    bank_gradient(const BankGradientJob<T> job, int64_t first_block) {
  auto& storage = shared_memory<BankGradientStorage<T>>();
  const Window<T> window = job.window;
  const int turns = int(job.bank.turns);
  int64_t channel = first_block + blockIdx.x;
  const int first_turn = take_digit(channel, ceil_div(turns, kTurns)) * kTurns;
  const int chunk_x = take_digit(channel, window.chunks_x());
  const Chunk chunk = window.chunk(take_digit(channel, window.chunks_y()), chunk_x);
  const int source = take_digit(channel, job.slices), part = take_digit(channel, job.parts);

  const int owners = ceil_div(chunk.columns, 4) * chunk.rows, shares = kGradientThreads / owners;
  const int share = threadIdx.x / owners, tap_row = threadIdx.x % owners % chunk.rows;
  const int tap_quad = threadIdx.x % owners / chunk.rows;
  const int64_t area = job.area();
  const auto unchanged = [](T x) { return x; };

  T sums[kTurns][4] = {}, totals[kTurns][4] = {};
  for (int64_t tile = part; tile < job.repeats * job.tiles_x() * job.tiles_y(); tile += job.parts) {
    int64_t repeat = tile;
    const int left = take_digit(repeat, job.tiles_x()) * kTileWidth;
    const int top = take_digit(repeat, job.tiles_y()) * kBankTileHeight;
    const int rows = smaller(job.slab.height - top, +kBankTileHeight);
    const int64_t first_slice = (repeat * job.bank.channels + channel) * job.slices;

    __syncthreads();
    storage.input.stage(job.input + (first_slice + source) * area, job.slab,
                        top - window.radius_y + chunk.first_row,
                        left - window.radius_x + chunk.first_column, rows + chunk.rows - 1,
                        threadIdx.x, kGradientThreads, unchanged);
#pragma unroll 1
    for (int t = 0; t < kTurns; ++t) {
      const int slice = wrap(source + first_turn + t - turns / 2, job.slices);
      storage.cotangents[t].stage(job.cotangent + (first_slice + slice) * area, job.slab, top, left,
                                  rows, threadIdx.x, kGradientThreads, unchanged);
    }
    __syncthreads();

    for (int row = share; share < shares && row < rows; row += shares) {
#pragma unroll(sizeof(T) == 4 ? 4 : 1)
      for (int quad = 0; quad < kTileWidth / 4; ++quad) {
        Quad<T> cotangents[kTurns];
#pragma unroll
        for (int t = 0; t < kTurns; ++t) cotangents[t] = storage.cotangents[t].quads[row][quad];
        slide(&storage.input.quads[row + tap_row][quad + tap_quad], cotangents, sums);
      }
    }
    move_sums(sums, totals);
  }

  __syncthreads();
#pragma unroll
  for (int k = 0; k < kTurns * 4; ++k) storage.totals[k][threadIdx.x] = totals[k / 4][k % 4];
  __syncthreads();
  T* partial = job.partial + part * job.size();
  for (int k = threadIdx.x; k < kTurns * 4 * owners; k += kGradientThreads) {
    const int owner = k % owners, entry = k / owners, turn = first_turn + entry / 4;
    const int column = owner / chunk.rows * 4 + entry % 4;
    if (column >= chunk.columns || turn >= turns) continue;
    T total = 0;
    for (int s = 0; s < shares; ++s) total += storage.totals[entry][s * owners + owner];
    const int64_t y = job.bank.height / 2 + window.radius_y - chunk.first_row - owner % chunk.rows;
    const int64_t x = job.bank.width / 2 + window.radius_x - chunk.first_column - column;
    const int64_t filter = (channel * job.slices + source) * turns + turn;
    partial[(filter * job.bank.height + y) * job.bank.width + x] = total;
  }
}

constexpr int kWinnerRun = 4 * kGradientThreads;  // cells that a block stages at once

template <class T>
struct WinnerStorage {
  Quad<T> cotangents[kWinnerRun / 4];
  Quad<int32_t> winners[kWinnerRun / 4];
};

// gradient[i, tap] = sum of cotangent[i](x) over the x that the tap has won. A thread holds one
// tap. All threads read the same cell, which is a broadcast.
template <class T>
__global__ void __launch_bounds__(kGradientThreads, kLeastBlocks<T>)
    min_plus_bank_gradient(const BankGradientJob<T> job, int64_t first_block) {
  auto& storage = shared_memory<WinnerStorage<T>>();
  int64_t filter = first_block + blockIdx.x;
  const int group = take_digit(filter, int(ceil_div(job.taps(), kGradientThreads)));
  const int tap = group * kGradientThreads + threadIdx.x, part = take_digit(filter, job.parts);
  const int64_t area = job.area(), runs = ceil_div(area, kWinnerRun);

  T total = 0;
  for (int64_t run = part; run < job.repeats * runs; run += job.parts) {
    const int64_t slice = run / runs * job.bank.channels * job.slices + filter;
    __syncthreads();
    for (int k = threadIdx.x; k < kWinnerRun; k += kGradientThreads) {
      const int64_t cell = run % runs * kWinnerRun + k, place = slice * area + cell;
      storage.winners[k / 4].at[k % 4] = cell < area ? job.winners[place] : SE2CUDA_NO_TAP;
      storage.cotangents[k / 4].at[k % 4] = cell < area ? job.cotangent[place] : T(0);
    }
    __syncthreads();
    T sums[4] = {};
#pragma unroll 4
    for (int k = 0; k < kWinnerRun / 4; ++k) {
      const Quad<int32_t> winners = storage.winners[k];
      const Quad<T> cotangents = storage.cotangents[k];
#pragma unroll
      for (int p = 0; p < 4; ++p)
        if (winners.at[p] == tap) sums[p] += cotangents.at[p];
    }
    total += (sums[0] + sums[1]) + (sums[2] + sums[3]);
  }
  if (tap < job.taps()) job.partial[part * job.size() + filter * job.taps() + tap] = total;
}

template <class T>
__global__ void __launch_bounds__(kGradientThreads)
    add_partial_gradients(const BankGradientJob<T> job, int64_t first_block) {
  const int64_t k = (first_block + blockIdx.x) * kGradientThreads + threadIdx.x;
  if (k >= job.size()) return;
  int64_t rest = k;
  const int dx = take_digit(rest, int(job.bank.width)) - int(job.bank.width / 2);
  const int dy = take_digit(rest, int(job.bank.height)) - int(job.bank.height / 2);
  // Taps beyond the window reach nothing on the grid, and have no partial sums.
  const bool reached = abs(dx) <= job.window.radius_x && abs(dy) <= job.window.radius_y;
  double total = 0;
  for (int part = 0; reached && part < job.parts; ++part)
    total += job.partial[part * job.size() + k];
  job.gradient[k] = T(total);
}

}  // namespace se2cuda::cuda
