// `Restriction` and `Prolongation`, as links of a chain. A thread gathers cells of the output.
#pragma once

#include "common/transfers.hpp"
#include "cuda/link.cuh"

namespace se2cuda::cuda {

template <class T>
SE2_DEVICE T restricted(const TransferShape& shape, const T* fine, int y, int x) {
  const auto [height, width] = shape.input;
  const int rows = cells_joined(height, shape.output.height, shape.pools),
            top = first_gathered(y, rows);
  const int cells = cells_joined(width, shape.output.width, shape.pools),
            left = first_gathered(x, cells);
  // A cell off the grid is read at the border, so that no load waits for a branch.
  T shares[4], total = 0;
  int columns[4];
#pragma unroll
  for (int k = 0; k < 4; ++k) {
    shares[k] = gathered_share<T>(left + k, k, width, cells);
    columns[k] = smaller(larger(left + k, 0), width - 1);
  }
#pragma unroll
  for (int down = 0; down < 4; ++down) {
    const T share = gathered_share<T>(top + down, down, height, rows);
    const T* row = fine + int64_t(smaller(larger(top + down, 0), height - 1)) * width;
    T sum = 0;
#pragma unroll
    for (int k = 0; k < 4; ++k) {
      const T value = row[columns[k]];
      sum += shares[k] * (shares[k] ? value : T(0));
    }
    total += share * (share ? sum : T(0));
  }
  return total;
}

template <class T>
SE2_DEVICE T blend(T own, T other, T pull, bool is_odd) {
  const T change = (other - own) * pull;
  const T if_even = own + (fabs(change) < Number<T>::infinity ? change : T(0));
  const T if_odd = (own + other) * pull;
  return is_odd ? if_odd : if_even;
}

template <class T>
SE2_DEVICE T prolonged(const TransferShape& shape, const T* coarse, int y, int x) {
  const int height = shape.output.height, width = shape.output.width;
  const auto down = between<T>(y, height, shape.input.height, shape.extrapolates);
  const auto across = between<T>(x, width, shape.input.width, shape.extrapolates);
  const auto widened = [&](int number) {
    const T* row = coarse + int64_t(number) * shape.input.width;
    return blend(row[across.own], row[across.other], across.pull, width & 1);
  };
  return blend(widened(down.own), widened(down.other), down.pull, height & 1);
}

template <class T>
SE2_DEVICE void run_transfer(const Link<T>& link, Share share) {
  if (int(threadIdx.x) >= link.outer.lanes * link.inner.lanes) return;
  const TransferShape& shape = link.transfer;
  const auto [height, width] = shape.output;
  const int64_t first = int64_t(share.inner_part) * link.inner.span;
  const int64_t area = int64_t(shape.input.height) * shape.input.width;
  // A thread's first cell, and the step to its next, each as a slice, a row and a column.
  int64_t first_slice = first + link.inner.lane(), slices_on = link.inner.lanes;
  const int first_x = take_digit(first_slice, width), first_y = take_digit(first_slice, height);
  const int x_on = take_digit(slices_on, width), y_on = take_digit(slices_on, height);

#pragma unroll 1
  for (int k = link.outer.lane(); k < link.outer.count(share.outer_part); k += link.outer.lanes) {
    const int64_t member = int64_t(share.outer_part) * link.outer.span + k;
    const T* input = link.inputs[0].at(share.problem, member) + first_slice * area;
    T* output = link.output.at(share.problem, member) + first;
    int x = first_x, y = first_y;
#pragma unroll 1
    for (int cell = link.inner.lane(), end = link.inner.count(share.inner_part); cell < end;
         cell += link.inner.lanes) {
      if (link.action == Action::kRestrict) {
        output[cell] = restricted(shape, input, y, x);
      } else {
        const T held = output[cell], value = prolonged(shape, input, y, x);
        output[cell] = shape.adds ? held + value : value;
      }
      x += x_on, y += y_on, input += slices_on * area;
      if (x >= width) x -= width, ++y;
      if (y >= height) y -= height, input += area;
    }
  }
}

}  // namespace se2cuda::cuda
