// How far the terms from a node of the input can rise above the sum of an output tile.
//
// The node lies under c + s . q and the sum above l + t . p. Q is convex, so for any z, with g its
// gradient there, -Q(w) <= Q(z) - g . w. At w = D + p - q that gives
//
//   term - sum <= c - l - cost + Q(z) - g . D + max (s + g) . q + max -(t + g) . p.
//
// z is taken where the terms would peak if both planes had their mean slope; then it is tight.
//
// The node's terms fall off from that bound as a geometric series along each axis. The log of such
// a series is convex in its slope, so it lies under a chord, which gives a bound on their sum.
#pragma once

#include "cuda/tree.cuh"

namespace se2cuda::cuda {

// A plane under the 16 values that each half of the warp holds.
template <class T>
SE2_DEVICE Plane<T> fit_floor(T value, T steepest) {
  const T column = column_of<T>(threadIdx.x), row = row_of<T>(threadIdx.x);
  value = fmax(value, -Number<T>::huge);
  const T relative = fmax(value - warp_max<16>(value), -8 * steepest);
  const T slope_x = clamp(warp_sum<16>(relative * column) * T(0.05), -steepest, steepest);
  const T slope_y = clamp(warp_sum<16>(relative * row) * T(0.05), -steepest, steepest);
  const T margin = 16 * Number<T>::epsilon * (fabs(slope_x) + fabs(slope_y));
  return {-warp_max<16>(slope_x * column + slope_y * row - value) - margin, slope_x, slope_y, 0};
}

// The bound on the sum of a node of this level, at D = (x, y). NaN if costs overflow.
template <class T>
SE2_DEVICE T excess(Plane<T> node, Plane<T> floor, const Form<T>& form, T cost, T x, T y,
                    int level) {
  const T side = T(4 << 2 * level), log_side = T(2 * kLn2) * T(level + 1);
  const T half = (side - 1) / 2, reach = half + T(1.5), pull = T(1.5) / reach;
  const T mean_x = node.slope_x + pull * (floor.slope_x - node.slope_x);
  const T mean_y = node.slope_y + pull * (floor.slope_y - node.slope_y);
  // In two dimensions, three clamped steps minimise a quadratic over a box exactly.
  T z_x = clamp(mean_x * form.x_by_slope_x + mean_y * form.x_by_slope_y, x - reach, x + reach);
  const T z_y = clamp(mean_y * form.y_by_slope + z_x * form.y_by_x, y - reach, y + reach);
  z_x = clamp(mean_x * form.x_by_slope + z_y * form.x_by_y, x - reach, x + reach);

  const auto [ax, ay, bx, by] = quad_at(form.axes).at;
  const T u = z_x * ax + z_y * ay, v = z_x * bx + z_y * by;
  const T g_x = 2 * (u * ax + v * bx), g_y = 2 * (u * ay + v * by);
  const T fall_x = fabs(g_x + node.slope_x), fall_y = fabs(g_y + node.slope_y);
  // At a slope of 1 the series is under -log(1 - 1 / e) = 0.459.
  const T series = 2 * log_side - (log_side - T(0.459)) * (fmin(fall_x, T(1)) + fmin(fall_y, T(1)));
  return node.top - floor.top - cost + g_x * (z_x / 2 - x) + g_y * (z_y / 2 - y) +
         half * (fall_x + fall_y) + series +
         T(1.5) * (fabs(g_x + floor.slope_x) + fabs(g_y + floor.slope_y));
}

}  // namespace se2cuda::cuda
