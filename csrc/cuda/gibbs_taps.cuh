// The Gibbs kernel as linear sums see it, and the launch that prepares it.
#pragma once

#include "cuda/forms.cuh"

namespace se2cuda::cuda {

// Weights computed where they are used; optionally between an exponential and a logarithm.
template <class T>
struct GibbsTaps {
  static constexpr bool kPaired = true;

  const Form<T>* forms;
  T depth;
  const T* peaks;  // [batch, parts], or null for the linear form
  int64_t parts;

  SE2_DEVICE T weight(int64_t, int orientations, int output, int source, int dy, int dx) const {
    const int sum = output + source, mid_angle = sum < orientations ? sum : sum - orientations;
    const auto [u, v] = project(forms[mid_angle], T(dx), T(dy));
    const T cost = forms[abs(output - source)].turn_cost + u * u + v * v;
    // The middle row is its own opposite, and is read twice.
    return cost <= depth ? fast_exp(-cost) * T(dy ? 1 : 0.5) : T(0);
  }

  SE2_DEVICE T peak(int64_t item) const {
    T peak = -Number<T>::huge;
    for (int64_t k = threadIdx.x % 32; peaks && k < parts; k += 32)
      peak = fmax(peak, peaks[item * parts + k]);
    return warp_max(peak);
  }

  // The largest input goes near the top of T's range, which leaves the most room below it. The
  // square of the half power gets there with no rounding of the exponent.
  static constexpr T kHalfRoom = T(sizeof(T) == 4 ? 0x1p50 : 0x1p498);

  SE2_DEVICE T enter(T x, T peak) const {
    if (!peaks) return x / 2;  // so that two of them cannot overflow
    const T root = fast_exp((x - peak) / 2) * kHalfRoom;
    return root * root;
  }

  SE2_DEVICE T leave(T sum, T peak) const {
    if (!peaks) return 2 * sum;
    if (sum < Number<T>::tiny / Number<T>::epsilon * 512) return -Number<T>::infinity;
    return 2 * log(sqrt(sum) * (1 / kHalfRoom)) + peak;
  }
};

constexpr int kPrepareThreads = 256, kCellsPerPeak = 8192;

template <class T>
struct PrepareJob {
  se2cuda_gibbs kernel;
  Form<T>* forms;
  const T* input;
  int64_t cells, parts;
  T* peaks;
};

// Block 0 writes the forms; each other block finds the largest value in a part of a field.
template <class T>
__global__ void __launch_bounds__(kPrepareThreads)
    prepare_gibbs(const PrepareJob<T> job, int64_t first_block) {
  const int64_t part = first_block + blockIdx.x - 1;
  if (part < 0) return write_forms(job.kernel, job.forms);
  auto& warp_peaks = shared_memory<T[kPrepareThreads / 32]>();
  const int64_t first = part % job.parts * kCellsPerPeak;
  const T* cells = job.input + part / job.parts * job.cells + first;
  const int count = int(smaller<int64_t>(job.cells - first, kCellsPerPeak));
  T peak = -Number<T>::infinity;
  for (int k = threadIdx.x; k < count; k += kPrepareThreads) peak = fmax(peak, cells[k]);
  peak = warp_max(peak);
  if (threadIdx.x % 32 == 0) warp_peaks[threadIdx.x / 32] = peak;
  __syncthreads();
  peak = warp_max(warp_peaks[threadIdx.x % (kPrepareThreads / 32)]);
  if (threadIdx.x == 0) job.peaks[part] = peak;
}

}  // namespace se2cuda::cuda
