// Sums a list of tiles with no exponential for each cell. An input tile is a plane c + s . q plus a
// remainder, whose exponential was taken with the tree, and the output is measured from a plane
// l + t . p under it. What is left of the two brackets is
//
//   (s + g) . q - (t + g) . p + [c - l - Q(D) - cost],
//
// so four geometric series and an amplitude, which are made for a vector of tiles at a time.
#pragma once

#include "cpu/kernels/bounds.hpp"
#include "cpu/kernels/coupling.hpp"

namespace se2cuda::cpu::SE2_ISA {

// For each tile of a list, four series of four terms.
template <class W>
class Series {
  using V = Vector<W>;

 public:
  // Proportional to exp(slope j) for j from 0 to 3; ratio is exp(-|slope|).
  SE2_INLINE void set(int which, int first, V slope, V ratio, V largest) {
    const V second = largest * ratio, third = second * ratio, least = third * ratio, zero = W(0);
    V terms[] = {if_below(slope, zero, largest, least), if_below(slope, zero, second, third),
                 if_below(slope, zero, third, second), if_below(slope, zero, least, largest)};
    V::store_by_lane(terms, values_[which] + 4 * first);
  }

  // Series `which` along the rows of a square, times the next one down its columns.
  SE2_INLINE Square<W> product(int which, int64_t k) const {
    static constexpr Places kPlaces;
    return Square<W>::repeat_quad(values_[which] + kPlaces.of[k]) *
           Square<W>::spread_quad(values_[which + 1] + kPlaces.of[k]);
  }

 private:
  struct Places {
    uint16_t of[kListed] = {};
    constexpr Places() {
      for (int k = 0; k < kListed; ++k) of[k] = V::place_of_lane(k);
    }
  };

  alignas(64) W values_[4][4 * kListed];
};

// Gives the log of the sum, less the floor's height, in the range of W and to the accuracy of T.
// Returns false if the log of an amplitude reaches `most`.
template <class W, class T>
__attribute__((noinline)) bool sum_separable(const TileList<T>& list, const Tile<W>* remainders,
                                             const Floor<T>& floor, W most, Square<W>& log_sum,
                                             W* scores) {
  using S = Square<W>;
  using V = Vector<W>;
  const W height = floor.height.first(), t_x = floor.slope_x.first(), t_y = floor.slope_y.first();
  const int count = list.count;

  alignas(64) W gradient_x[kListed], gradient_y[kListed];
  find_gradients(list, gradient_x, gradient_y, scores);

  enum { kInnerX, kInnerY, kOuterX, kOuterY, kAmplitude };
  Series<W> series;
  for (int k = 0; k < count; k += kLanes<W>) {
    const auto column = [&](Column which)
                            SE2_LAMBDA { return V::load_converted(list.columns[which] + k); };
    const V g_x = V::load(gradient_x + k), g_y = V::load(gradient_y + k);
    V logs[] = {g_x + column(kSlopeX), g_y + column(kSlopeY), V(-t_x) - g_x, V(-t_y) - g_y, W(0)};
    const V middle = ((column(kTop) - height) + V::load(scores + k)) +
                     (abs(logs[kInnerX]) + abs(logs[kInnerY])) * W(1.5);
    (middle + height).store(scores + k);
    logs[kAmplitude] = middle + (abs(logs[kOuterX]) + abs(logs[kOuterY])) * W(1.5);
    if (__builtin_popcount(lanes_below(logs[kAmplitude], V(most))) < kLanes<W>) return false;
    SE2_UNROLL
    for (int lane = 0; lane < kLanes<W>; ++lane)
      __builtin_prefetch(remainders + list.tile[k + lane]);
    const auto powers =
        exp<T>(Pack<W, 5 * kLanes<W>>::template join<kLanes<W>>([&](int which) SE2_LAMBDA {
          return which == kAmplitude ? logs[which] : V(0) - abs(logs[which]);
        }));
    const auto power = [&](int which)
                           SE2_LAMBDA { return powers.template split<kLanes<W>>(which); };
    SE2_UNROLL
    for (int which = 0; which < 4; ++which)
      series.set(which, k, logs[which], power(which), which == kOuterY ? power(kAmplitude) : V(1));
  }

  Tile<W> inner[kListed];
  for (int k = 0; k < count; ++k)
    (S::load(remainders[list.tile[k]].value) * series.product(kInnerX, k)).store(inner[k].value);
  const S sum =
      sum_coupled(list, inner, [&](int64_t k) SE2_LAMBDA { return series.product(kOuterX, k); });
  log_sum = log(sum) + (lane_x<W>() * t_x + lane_y<W>() * t_y);
  return true;
}

}  // namespace se2cuda::cpu::SE2_ISA
