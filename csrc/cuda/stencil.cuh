// output[i](x) = sum over input slices j and taps d of weight[i, j, d] input[j](x - d).
//
// A thread holds 4 pixels by `group` orientations. For each input slice and chunk of the window, a
// team of threads stages the tile with its halo and the chunk's weights, then walks the quads of
// taps that are not all zero. A block is one team on a tall tile, or, to fill a GPU from a small
// batch, four warps that share the input slices of a flat one.
//
// The Gibbs kernel has K(d) = K(-d). So it walks half of the window, and each weight multiplies the
// sum of a sample and of one from a second, opposite patch.
#pragma once

#include "cuda/patch.cuh"

namespace se2cuda::cuda {

constexpr int kStencilThreads = 128;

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
    for (int turn = (output - source + slices + turns / 2) % slices; turn < turns; turn += slices)
      sum += tap[turn * area];
    return sum;
  }

  SE2_DEVICE T peak(int64_t) const { return 0; }
  SE2_DEVICE T staged(T x) const { return x; }
  SE2_DEVICE T leave(T sum, T) const { return sum; }
};

template <class T, class Taps>
struct StencilJob {
  Taps taps;
  Slab slab;
  Window<T, Taps::kPaired> window;
  int slices, orientations, turn_reach;
  int64_t channels;
  const T* input;
  T* output;
};

template <class T, bool paired, int group, int tile_height>
struct StencilStorage {
  static constexpr int kTeamThreads = kTileWidth / 4 * tile_height;
  static constexpr int kTeams = kStencilThreads / kTeamThreads;
  static constexpr int kTaps = kChunkHeight<T, paired> * kChunkWidth;
  static_assert(kTeams == 1 || kTeamThreads == 32, "a team is a block or a warp");
  static_assert(kTaps % 32 == 0 && 32 % kChunkWidth == 0);

  struct Team {
    HaloPatch<T, tile_height, paired> patches[1 + paired];
    Quad<T> weights[group][kTaps / 4];
    unsigned live[kTaps / 32];  // a bit for each tap with a weight
  } teams[kTeams];

  static SE2_DEVICE void team_barrier() {
    if constexpr (kTeams == 1) {
      __syncthreads();
    } else {
      __syncwarp();
    }
  }
};

template <class T, class Taps, int group, int tile_height>
__global__ void __launch_bounds__(kStencilThreads, kLeastBlocks<T>)
    stencil(const StencilJob<T, Taps> job, int64_t first_block) {
  constexpr bool kPaired = Taps::kPaired;
  using Storage = StencilStorage<T, kPaired, group, tile_height>;
  constexpr int kTeams = Storage::kTeams, kTeamThreads = Storage::kTeamThreads;
  Storage& storage = shared_memory<Storage>();
  const int team = threadIdx.x / kTeamThreads, thread = threadIdx.x % kTeamThreads;
  auto& own = storage.teams[team];

  // Orientation groups come first, so that blocks that read the same cells run together.
  int64_t item = first_block + blockIdx.x;
  const int first_output = take_digit(item, ceil_div(job.slices, group)) * group;
  const int left = take_digit(item, ceil_div(job.slab.width, kTileWidth)) * kTileWidth;
  const int top = take_digit(item, ceil_div(job.slab.height, tile_height)) * tile_height;
  const int64_t area = int64_t(job.slab.height) * job.slab.width, channel = item % job.channels;
  const int row = thread / 8, quad = thread % 8;
  const auto window = job.window;

  T sums[group][4] = {}, totals[group][4] = {};
  const int sources = smaller(group + 2 * job.turn_reach, job.orientations);
  const int64_t steps = int64_t(sources) * window.chunks_y() * window.chunks_x();
  for (int64_t step = team; step < steps; step += kTeams) {
    int64_t rest = step;
    const int source =
        wrap(first_output - job.turn_reach + take_digit(rest, sources), job.orientations);
    const int chunk_x = take_digit(rest, window.chunks_x());
    const Chunk chunk = window.chunk(int(rest), chunk_x);
    const int patch_rows = tile_height + chunk.rows - 1;
    const auto corner = [&](int side) {
      const int y = window.radius_y - chunk.first_row, x = window.radius_x - chunk.first_column;
      return side ? Corner{top + y - (chunk.rows - 1), left + x - (kChunkWidth - 1)}
                  : Corner{top - y, left - x};
    };
    const auto outside = [&](Corner at) {
      return at.top >= job.slab.height || at.top + patch_rows <= 0 || at.left >= job.slab.width ||
             at.left + kTileWidth + kChunkWidth <= 0;
    };
    if (outside(corner(0)) && outside(corner(kPaired))) continue;

    Storage::team_barrier();  // the previous step has been read
#pragma unroll 1
    for (int side = 0; side <= kPaired; ++side) {
      own.patches[side].stage(job.input + (item * job.slices + source % job.slices) * area,
                              job.slab, corner(side).top, corner(side).left, patch_rows, thread,
                              kTeamThreads, [&](T x) { return job.taps.staged(x); });
    }
    const int words = ceil_div(chunk.rows * kChunkWidth, 32);
    for (int tap = thread; tap < 32 * words; tap += kTeamThreads) {
      const int y = tap / kChunkWidth, x = tap % kChunkWidth;
      bool live = false;
#pragma unroll
      for (int g = 0; g < group; ++g) {
        T weight = 0;
        if (y < chunk.rows && x < chunk.columns && first_output + g < job.slices)
          weight = job.taps.weight(channel, job.orientations, first_output + g, source,
                                   window.radius_y - chunk.first_row - y,
                                   window.radius_x - chunk.first_column - x);
        own.weights[g][tap / 4].at[tap % 4] = weight;
        live |= weight != 0;
      }
      const unsigned bits = __ballot_sync(kWholeWarp, live);
      if (tap % 32 == 0) own.live[tap / 32] = bits;
    }
    Storage::team_barrier();  // this step has been staged

#pragma unroll 1
    for (int word = 0; word < words; ++word) {
      unsigned quads = own.live[word];
      quads |= quads >> 1, quads |= quads >> 2;
      for (quads &= 0x11111111; quads; quads &= quads - 1) {
        const unsigned taps = 8 * word + unsigned(__ffs(quads) - 1) / 4;
        Quad<T> weights[group];
#pragma unroll
        for (int g = 0; g < group; ++g) weights[g] = own.weights[g][taps];
        slide<kPaired>(
            &own.patches[0].quads[row + taps / 4][quad + taps % 4], weights, sums,
            &own.patches[kPaired].quads[row + chunk.rows - 1 - taps / 4][quad + 3 - taps % 4]);
      }
    }
    move_sums(sums, totals);
  }

  const T peak = job.taps.peak(item);
  // Through shared memory, which adds up the teams and makes the stores coalesced.
#pragma unroll
  for (int g = 0; g < group; ++g) {
    __syncthreads();
    own.patches[0].quads[row][quad] = {{totals[g][0], totals[g][1], totals[g][2], totals[g][3]}};
    __syncthreads();
    T* output = job.output + (item * job.slices + smaller(first_output + g, job.slices - 1)) * area;
#pragma unroll 1
    for (int k = threadIdx.x; k < tile_height * kTileWidth; k += kStencilThreads) {
      const int y = k / kTileWidth, x = k % kTileWidth;
      T total = 0;
#pragma unroll
      for (int t = 0; t < kTeams; ++t)
        total += storage.teams[t].patches[0].quads[y][x / 4].at[x % 4];
      if (top + y < job.slab.height && left + x < job.slab.width && first_output + g < job.slices)
        output[int64_t(top + y) * job.slab.width + left + x] = job.taps.leave(total, peak);
    }
  }
}

}  // namespace se2cuda::cuda
