// Chooses and launches the stencil on tensor cores.
#pragma once

#include <optional>

#include "common/extended_api.hpp"
#include "common/shear.hpp"
#include "cuda/launcher.cuh"
#include "cuda/tensor_stencil.cuh"

namespace se2cuda::cuda {

constexpr int kFewRows = 2, kManyRows = 7;  // of a warp

class TensorPlan {
 public:
  // Returns nothing if the plain stencil must serve, or is the better one.
  static std::optional<TensorPlan> of(Launcher& launcher, const se2cuda_grid& grid,
                                      const Smoothing& how) {
    if (!how.pruning.rough || grid.dtype != SE2CUDA_FLOAT32 || !how.in_logs ||
        std::isinf(how.depth) || grid.slices <= 2 ||
        grid.slices * grid.height * grid.width > INT32_MAX ||
        launcher.architecture_of(tensor_stencil<float, kFewRows>) < kOldestWithTensorCores)
      return {};
    TensorPlan plan(grid, representable<float>(how.kernel), how.depth);
    if (!plan.cover_window() || !plan.choose_tiling(launcher.blocks_to_fill())) return {};
    return plan;
  }

  // Finds the weights where the caller has kept them, or else has them packed.
  const Row* weights(Launcher& launcher, const void* kept) const {
    if (kept) return static_cast<const Row*>(kept);
    const int64_t patches = groups() * window_.stages * window_.patches;
    Row* packed = launcher.workspace<Row>(patches * kPatchRows * 32);
    launcher.launch(pack_weights<float>, patches, 32 * kPatchRows,
                    PackingJob{kernel_, depth_, window_, packed});
    return packed;
  }

  void launch(Launcher& launcher, const Smoothing& how, const float* input, float* output) const {
    TensorJob job{window_,
                  {int(grid_.height), int(grid_.width)},
                  int(radius_.x),
                  int(radius_.y),
                  warps_down_,
                  1,
                  {how.pruning, grid_.batch},
                  weights(launcher, how.tables),
                  input,
                  output,
                  {}};
    if (how.sequel && (how.sequel->is_made = rescales(how.sequel->step, input, output))) {
      const Operand &to = how.sequel->step.output, *at = how.sequel->step.arguments.at;
      job.members = int(to.members);
      job.scaling = {at[0], at[1], float(at[3].constant), static_cast<float*>(to.data)};
    }
    // With many blocks, fewer warps in each leave less to add up at its end.
    const int warps = blocks() > 2 * launcher.blocks_to_fill() ? kTensorWarps / 2 : kTensorWarps;
    launcher.launch(
        rows_ == kFewRows ? tensor_stencil<float, kFewRows> : tensor_stencil<float, kManyRows>,
        blocks(), 32 * warps, job);
  }

 private:
  TensorPlan(const se2cuda_grid& grid, const se2cuda_gibbs& kernel, double depth)
      : grid_(grid), kernel_(kernel), depth_(depth), radius_(gibbs_radius(grid, kernel, depth)) {
    const int slices = int(grid.slices), reach = int(turns_within(kernel, depth) / 2);
    const int sources = smaller(kTensorSlices + 2 * reach, slices);
    window_ = {slices, smaller(reach, slices), sources, ceil_div(sources, kTensorSlices), 0, {}};
  }

  int64_t groups() const { return ceil_div(grid_.slices, kTensorSlices); }
  int64_t blocks() const {
    return grid_.batch * groups() * ceil_div(grid_.width, kTensorColumns) *
           ceil_div(grid_.height, rows_ * warps_down_);
  }

  // Returns whether the patches are few enough.
  bool cover_window() {
    if (larger(radius_.x, radius_.y) > INT8_MAX) return false;
    const double flattest = larger(smaller(kernel_.along, kernel_.across), 1e-100);
    const double squared = depth_ / (flattest * flattest) * (1 + 1e-12);
    for (int dx = -int(radius_.x); dx <= radius_.x; dx += 2) {
      const int nearest = dx < 0 ? dx + 1 : dx;
      const int reach = int(
          smaller<double>(std::sqrt(larger(squared - nearest * nearest, 0.0)), double(radius_.y)));
      for (int dy = -reach; dy <= reach; dy += kPatchRows) {
        if (window_.patches == kMostPatches) return false;
        window_.corners[window_.patches++] = {int8_t(dx), int8_t(dy)};
      }
    }
    return true;
  }

  // The tallest tile whose halo fits, and which still fills the device.
  bool choose_tiling(int64_t enough) {
    const auto takes = [&](int rows, int warps_down, int64_t least_blocks) {
      rows_ = rows, warps_down_ = warps_down;
      const int64_t staged = smaller(rows * warps_down + 2 * radius_.y, grid_.height) *
                             smaller(kTensorColumns + 2 * radius_.x, grid_.width);
      return staged <= kMostStagedPixels && blocks() >= least_blocks &&
             (warps_down == 1 || 4 * grid_.height > 3 * rows * warps_down);
    };
    return takes(kManyRows, 4, 4 * enough) || takes(kManyRows, 2, 2 * enough) ||
           takes(kManyRows, 1, ceil_div(enough, 4)) || takes(kFewRows, 1, 0);
  }

  // Whether a step is `scaling` of the output, into a like array that no other operand overlaps.
  bool rescales(const Cellwise& step, const float* input, const float* output) const {
    validate(step);
    const Operand &to = step.output, *at = step.arguments.at;
    const int64_t cells = grid_.slices * grid_.height * grid_.width;
    const auto is_like = [&](const Operand& x) {
      return x.element_size == sizeof(float) && cells_of(x) == cells && x.members == to.members &&
             x.problems * x.members == grid_.batch &&
             (x.members == 1 || x.member_stride == cells) &&
             (x.problems == 1 || x.problem_stride == x.members * cells);
    };
    const auto overlaps = [&](const Operand& x, const void* start) {
      const int64_t size =
          cells_of(x) + (x.problems - 1) * x.problem_stride + (x.members - 1) * x.member_stride;
      const int64_t gap = reinterpret_cast<intptr_t>(x.data) - reinterpret_cast<intptr_t>(start);
      return gap < grid_.batch * cells * x.element_size && -gap < size * x.element_size;
    };
    if (step.formula != Formula::scaling || !is_like(to) || !is_like(at[2])) return false;
    for (const Operand* given : {&at[0], &at[1]})
      if (overlaps(*given, output) || overlaps(*given, to.data)) return false;
    return at[2].data == output && at[0].element_size && cells_of(at[0]) == cells &&
           cells_of(at[1]) == 1 && !at[3].element_size && !overlaps(to, input) &&
           !overlaps(to, output);
  }

  se2cuda_grid grid_;
  se2cuda_gibbs kernel_;
  double depth_;
  Radius radius_;
  TensorWindow window_;
  int rows_ = 0, warps_down_ = 0;
};

}  // namespace se2cuda::cuda
