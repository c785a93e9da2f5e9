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
  SE2_INLINE Square<W> product(int which, int k) const {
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

  enum { kInnerX, kInnerY, kOuterX, kOuterY, kAmplitude };
  alignas(64) W logs[5][kListed];
  each_gradient<W>(list, [&](int k, V g_x, V g_y, V score) SE2_LAMBDA {
    const V top = V::load_converted(list.columns[kTop] + k);
    const V inner_x = g_x + V::load_converted(list.columns[kSlopeX] + k);
    const V inner_y = g_y + V::load_converted(list.columns[kSlopeY] + k);
    const V outer_x = V(-t_x) - g_x, outer_y = V(-t_y) - g_y;
    const V middle = ((top - height) + score) + (abs(inner_x) + abs(inner_y)) * W(1.5);
    (middle + height).store(scores + k);
    (middle + (abs(outer_x) + abs(outer_y)) * W(1.5)).store(logs[kAmplitude] + k);
    inner_x.store(logs[kInnerX] + k), inner_y.store(logs[kInnerY] + k);
    outer_x.store(logs[kOuterX] + k), outer_y.store(logs[kOuterY] + k);
  });
  for (W* row : logs) V(0).store(row + count);

  Series<W> series;
  for (int k = 0; k < count; k += kLanes<W>) {
    const auto log_of = [&](int which) SE2_LAMBDA { return V::load(logs[which] + k); };
    if (__builtin_popcount(lanes_below(log_of(kAmplitude), V(most))) < kLanes<W>) return false;
    const auto powers =
        exp<T>(Pack<W, 5 * kLanes<W>>::template join<kLanes<W>>([&](int which) SE2_LAMBDA {
          return which == kAmplitude ? log_of(which) : V(0) - abs(log_of(which));
        }));
    const auto power = [&](int which)
                           SE2_LAMBDA { return powers.template split<kLanes<W>>(which); };
    SE2_UNROLL
    for (int which = 0; which < 4; ++which)
      series.set(which, k, log_of(which), power(which),
                 which == kOuterY ? power(kAmplitude) : V(1));
  }

  Tile<W> inner[kListed];
  for (int k = 0; k < count; ++k)
    (S::load(remainders[list.tile[k]].value) * series.product(kInnerX, k)).store(inner[k].value);
  const S sum =
      sum_coupled(list, inner, [&](int k) SE2_LAMBDA { return series.product(kOuterX, k); });
  log_sum = log(sum) + (lane_x<W>() * t_x + lane_y<W>() * t_y);
  return true;
}

}  // namespace se2cuda::cpu::SE2_ISA
