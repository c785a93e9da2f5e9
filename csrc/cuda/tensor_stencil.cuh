// A rough Gibbs stencil from logs to logs, in one launch on tensor cores.
//
// A block owns 16 columns by some rows of 8 output slices. It stages 8 source slices with their
// halo, finds its own peak in them, and leaves each exponential as a head and a tail in bfloat16.
// One product is then 16 pixels by two columns of taps on those 8 sources, against the weights for
// the 8 outputs. Three products stand for one in float32; that of the two tails is left out.
//
// The window is covered by patches of two columns and four rows, whose weights are packed once, as
// the lanes hold them. Warps share out the rows of the tile, and then the patches.
#pragma once

#include "common/extended_api.hpp"
#include "common/half_angle.hpp"
#include "cuda/formulas.cuh"
#include "cuda/gibbs_taps.cuh"
#include "cuda/tensor_cores.cuh"

namespace se2cuda::cuda {

constexpr int kTensorWarps = 8, kTensorColumns = 16, kTensorSlices = 8;
constexpr int kPatchRows = 4, kMostPatches = 400, kMostStagedPixels = 1500;

// The taps, in the order in which their weights are packed.
struct TensorWindow {
  int slices, turn_reach, sources, stages, patches;  // a stage has 8 of a group's sources
  struct Corner {
    int8_t dx, dy;
  } corners[kMostPatches];

  // The slice that is source k of a group of outputs.
  SE2_DEVICE int source(int group, int k) const {
    const int slice = kTensorSlices * group - turn_reach + k;
    return slice < 0 ? slice + slices : slice < slices ? slice : slice - slices;
  }
};

struct PackingJob {
  se2cuda_gibbs kernel;
  double depth;
  TensorWindow window;
  Row* weights;  // [groups, stages, patches, kPatchRows, lanes], as heads and then tails
};

// A block packs one patch.
template <class T>
__global__ void __launch_bounds__(32 * kPatchRows, 4)
    pack_weights(const __grid_constant__ PackingJob job, int64_t first_block) {
#ifdef SE2_HAS_TENSOR_CORES
  const TensorWindow& window = job.window;
  int64_t group = first_block + blockIdx.x;
  Row& packed = job.weights[group * blockDim.x + threadIdx.x];
  const auto corner = window.corners[take_digit(group, window.patches)];
  const int first = kTensorSlices * take_digit(group, window.stages) + threadIdx.x % 4 * 2;
  const int output = kTensorSlices * int(group) + threadIdx.x % 32 / 4;
  const auto weight = [&](int k, int dx) {
    double total = 0;
    if (k >= window.sources || output >= window.slices) return T(0);
    // A folded slice stands for several orientations.
    for (int j = window.source(int(group), k); j < job.kernel.orientations; j += window.slices) {
      const double cost =
          mid_angle_axes(job.kernel, output + j).cost(dx, corner.dy + int(threadIdx.x / 32)) +
          turn_cost(job.kernel, output - j);
      total += cost <= job.depth ? exp(-cost) : 0;
    }
    return T(total);
  };
#pragma unroll 1
  for (int column = 0; column < 2; ++column) {
    const Split both =
        split(weight(first, corner.dx + column), weight(first + 1, corner.dx + column));
    packed.at[column] = both.heads, packed.at[2 + column] = both.tails;
  }
#endif
}

// The formula `scaling` on the result, with a factor for each field.
struct FusedScaling {
  Operand measure, log_factor;
  float power, *output;  // null if there is none
};

struct TensorJob {
  TensorWindow window;
  Slab slab;
  int radius_x, radius_y, warps_down, members;
  Resting<float> resting;
  const Row* weights;
  const float* input;
  float* output;
  FusedScaling scaling;
};

struct TensorStorage {
  static constexpr int kPitch = kTensorColumns + 4;  // so that a warp's sums fall on distinct banks
  static constexpr int kZero = kMostStagedPixels;    // stands for all pixels that are not staged

  union {
    // The heads and the tails of each pixel. Before that, they hold its eight logs.
    Row pixels[2][kMostStagedPixels + 1];
    float sums[kTensorWarps * 7][kTensorSlices][kPitch];  // for each row of each warp
  };
  float peaks[kTensorWarps];
};

#ifdef SE2_HAS_TENSOR_CORES

template <int rows>  // of a warp
class TensorTile {
 public:
  SE2_DEVICE TensorTile(const TensorJob& job, TensorStorage& storage, int64_t item, int group,
                        int top, int left)
      : job_(job),
        storage_(storage),
        item_(item),
        group_(group),
        top_(top),
        left_(left),
        staged_top_(larger(top - job.radius_y, 0)),
        staged_left_(larger(left - job.radius_x, 0)),
        staged_rows_(smaller(top + rows * job.warps_down + job.radius_y, job.slab.height) -
                     staged_top_),
        pitch_(smaller(left + kTensorColumns + job.radius_x, job.slab.width) - staged_left_),
        area_(job.slab.height * job.slab.width),
        ways_(blockDim.x / 32 >> job.warps_down / 2) {}

  SE2_DEVICE void run() {
#pragma unroll 1
    for (int stage = 0; stage < job_.window.stages; ++stage) {
      raise_peak(stage_logs(stage));
      take_out_of_logs();
      __syncthreads();  // these sources have been staged
      add_patches(stage);
      __syncthreads();
    }
    write();
  }

 private:
  // Returns the largest of this thread's.
  SE2_DEVICE float stage_logs(int stage) {
    const float* field = job_.input + item_ * job_.window.slices * area_;
    int slices[kTensorSlices];
#pragma unroll
    for (int j = 0; j < kTensorSlices; ++j) {
      // A slice that is read twice has no weights the second time.
      const int k = smaller(kTensorSlices * stage + j, job_.window.sources - 1);
      slices[j] = job_.window.source(group_, k) * area_;
    }
    const float per_row = 1.f / float(pitch_);
    float peak = peak_;
#pragma unroll(rows < 4 ? 2 : 1)
    for (int k = threadIdx.x; k < staged_rows_ * pitch_; k += blockDim.x) {
      const int row = int((float(k) + 0.5f) * per_row);
      const int place = (staged_top_ + row) * job_.slab.width + staged_left_ + k - row * pitch_;
      Row logs[2];
#pragma unroll
      for (int j = 0; j < kTensorSlices; ++j) {
        const float value = field[slices[j] + place];
        peak = fmax(peak, value), logs[j / 4].at[j % 4] = __float_as_uint(value);
      }
      storage_.pixels[0][k] = logs[0], storage_.pixels[1][k] = logs[1];
    }
    if (threadIdx.x < 2) storage_.pixels[threadIdx.x][TensorStorage::kZero] = {};
    return peak;
  }

  // Sums so far are lowered to the new peak.
  SE2_DEVICE void raise_peak(float peak) {
    peak = warp_max(peak);
    if (threadIdx.x % 32 == 0) storage_.peaks[threadIdx.x / 32] = peak;
    __syncthreads();
    peak = warp_max<kTensorWarps>(storage_.peaks[threadIdx.x & (blockDim.x / 32 - 1)]);
    const float root = fast_exp((peak_ - peak) / 2);
#pragma unroll
    for (int k = 0; k < 4 * rows; ++k) {
      float &sum = sums_[k / 4][k % 4], &small = small_[k / 4][k % 4];
      sum = (sum + small) * root * root, small = 0;
    }
    peak_ = peak;
  }

  SE2_DEVICE void take_out_of_logs() {
#pragma unroll 1
    for (int k = threadIdx.x; k < staged_rows_ * pitch_; k += blockDim.x) {
      const Row logs[2] = {storage_.pixels[0][k], storage_.pixels[1][k]};
      const auto mass = [&](int j) {
        return out_of_logs(__uint_as_float(logs[j / 4].at[j % 4]), peak_);
      };
      Row heads, tails;
#pragma unroll
      for (int j = 0; j < 4; ++j) {
        const Split both = split(mass(2 * j), mass(2 * j + 1));
        heads.at[j] = both.heads, tails.at[j] = both.tails;
      }
      storage_.pixels[0][k] = heads, storage_.pixels[1][k] = tails;
    }
  }

  SE2_DEVICE void add_patches(int stage) {
    const int warp = threadIdx.x / 32, lane = threadIdx.x % 32, patches = job_.window.patches;
    const int own_top = top_ + warp / ways_ * rows, own_left = left_ - staged_left_;
    if (own_top >= job_.slab.height) return;
    const Row* all_weights =
        job_.weights + int64_t(group_ * job_.window.stages + stage) * patches * kPatchRows * 32;
#pragma unroll 1
    for (int patch = warp & (ways_ - 1); patch < patches; patch += ways_) {
      const auto corner = job_.window.corners[patch];
      const int y = own_top - staged_top_ + corner.dy, first_x = own_left + corner.dx;
      if (y <= 1 - rows - kPatchRows || y >= staged_rows_ || first_x < -kTensorColumns ||
          first_x >= pitch_)
        continue;
      Row weights[kPatchRows];
#pragma unroll
      for (int k = 0; k < kPatchRows; ++k)
        weights[k] = all_weights[(patch * kPatchRows + k) * 32 + lane];
      const int x = first_x + lane % 16 + lane / 16;
      const unsigned rows_inside = unsigned(x) < unsigned(pitch_) ? staged_rows_ : 0;
#pragma unroll
      for (int k = 0; k < rows + kPatchRows - 1; ++k) {
        const int pixel = unsigned(y + k) < rows_inside ? (y + k) * pitch_ + x : storage_.kZero;
        uint32_t heads[4], tails[4];
        load_matrix(heads, &storage_.pixels[0][pixel]);
        load_matrix(tails, &storage_.pixels[1][pixel]);
#pragma unroll
        for (int row = larger(k - kPatchRows + 1, 0); row <= smaller(k, rows - 1); ++row) {
          const uint32_t (&weight)[4] = weights[k - row].at;
          multiply_add(small_[row], heads, weight[2], weight[3]);
          multiply_add(sums_[row], heads, weight[0], weight[1]);
          multiply_add(small_[row], tails, weight[0], weight[1]);
        }
      }
    }
  }

  // The sums of the warps that share a row meet in shared memory, in a fixed order.
  SE2_DEVICE void write() {
    const int warp = threadIdx.x / 32, lane = threadIdx.x % 32;
#pragma unroll
    for (int k = 0; k < 4 * rows; ++k)
      storage_.sums[warp * rows + k / 4][lane % 4 * 2 + k % 2][lane / 4 + k % 4 / 2 * 8] =
          sums_[k / 4][k % 4] + small_[k / 4][k % 4];
    __syncthreads();

    const int column = threadIdx.x % kTensorColumns, slice = threadIdx.x / 16 % kTensorSlices;
    const int x = left_ + column, output = kTensorSlices * group_ + slice;
    if (x >= job_.slab.width || output >= job_.window.slices) return;
    const FusedScaling& scaling = job_.scaling;
    int64_t problem = item_;
    const int member = take_digit(problem, job_.members);
    const float log_factor = number_of<float>(scaling.log_factor, problem, member);
    const int64_t field = item_ * job_.window.slices * area_;
    const int own_rows = smaller(rows * job_.warps_down, job_.slab.height - top_);
#pragma unroll 1
    for (int row = threadIdx.x / 128; row < own_rows; row += blockDim.x / 128) {
      const int cell = output * area_ + (top_ + row) * job_.slab.width + x;
      const float measure =
          scaling.output ? field_of<float>(scaling.measure, problem, member)[cell] : 0;
      const int first = row / rows * ways_ * rows + row % rows;
      float sum = 0;
#pragma unroll
      for (int way = 0; way < kTensorWarps; ++way)
        if (way < ways_) sum += storage_.sums[first + way * rows][slice][column];
      const float logs = job_.output[field + cell] = into_logs(sum, peak_);
      if (scaling.output)
        scaling.output[field + cell] =
            formulas::scaling<float>(measure, log_factor, logs, scaling.power);
    }
  }

  const TensorJob& job_;
  TensorStorage& storage_;
  const int64_t item_;
  const int group_, top_, left_, staged_top_, staged_left_, staged_rows_, pitch_, area_;
  const int ways_;  // the warps that share a row
  float peak_ = -Number<float>::huge;
  // A tensor core rounds towards zero, which would add up if the small terms too met the large sum.
  float sums_[rows][4] = {}, small_[rows][4] = {};
};

#endif

template <class T, int rows>
__global__ void __launch_bounds__(32 * kTensorWarps, 2)
    tensor_stencil(const __grid_constant__ TensorJob job, int64_t first_block) {
#ifdef SE2_HAS_TENSOR_CORES
  const int tile_rows = rows * job.warps_down;
  int64_t item = first_block + blockIdx.x;
  const int group = take_digit(item, ceil_div(job.window.slices, kTensorSlices));
  const int left = take_digit(item, ceil_div(job.slab.width, kTensorColumns)) * kTensorColumns;
  const int top = take_digit(item, ceil_div(job.slab.height, tile_rows)) * tile_rows;
  if (job.resting.covers(item)) return;
  TensorTile<rows>(job, shared_memory<TensorStorage>(), item, group, top, left).run();
#endif
}

}  // namespace se2cuda::cuda
