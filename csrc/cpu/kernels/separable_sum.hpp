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

// The slopes of the four series, and the log of the amplitude, for a vector of pairs.
template <class W>
struct SeparableTerms {
  using V = Vector<W>;
  enum { kInnerX, kInnerY, kOuterX, kOuterY, kAmplitude };

  V logs[5];
  V middle;  // about the log of the largest term

  SeparableTerms() = default;
  SE2_INLINE SeparableTerms(V g_x, V g_y, V bracket, V s_x, V s_y, V t_x, V t_y)
      : logs{g_x + s_x, g_y + s_y, V(0) - t_x - g_x, V(0) - t_y - g_y, W(0)},
        middle(bracket + (abs(logs[kInnerX]) + abs(logs[kInnerY])) * W(1.5)) {
    logs[kAmplitude] = middle + (abs(logs[kOuterX]) + abs(logs[kOuterY])) * W(1.5);
  }

  // Returns a bit for each pair whose log-amplitude is not under `most`.
  SE2_INLINE unsigned too_large(W most) const {
    return lanes_below(logs[kAmplitude], V(most)) ^ ~(~0u << kLanes<W>);
  }
};

// For each pair of a list, four series of four terms.
template <class W>
class Series {
  using V = Vector<W>;
  using Terms = SeparableTerms<W>;

 public:
  // Those of a vector of pairs, to the accuracy of T.
  template <class T>
  SE2_INLINE void set(int first, const Terms& terms) {
    const auto powers =
        exp<T>(Pack<W, 5 * kLanes<W>>::template join<kLanes<W>>([&](int which) SE2_LAMBDA {
          return which == Terms::kAmplitude ? terms.logs[which] : V(0) - abs(terms.logs[which]);
        }));
    const auto power = [&](int which)
                           SE2_LAMBDA { return powers.template split<kLanes<W>>(which); };
    SE2_UNROLL
    for (int which = 0; which < 4; ++which) {
      set_one(which, first, terms.logs[which], power(which),
              which == Terms::kOuterY ? power(Terms::kAmplitude) : V(1));
    }
  }

  SE2_INLINE Square<W> inner(int64_t k) const { return product(Terms::kInnerX, k); }
  SE2_INLINE Square<W> outer(int64_t k) const { return product(Terms::kOuterX, k); }

 private:
  // Proportional to exp(slope j) for j from 0 to 3; ratio is exp(-|slope|).
  SE2_INLINE void set_one(int which, int first, V slope, V ratio, V largest) {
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

  Series<W> series;
  for (int k = 0; k < count; k += kLanes<W>) {
    const auto column = [&](Column which)
                            SE2_LAMBDA { return V::load_converted(list.columns[which] + k); };
    const SeparableTerms<W> terms(V::load(gradient_x + k), V::load(gradient_y + k),
                                  (column(kTop) - height) + V::load(scores + k), column(kSlopeX),
                                  column(kSlopeY), t_x, t_y);
    (terms.middle + height).store(scores + k);
    if (terms.too_large(most)) return false;
    SE2_UNROLL
    for (int lane = 0; lane < kLanes<W>; ++lane)
      __builtin_prefetch(remainders + list.tile[k + lane]);
    series.template set<T>(k, terms);
  }

  Tile<W> inner[kListed];
  for (int k = 0; k < count; ++k)
    (S::load(remainders[list.tile[k]].value) * series.inner(k)).store(inner[k].value);
  const S sum = sum_coupled(list, inner, [&](int64_t k) SE2_LAMBDA { return series.outer(k); });
  log_sum = log(sum) + (lane_x<W>() * t_x + lane_y<W>() * t_y);
  return true;
}

}  // namespace se2cuda::cpu::SE2_ISA
