// output[c, v] = sum over rows r of exp(gain - distance(v, r)^2) input[r, c], or that in logs.
//
// A block takes 32 lines, one for each lane, and 32 outputs, which it turns in shared memory on the
// way out. A sum walks away from the nearest row, until not even the line's peak could matter.
#pragma once

#include "common/lines.hpp"
#include "cuda/device.cuh"

namespace se2cuda::cuda {

constexpr int kLineWarps = 8;

template <class T>
struct LineJob {
  se2cuda_lines pass;
  int rows, columns;
  T depth, negligible;
  const T* input;
  T* output;
};

template <class T>
struct LineStorage {
  T peaks[kLineWarps][32];
  T sums[32][33];
};

// term(value, cost) for each row of the line, as long as wanted(cost) holds.
template <class T, class Wanted, class Term>
SE2_DEVICE void walk_line(const LineJob<T>& job, const T* line, Nearest nearest, Wanted wanted,
                          Term term) {
  const T step = T(job.pass.input_step), gap = T(nearest.gap);
  for (int direction = -1; direction <= 1; direction += 2) {
    for (int r = int(nearest.row) + (direction > 0); r >= 0 && r < job.rows; r += direction) {
      const T distance = T(r - int(nearest.row)) * step + gap, cost = distance * distance;
      if (cost > job.depth || !wanted(cost)) break;
      term(line[int64_t(r) * job.columns], cost);
    }
  }
}

// A sum that carries its own rounding along, since a line may be long.
template <class T>
struct CompensatedSum {
  T total = 0, lost = 0;

  SE2_DEVICE void add(T x) {
    const T term = x - lost, next = total + term;
    lost = (next - total) - term;
    total = next;
  }
};

template <class T, bool in_logs>
SE2_DEVICE T line_sum(const LineJob<T>& job, const T* line, Nearest nearest, T peak) {
  CompensatedSum<T> sum;
  if constexpr (in_logs) {
    if (!(fabs(peak) < Number<T>::infinity)) return peak;
    T best = -Number<T>::huge;
    walk_line(
        job, line, nearest, [&](T cost) { return peak - cost > best; },
        [&](T value, T cost) { best = fmax(best, value - cost); });
    const T floor = best - job.negligible;
    walk_line(
        job, line, nearest, [&](T cost) { return peak - cost >= floor; },
        [&](T value, T cost) { sum.add(fast_exp(fmin(value - cost - best, T(0)))); });
    return best + (log(sum.total) + T(job.pass.gain));
  } else {
    const T factor = exp(T(job.pass.gain));
    walk_line(
        job, line, nearest, [](T) { return true; },
        [&](T value, T cost) { sum.add(value * (factor * fast_exp(-cost))); });
    return sum.total;
  }
}

template <class T, bool in_logs>
__global__ void __launch_bounds__(32 * kLineWarps, kLeastBlocks<T>)
    line_pass(const __grid_constant__ LineJob<T> job, int64_t first_block) {
  auto& storage = shared_memory<LineStorage<T>>();
  const int outputs = int(job.pass.outputs), lane = threadIdx.x % 32, warp = threadIdx.x / 32;
  int64_t plane = first_block + blockIdx.x;
  const int first = 32 * take_digit(plane, ceil_div(outputs, 32));
  const int left = 32 * take_digit(plane, ceil_div(job.columns, 32));
  const T* line =
      job.input + plane * job.rows * job.columns + smaller(left + lane, job.columns - 1);

  T peak = -Number<T>::infinity;
  if constexpr (in_logs) {
    for (int r = warp; r < job.rows; r += kLineWarps)
      peak = max_keeping_nan(line[int64_t(r) * job.columns], peak);
    storage.peaks[warp][lane] = peak;
    __syncthreads();
    for (int k = 0; k < kLineWarps; ++k) peak = max_keeping_nan(storage.peaks[k][lane], peak);
  }
  for (int v = warp; v < 32 && first + v < outputs; v += kLineWarps)
    storage.sums[v][lane] =
        line_sum<T, in_logs>(job, line, nearest_row(job.pass, job.rows, first + v), peak);
  __syncthreads();
  for (int c = warp; c < 32 && left + c < job.columns && first + lane < outputs; c += kLineWarps)
    job.output[(plane * job.columns + left + c) * outputs + first + lane] = storage.sums[lane][c];
}

}  // namespace se2cuda::cuda
