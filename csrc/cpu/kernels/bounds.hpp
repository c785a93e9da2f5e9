// How far the terms from a node of the input can rise above the sum of an output tile.
//
// The node lies under c + s . q and the sum above l + t . p. Q is convex, so for any z, with
// g its gradient there, -Q(w) <= Q(z) - g . w. At w = D + p - q that gives
//
//   term - sum <= c - l - cost + Q(z) - g . D + max (s + g) . q + max -(t + g) . p.
//
// z is taken where the terms would peak if both planes had their mean slope; then it is tight.
#pragma once

#include "cpu/kernels/tree.hpp"

namespace se2cuda::cpu::SE2_ISA {

template <class T>
struct Floor {
  Square<T> height, slope_x, slope_y;  // the same in each lane

  Floor() : height(-Number<T>::huge), slope_x(0), slope_y(0) {}

  // A plane under the values of a tile.
  SE2_INLINE Floor(Square<T> values, T steepest) {
    using S = Square<T>;
    values = max(values, S(-Number<T>::huge));
    const S relative = max(values - values.first(), S(-8 * steepest));
    slope_x = clamp((relative * lane_x<T>()).sum() * T(0.05), S(-steepest), S(steepest));
    slope_y = clamp((relative * lane_y<T>()).sum() * T(0.05), S(-steepest), S(steepest));
    const S margin = (abs(slope_x) + abs(slope_y)) * (16 * Number<T>::epsilon);
    height = (values - lane_x<T>() * slope_x - lane_y<T>() * slope_y).lowest() - margin;
  }
};

// The bound for each node of the block (x, y) on a level. It is NaN if costs overflow.
template <class T>
class Excess {
  using S = Square<T>;

 public:
  SE2_INLINE Excess(int level, int64_t tile_x, int64_t tile_y, const Floor<T>& floor)
      : floor_(floor), side_(T(node_side(level))), half_((side_ - 1) / 2), reach_(half_ + T(1.5)) {
    const T share = half_ / reach_;
    share_ = share;
    pull_x_ = floor.slope_x * (1 - share);
    pull_y_ = floor.slope_y * (1 - share);
    from_x_ = S(T(4 * tile_x + 2) - 2 * side_) - lane_x<T>() * side_;
    from_y_ = S(T(4 * tile_y + 2) - 2 * side_) - lane_y<T>() * side_;
  }

  SE2_INLINE S operator()(const Block<T>& block, int32_t x, int32_t y, const Form<T>& form,
                          T cost) const {
    const S offset_x = from_x_ - 4 * side_ * T(x), offset_y = from_y_ - 4 * side_ * T(y);
    const S slope_x = S::load(block.slope_x), slope_y = S::load(block.slope_y);
    const S mean_x = slope_x * share_ + pull_x_, mean_y = slope_y * share_ + pull_y_;

    // In two dimensions, three clamped steps minimise a quadratic over a box exactly.
    const S left = offset_x - reach_, right = offset_x + reach_;
    S z_x = clamp(mean_x * form.x_by_slope_x + mean_y * form.x_by_slope_y, left, right);
    const S z_y =
        clamp(mean_y * form.y_by_slope + z_x * form.y_by_x, offset_y - reach_, offset_y + reach_);
    z_x = clamp(mean_x * form.x_by_slope + z_y * form.x_by_y, left, right);

    const S u = z_x * form.axes[0] + z_y * form.axes[1],
            v = z_x * form.axes[2] + z_y * form.axes[3];
    const S half_g_x = u * form.axes[0] + v * form.axes[2];
    const S half_g_y = u * form.axes[1] + v * form.axes[3];
    const S tangent = half_g_x * (z_x - offset_x * 2) + half_g_y * (z_y - offset_y * 2);
    const S inner = abs(half_g_x * 2 + slope_x) + abs(half_g_y * 2 + slope_y);
    const S outer = abs(half_g_x * 2 + floor_.slope_x) + abs(half_g_y * 2 + floor_.slope_y);
    return (S::load(block.top) - floor_.height - cost) + inner * half_ + outer * T(1.5) + tangent;
  }

 private:
  const Floor<T> floor_;
  const T side_, half_, reach_;
  S share_, pull_x_, pull_y_, from_x_, from_y_;
};

}  // namespace se2cuda::cpu::SE2_ISA
