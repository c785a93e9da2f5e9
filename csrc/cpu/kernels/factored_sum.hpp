// Sums a list of tiles with two exponentials for each, which follow any shape of input and output.
// Each stage is a long loop over independent tiles, which hides latencies.
#pragma once

#include "cpu/kernels/coupling.hpp"
#include "cpu/kernels/running_sum.hpp"

namespace se2cuda::cpu::SE2_ISA {

// Adds the list to the sum, in the range of W and to the accuracy of T. scores gets about the
// largest term of each tile.
template <class W, class T>
__attribute__((noinline)) void add_factored(const TileList<T>& list, RunningSum<W>& sum,
                                            W* scores) {
  using S = Square<W>;
  using V = Vector<W>;
  const int count = list.count;
  alignas(64) W gradient_x[kListed], gradient_y[kListed], top[kListed];
  Tile<W> inner[kListed], outer[kListed];

  find_gradients(list, gradient_x, gradient_y, scores);

  for (int first = 0; first < count; first += kLanes<W>) {
    const V tops = S::highest_of_each([&](int lane) SE2_LAMBDA {
      const int k = first + lane;
      const S tilted = S::load_converted(list.values(k)) + lane_x<W>() * gradient_x[k] +
                       lane_y<W>() * gradient_y[k];
      tilted.store(inner[k].value);
      return tilted;
    });
    tops.store(top + first);
    (V::load(scores + first) + tops).store(scores + first);
  }

  S peak = sum.reference;
  for (int k = 0; k < count; ++k) {
    const S exponent = S(scores[k]) - lane_x<W>() * gradient_x[k] - lane_y<W>() * gradient_y[k];
    exponent.store(outer[k].value);
    peak = max(exponent, peak);
  }
  sum.raise_to(peak);

  for (int k = 0; k < count; ++k) {
    using Both = Pack<W, 32>;
    const Both powers = exp<T>(Both::template join<16>([&](int side) SE2_LAMBDA {
      return side ? S::load(outer[k].value) - peak : S::load(inner[k].value) - top[k];
    }));
    powers.template split<16>(0).store(inner[k].value);
    powers.template split<16>(1).store(outer[k].value);
  }

  sum.scaled +=
      sum_coupled(list, inner, [&](int64_t k) SE2_LAMBDA { return S::load(outer[k].value); });
}

}  // namespace se2cuda::cpu::SE2_ISA
