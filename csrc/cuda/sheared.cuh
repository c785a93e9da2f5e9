// The passes of common/shear.hpp, for one form at a time. All three are one kernel:
//
//   to[line, k] = sum_r exp(-(r from_step - k to_step + line drift + origin)^2) from[line, r].
//
// The weights depend on the form alone, so a thread uses each for a group of orientations.
#pragma once

#include "cuda/gibbs_taps.cuh"

namespace se2cuda::cuda {

constexpr int kShearThreads = 128, kShearGroup = 4;

// The lines of a slice, and the cells on them.
template <class T>
struct Lines {
  T* values;
  int cells;
  int64_t line_stride, cell_stride, area;
  double step;
};

enum class ShearStage { kOntoLattice, kColumns, kOntoRows };

template <class T>
struct ShearJob {
  ShearStage stage;
  Lines<T> from, to;
  int lines;
  double drift, origin;
  const Form<T>* forms;
  int mid_angle, slices, orientations;
  T depth, gain;
};

template <class T>
__global__ void __launch_bounds__(kShearThreads, kLeastBlocks<T>)
    shear_pass(const __grid_constant__ ShearJob<T> job, int64_t first_block) {
  int64_t item = first_block + blockIdx.x;
  const int64_t blocks = ceil_div(job.to.area, kShearThreads);
  const int64_t place = item % blocks * kShearThreads + threadIdx.x;
  item /= blocks;
  const int first_output = take_digit(item, ceil_div(job.slices, kShearGroup)) * kShearGroup;
  if (place >= job.to.area) return;
  const bool along_rows = job.stage != ShearStage::kColumns;
  const int line = int(along_rows ? place / job.to.cells : place % job.lines);
  const int k = int(along_rows ? place % job.to.cells : place / job.lines);

  const T* sources[kShearGroup];  // null where the turn is beyond the depth
  T turn_costs[kShearGroup];
  bool any = false;
#pragma unroll
  for (int g = 0; g < kShearGroup; ++g) {
    const int output = smaller(first_output + g, job.slices - 1);
    const int source = wrap(job.mid_angle - output, job.orientations);
    turn_costs[g] = job.forms[abs(output - source)].turn_cost;
    const bool live = first_output + g < job.slices && turn_costs[g] <= job.depth;
    const int slice = job.stage == ShearStage::kOntoLattice ? source % job.slices : output;
    sources[g] = live ? job.from.values + (item * job.slices + slice) * job.from.area +
                            line * job.from.line_stride
                      : nullptr;
    any |= live;
  }
  if (!any) return;

  // Measured from the nearest cell, a short distance keeps its precision on a long line.
  const double at_zero = job.origin + line * job.drift - k * job.to.step;
  const auto cell_at = [&](double distance) {
    return int(clamp((distance - at_zero) / job.from.step + 0.5, 0.0, job.from.cells - 1.0));
  };
  const T reach = sqrt(job.depth), step = T(job.from.step);
  const int nearest = cell_at(0), last = cell_at(reach);
  const T gap = T(nearest * job.from.step + at_zero);

  T totals[kShearGroup] = {};
  for (int r = cell_at(-reach); r <= last;) {
    T sums[kShearGroup] = {};  // short sums keep the rounding small
    for (const int end = smaller(r + 15, last); r <= end; ++r) {
      const T distance = T(r - nearest) * step + gap, cost = distance * distance;
      const T weight = cost <= job.depth ? fast_exp(-cost) : T(0);
#pragma unroll
      for (int g = 0; g < kShearGroup; ++g)
        if (sources[g]) sums[g] += weight * sources[g][r * job.from.cell_stride];
    }
#pragma unroll
    for (int g = 0; g < kShearGroup; ++g) totals[g] += sums[g];
  }
#pragma unroll
  for (int g = 0; g < kShearGroup; ++g) {
    if (!sources[g]) continue;
    T& to = job.to.values[(item * job.slices + first_output + g) * job.to.area + place];
    to = job.stage == ShearStage::kOntoRows ? to + totals[g] * (job.gain * fast_exp(-turn_costs[g]))
                                            : totals[g];
  }
}

}  // namespace se2cuda::cuda
