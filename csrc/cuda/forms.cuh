// The whole Gibbs kernel as N quadratic forms and N turning costs, and the weights of its stencil.
// They are made on the device, so that no call has to copy from the host, and may be kept.
#pragma once

#include "common/quadratic.hpp"
#include "cuda/device.cuh"

namespace se2cuda::cuda {

template <class T>
struct alignas(16) Form : Quadratic<T> {
  T turn_cost, turn_weight;  // of a turn by this form's index
  // exp(-Q(d)) at 7 dy + dx, for the half of the offsets within a tile where that is not negative.
  alignas(16) T coupling[28];
};

template <class T>
struct Tables {
  Form<T>* forms;
  T* weights;  // exp(-Q) for each form, [N, columns, rows], from the middle column on
  int rows, columns;
};

constexpr int kTableThreads = 128;

template <class T>
struct TablesJob {
  se2cuda_gibbs kernel;
  Tables<T> tables;
  int blocks_per_form;
};

// The first warp of a form's first block writes the form, and all later threads a weight each.
template <class T>
__global__ void __launch_bounds__(kTableThreads)
    fill_tables(const TablesJob<T> job, int64_t first_block) {
  int64_t m = first_block + blockIdx.x;
  const int64_t entry = int64_t(take_digit(m, job.blocks_per_form)) * kTableThreads + threadIdx.x;
  const auto [forms, weights, rows, columns] = job.tables;
  const Axes axes = mid_angle_axes(job.kernel, m);
  if (entry < 28) {
    const int dy = int(entry + 3) / 7;
    forms[m].coupling[entry] = T(exp(-axes.cost(int(entry) - 7 * dy, dy)));
  } else if (entry == 28) {
    const double cost = turn_cost(job.kernel, m);
    set_quadratic(forms[m], axes);
    forms[m].turn_cost = T(cost), forms[m].turn_weight = T(exp(-cost));
  } else if (int64_t dx = entry - 32; dx >= 0 && dx < int64_t(rows) * columns) {
    const int dy = take_digit(dx, rows) - rows / 2;
    weights[m * rows * columns + entry - 32] = T(exp(-axes.cost(double(dx), dy)));
  }
}

template <class T>
struct Projection {
  T along, across;
};

template <class T>
SE2_DEVICE Projection<T> project(const Form<T>& form, T x, T y) {
  const Quad<T> heads = quad_at(form.axes_head), tails = quad_at(form.axes_tail);
  const T *head = heads.at, *tail = tails.at;
  return {(head[0] * x + head[1] * y) + (tail[0] * x + tail[1] * y),
          (head[2] * x + head[3] * y) + (tail[2] * x + tail[3] * y)};
}

}  // namespace se2cuda::cuda
