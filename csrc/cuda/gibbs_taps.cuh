// The Gibbs kernel as linear sums see it, and the launches that take a field out of logs.
#pragma once

#include "cuda/forms.cuh"

namespace se2cuda::cuda {

// The largest input goes near the top of T's range, which leaves the most room below it. The square
// of the half power gets there with no rounding of the exponent.
template <class T>
constexpr T kHalfRoom = T(sizeof(T) == 4 ? 0x1p50 : 0x1p498);

template <class T>
SE2_DEVICE T out_of_logs(T x, T peak) {
  const T root = fast_exp((x - peak) / 2) * kHalfRoom<T>;
  return root * root;
}

template <class T>
SE2_DEVICE T into_logs(T sum, T peak) {
  if (sum < Number<T>::tiny / Number<T>::epsilon * 512) return -Number<T>::infinity;
  return 2 * log(sqrt(sum) * (1 / kHalfRoom<T>)) + peak;
}

// Optionally between an exponential and a logarithm.
template <class T>
struct GibbsTaps {
  static constexpr bool kPaired = true;

  Tables<T> tables;
  int orientations;
  T least;         // of the weights that are kept
  const T* peaks;  // [batch, parts], or null for the linear form
  int64_t parts;

  // For dx >= 0. On a folded grid, it is the sum over the orientations that the slice stands for.
  SE2_DEVICE T weight(int64_t, int slices, int output, int slice, int dy, int dx) const {
    const int64_t area = int64_t(tables.rows) * tables.columns;
    const T* tap = tables.weights + (int64_t(dx) * tables.rows + dy + tables.rows / 2);
    T total = 0;
    int source = slice;
#pragma unroll 1
    do {
      const int sum = output + source, mid_angle = sum < orientations ? sum : sum - orientations;
      const T weight = tap[mid_angle * area] * tables.forms[abs(output - source)].turn_weight;
      total += weight >= least ? weight : T(0);
    } while ((source += slices) < orientations);
    // The middle column is its own opposite, so only half of it counts.
    return dx || dy > 0 ? total : total * T(dy ? 0 : 0.5);
  }

  SE2_DEVICE T peak(int64_t item) const {
    T peak = -Number<T>::huge;
    for (int64_t k = threadIdx.x % 32; peaks && k < parts; k += 32)
      peak = fmax(peak, peaks[item * parts + k]);
    return warp_max(peak);
  }

  // Of a cell of the linear form, so that two of them cannot overflow.
  SE2_DEVICE T staged(T x) const { return x * T(peaks ? 1 : 0.5); }

  SE2_DEVICE T enter(T x, T peak) const { return peaks ? out_of_logs(x, peak) : staged(x); }
  SE2_DEVICE T leave(T sum, T peak) const { return peaks ? into_logs(sum, peak) : 2 * sum; }
};

constexpr int kPeakThreads = 256, kCellsPerPeak = 8192, kCellsToEnter = 1024;

template <class T>
struct PeaksJob {
  const T* input;
  int64_t cells, parts;
  T* peaks;
};

// Each block finds the largest value in a part of a field.
template <class T>
__global__ void __launch_bounds__(kPeakThreads)
    find_peaks(const PeaksJob<T> job, int64_t first_block) {
  const int64_t part = first_block + blockIdx.x;
  auto& warp_peaks = shared_memory<T[kPeakThreads / 32]>();
  const int64_t first = part % job.parts * kCellsPerPeak;
  const T* cells = job.input + part / job.parts * job.cells + first;
  const int count = int(smaller<int64_t>(job.cells - first, kCellsPerPeak));
  T peak = -Number<T>::infinity;
  for (int k = threadIdx.x; k < count; k += kPeakThreads) peak = fmax(peak, cells[k]);
  peak = warp_max(peak);
  if (threadIdx.x % 32 == 0) warp_peaks[threadIdx.x / 32] = peak;
  __syncthreads();
  peak = warp_max(warp_peaks[threadIdx.x % (kPeakThreads / 32)]);
  if (threadIdx.x == 0) job.peaks[part] = peak;
}

template <class T>
struct ConversionJob {
  GibbsTaps<T> taps;
  int64_t cells;
  const T* from;    // null to leave, in place
  T *to, *cleared;  // the latter may be null
};

// Enters each cell of a field once, or leaves.
template <class T>
__global__ void __launch_bounds__(kPeakThreads)
    convert_cells(const ConversionJob<T> job, int64_t first_block) {
  const int64_t block = first_block + blockIdx.x, blocks = ceil_div(job.cells, kCellsToEnter);
  const int64_t item = block / blocks, first = block % blocks * kCellsToEnter;
  const T peak = job.taps.peak(item);
  const int count = int(smaller<int64_t>(job.cells - first, kCellsToEnter));
  for (int k = threadIdx.x; k < count; k += kPeakThreads) {
    const int64_t place = item * job.cells + first + k;
    job.to[place] =
        job.from ? job.taps.enter(job.from[place], peak) : job.taps.leave(job.to[place], peak);
    if (job.cleared) job.cleared[place] = 0;
  }
}

}  // namespace se2cuda::cuda
