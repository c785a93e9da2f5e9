// How far the terms from a node of the input can rise above the sum of an output tile.
//
// The node lies under c + s . q and the sum above l + t . p. Q is convex, so for any z, with
// g its gradient there, -Q(w) <= Q(z) - g . w. At w = D + p - q that gives
//
//   term - sum <= c - l - cost + Q(z) - g . D + max (s + g) . q + max -(t + g) . p.
//
// z is taken where the terms would peak if both planes had their mean slope; then it is tight.
//
// The node's terms fall off from that bound as a geometric series along each axis. The log of such
// a series is convex in its slope, so it lies under a chord, which gives a bound on their sum.
#pragma once

#include "cpu/kernels/running_sum.hpp"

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
    slope_x = slope_along(lane_x<T>(), relative, steepest);
    slope_y = slope_along(lane_y<T>(), relative, steepest);
    const S margin = (abs(slope_x) + abs(slope_y)) * (16 * Number<T>::epsilon);
    height = (values - lane_x<T>() * slope_x - lane_y<T>() * slope_y).lowest() - margin;
  }

  SE2_INLINE Square<T> values() const {
    return height + lane_x<T>() * slope_x + lane_y<T>() * slope_y;
  }
};

// A bound on all that a search has left out.
template <class T>
struct Skipped {
  Square<T> shares = T(0);  // of the present floor; the lanes add up
  RunningSum<T> settled;    // under earlier floors, for each cell
  bool has_settled = false;

  SE2_INLINE void settle(const Floor<T>& floor) {
    settled.add(floor.values(), log(shares.sum()));
    shares = T(0), has_settled = true;
  }

  // The sum can lie far above its floor, which often saves a second search.
  template <class Sum>
  SE2_INLINE bool at_most(T share, const Floor<T>& floor, Sum log_sum) {
    if (!has_settled && shares.sum().first() <= share) return true;
    settle(floor);
    const Square<T> log_share = (settled.reference - log_sum()) + log(settled.scaled);
    return !lanes_below(Square<T>(T(__builtin_log(share))), log_share);
  }
};

// The bound for each node of a few blocks on one level. It is NaN if costs overflow. One block's
// bound is a long chain of latencies, so several are interleaved.
template <class T, int count>
class Excess {
  using S = Square<T>;
  using Wide = Pack<T, 16 * count>;

 public:
  // (x, y): the centre of the output tile.
  SE2_INLINE Excess(int level, T x, T y, const Floor<T>& floor)
      : half_(T(node_side(level) - 1) / 2),
        reach_(half_ + T(1.5)),
        share_(half_ / reach_),
        knee_(level ? 1 : 2),
        chord_((T(2 * (level + 1) * kLn2) - series_at_knee(level)) / knee_),
        height_(floor.height.first() - T(4 * (level + 1) * kLn2)),
        slope_x_(floor.slope_x.first()),
        slope_y_(floor.slope_y.first()),
        from_x_(S(x) - lane_x<T>() * T(node_side(level))),
        from_y_(S(y) - lane_y<T>() * T(node_side(level))) {}

  SE2_INLINE Wide operator()(const Link<T>* const* links, const Block<T>* const* blocks) const {
#define SE2_EACH(value) Wide::template join<16>([&](int k) SE2_LAMBDA { return (value); })
#define SE2_FORM(member) SE2_EACH(links[k]->form->member)
#define SE2_NODE(member) SE2_EACH(S::load(blocks[k]->member))
    const Wide offset_x = SE2_EACH(from_x_ - blocks[k]->x),
               offset_y = SE2_EACH(from_y_ - blocks[k]->y);
    const Wide mean_x = SE2_NODE(slope_x) * share_ + slope_x_ * (1 - share_);
    const Wide mean_y = SE2_NODE(slope_y) * share_ + slope_y_ * (1 - share_);

    // In two dimensions, three clamped steps minimise a quadratic over a box exactly. e is z - D.
    const Wide first_e_x = within(
        mean_x * SE2_FORM(x_by_slope_x) + (mean_y * SE2_FORM(x_by_slope_y) - offset_x), reach_);
    const Wide e_y = within(
        (first_e_x + offset_x) * SE2_FORM(y_by_x) + (mean_y * SE2_FORM(y_by_slope) - offset_y),
        reach_);
    const Wide z_y = e_y + offset_y, leaning = offset_x + z_y * SE2_FORM(lean);
    const Wide e_x = within(mean_x * SE2_FORM(x_by_slope) - leaning, reach_);

    const Wide half_g_x = (leaning + e_x) * SE2_FORM(row_curvature);
    const Wide half_g_y = half_g_x * SE2_FORM(lean) + z_y * SE2_FORM(column_curvature);
    const Wide rise = SE2_NODE(top) - height_ - SE2_EACH(links[k]->cost);
    const Wide tangent = rise + half_g_x * (e_x - offset_x) + half_g_y * (e_y - offset_y);
    const Wide half_fall_x = abs(SE2_NODE(slope_x) * T(0.5) + half_g_x);
    const Wide half_fall_y = abs(SE2_NODE(slope_y) * T(0.5) + half_g_y);
    const Wide half_thinning =
        min(half_fall_x, Wide(knee_ / 2)) + min(half_fall_y, Wide(knee_ / 2));
    const Wide half_outer = abs(half_g_x + slope_x_ / 2) + abs(half_g_y + slope_y_ / 2);
    return tangent + (half_fall_x + half_fall_y) * (2 * half_) + half_outer * 3 -
           half_thinning * (2 * chord_);
#undef SE2_NODE
#undef SE2_FORM
#undef SE2_EACH
  }

 private:
  // -log(1 - exp(-knee)), rounded up.
  static constexpr T series_at_knee(int level) { return T(level ? 0.459 : 0.146); }

  const T half_, reach_, share_, knee_, chord_, height_, slope_x_, slope_y_;
  const S from_x_, from_y_;
};

}  // namespace se2cuda::cpu::SE2_ISA
