// The whole Gibbs kernel as N quadratic forms and N turning costs, made on the device so that no
// call has to copy from the host.
#pragma once

#include "common/quadratic.hpp"
#include "cuda/device.cuh"

namespace se2cuda::cuda {

template <class T>
struct alignas(16) Form : Quadratic<T> {
  T turn_cost;  // of a turn by this form's index
  // exp(-Q(d)) at 7 dy + dx, for the half of the offsets within a tile where that is not negative.
  alignas(16) T coupling[28];
};

template <class T>
SE2_DEVICE void write_forms(const se2cuda_gibbs& kernel, Form<T>* forms) {
  for (int64_t k = threadIdx.x; k < 32 * kernel.orientations; k += blockDim.x) {
    const int m = int(k / 32), entry = int(k % 32), dy = (entry + 3) / 7;
    const Axes axes = mid_angle_axes(kernel, m);
    if (entry < 28) forms[m].coupling[entry] = T(exp(-axes.cost(entry - 7 * dy, dy)));
    if (entry == 28) {
      set_quadratic(forms[m], axes);
      forms[m].turn_cost = T(turn_cost(kernel, m));
    }
  }
}

template <class T>
struct Projection {
  T along, across;
};

template <class T>
SE2_DEVICE Projection<T> project(const Quadratic<T>& form, T x, T y) {
  const T *head = form.axes_head, *tail = form.axes_tail;
  return {(head[0] * x + head[1] * y) + (tail[0] * x + tail[1] * y),
          (head[2] * x + head[3] * y) + (tail[2] * x + tail[3] * y)};
}

}  // namespace se2cuda::cuda
