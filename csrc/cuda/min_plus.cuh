// output[i](x) = min over turns t and taps d of input[i + t](x + d) + weight[i, t, d].
//
// A block takes one tile of one slice, and a thread 4 pixels of it. For each turn and chunk of the
// window it stages the tile with its halo, and slides along it.
//
// The gradient by the input follows the winning taps. Each cell looks through all the outputs that
// could have read it: there are no atomics, so repeats are equal.
#pragma once

#include "cuda/bank_shape.cuh"

namespace se2cuda::cuda {

constexpr int kMinPlusThreads = kTileWidth / 4 * kBankTileHeight;

// What the convolution and the gradient by its input both walk.
template <class T>
struct BankWalk : BankShape<T> {
  using BankShape<T>::bank, BankShape<T>::slab, BankShape<T>::window, BankShape<T>::slices;

  SE2_DEVICE int steps() const { return int(bank.turns) * window.chunks_y() * window.chunks_x(); }

  struct Tile {
    int64_t item;
    int slice, top, left;
  };

  // Slices come first, so that blocks that read the same cells run together.
  SE2_DEVICE Tile tile(int64_t block) const {
    const int slice = take_digit(block, slices),
              left = take_digit(block, this->tiles_x()) * kTileWidth;
    const int top = take_digit(block, this->tiles_y()) * kBankTileHeight;
    return {block, slice, top, left};
  }

  // The chunk's first tap lies at (turn, dy, dx) from the middle of the bank.
  struct Step {
    int turn, dy, dx, rows, columns;
  };

  SE2_DEVICE Step step(int index) const {
    const int across = window.chunks_x(), down = window.chunks_y();
    const Chunk chunk = window.chunk(index / across % down, index % across);
    return {index / across / down - int(bank.turns / 2), chunk.first_row - window.radius_y,
            chunk.first_column - window.radius_x, chunk.rows, chunk.columns};
  }

  SE2_DEVICE int number(int turn, int dy, int dx) const {
    return int(this->taps() / 2) + (turn * int(bank.height) + dy) * int(bank.width) + dx;
  }

  // Calls store(p, place) for those of the thread's pixels that are on the grid.
  template <class Store>
  SE2_DEVICE void each_pixel(const Tile& at, Store store) const {
    const int y = at.top + threadIdx.x / 8, x = at.left + threadIdx.x % 8 * 4;
    const int64_t place =
        (at.item * slices + at.slice) * this->area() + int64_t(y) * slab.width + x;
#pragma unroll
    for (int p = 0; p < 4; ++p)
      if (y < slab.height && x + p < slab.width) store(p, place + p);
  }
};

template <class T>
struct MinPlusJob {
  BankWalk<T> walk;
  T sign;
  const T *weights, *input;
  T* output;
  int32_t* winners;
};

template <class T>
struct MinPlusStorage {
  HaloPatch<T, kBankTileHeight> patch;
  Quad<T> weights[kChunkHeight<T>][kChunkWidth / 4];
};

// The first NaN wins, or else the first of the least.
template <class T>
struct Least {
  T value = Number<T>::infinity;
  int tap = SE2CUDA_NO_TAP;

  SE2_DEVICE bool yields_to(T term) const { return value == value && !(term >= value); }

  // The chunks of a wide window do not come in the order of their taps.
  SE2_DEVICE void merge(const Least& other) {
    if (yields_to(other.value) || (!other.yields_to(value) && other.tap < tap)) *this = other;
  }
};

template <class T>
__global__ void __launch_bounds__(kMinPlusThreads, kLeastBlocks<T>)
    min_plus(const MinPlusJob<T> job, int64_t first_block) {
  constexpr T kInfinity = Number<T>::infinity;
  auto& storage = shared_memory<MinPlusStorage<T>>();
  const BankWalk<T>& walk = job.walk;
  const auto tile = walk.tile(first_block + blockIdx.x);
  const int64_t filter = tile.item % walk.bank.channels * walk.slices + tile.slice;
  const T* weights = job.weights + filter * walk.taps();
  const int row = threadIdx.x / 8, quad = threadIdx.x % 8;

  Least<T> overall[4];
  for (int index = 0; index < walk.steps(); ++index) {
    const auto step = walk.step(index);
    const int64_t source = tile.item * walk.slices + wrap(tile.slice + step.turn, walk.slices);
    __syncthreads();
    storage.patch.stage(
        job.input + source * walk.area(), walk.slab, tile.top + step.dy, tile.left + step.dx,
        kBankTileHeight + step.rows - 1, threadIdx.x, kMinPlusThreads,
        [&](T x) { return x * job.sign; }, kInfinity);
    for (int k = threadIdx.x; k < step.rows * kChunkWidth; k += kMinPlusThreads) {
      const int y = k / kChunkWidth, x = k % kChunkWidth;
      storage.weights[y][x / 4].at[x % 4] =
          x < step.columns ? weights[walk.number(step.turn, step.dy + y, step.dx + x)] : kInfinity;
    }
    __syncthreads();

    Least<T> least[4];
    for (int y = 0; y < step.rows; ++y) {
#pragma unroll 1
      for (int x = 0; x < step.columns; x += 4) {
        const Quad<T>* samples = &storage.patch.quads[row + y][quad + x / 4];
        const Quad<T> near[2] = {samples[0], samples[1]}, own = storage.weights[y][x / 4];
        const int first = walk.number(step.turn, step.dy + y, step.dx + x);
#pragma unroll
        for (int k = 0; k < 4; ++k) {
          if (own.at[k] == kInfinity) continue;
#pragma unroll
          for (int p = 0; p < 4; ++p) {
            const T sample = near[(p + k) / 4].at[(p + k) % 4], term = sample + own.at[k];
            if (sample != kInfinity && least[p].yields_to(term)) least[p] = {term, first + k};
          }
        }
      }
    }
#pragma unroll
    for (int p = 0; p < 4; ++p) overall[p].merge(least[p]);
  }
  walk.each_pixel(tile, [&](int p, int64_t place) {
    job.output[place] = overall[p].value * job.sign;
    if (job.winners) job.winners[place] = overall[p].tap;
  });
}

template <class T>
struct InputGradientJob {
  BankWalk<T> walk;
  const int32_t* winners;
  const T* cotangent;
  T* gradient;
};

template <class T>
struct InputGradientStorage {
  HaloPatch<T, kBankTileHeight> cotangents;
  Patch<int32_t, kBankTileHeight + kChunkHeight<T> - 1, kTileWidth + kChunkWidth> winners;
};

// The output at an offset from a cell has read that cell by the opposite tap.
template <class T>
__global__ void __launch_bounds__(kMinPlusThreads, kLeastBlocks<T>)
    min_plus_input_gradient(const InputGradientJob<T> job, int64_t first_block) {
  auto& storage = shared_memory<InputGradientStorage<T>>();
  const BankWalk<T>& walk = job.walk;
  const auto tile = walk.tile(first_block + blockIdx.x);
  const int row = threadIdx.x / 8, quad = threadIdx.x % 8;

  T sums[4] = {};
  for (int index = 0; index < walk.steps(); ++index) {
    const auto step = walk.step(index);
    const int64_t reader = tile.item * walk.slices + wrap(tile.slice + step.turn, walk.slices);
    const auto stage = [&](auto& patch, const auto* slices) {
      patch.stage(slices + reader * walk.area(), walk.slab, tile.top + step.dy, tile.left + step.dx,
                  kBankTileHeight + step.rows - 1, threadIdx.x, kMinPlusThreads,
                  [](auto x) { return x; });
    };
    __syncthreads();
    stage(storage.cotangents, job.cotangent);
    stage(storage.winners, job.winners);
    __syncthreads();

    for (int y = 0; y < step.rows; ++y) {
#pragma unroll 1
      for (int x = 0; x < step.columns; x += 4) {
        const Quad<T>* shares = &storage.cotangents.quads[row + y][quad + x / 4];
        const Quad<int32_t>* taps = &storage.winners.quads[row + y][quad + x / 4];
        const Quad<T> share[2] = {shares[0], shares[1]};
        const Quad<int32_t> tap[2] = {taps[0], taps[1]};
        const int first = walk.number(-step.turn, -step.dy - y, -step.dx - x);
#pragma unroll
        for (int k = 0; k < 4; ++k) {
          if (x + k >= step.columns) break;
#pragma unroll
          for (int p = 0; p < 4; ++p) {
            if (tap[(p + k) / 4].at[(p + k) % 4] == first - k)
              sums[p] += share[(p + k) / 4].at[(p + k) % 4];
          }
        }
      }
    }
  }
  walk.each_pixel(tile, [&](int p, int64_t place) { job.gradient[place] = sums[p]; });
}

}  // namespace se2cuda::cuda
