// One mid angle's quadratic form Q(d) = (a . d)^2 + (b . d)^2, as the kernels use it.
#pragma once

#include <cstring>

#include "common/half_angle.hpp"

namespace se2cuda {

template <class T>
struct Quadratic {
  // ax, ay, bx, by; also split in two so that long offsets do not cancel.
  T axes[4], axes_head[4], axes_tail[4];
  // For finding where slope . z + Q(z) is least: the best x, the best y given x, and x given y.
  T x_by_slope_x, x_by_slope_y, y_by_slope, y_by_x, x_by_slope, x_by_y;
};

// These coefficients only make a bound tight, not true, so any finite value will do.
template <class T>
SE2_ANYWHERE T tamed(double x) {
  const double most = sizeof(T) == 4 ? 1e28 : 1e290;
  return x == x ? T(smaller(larger(x, -most), most)) : T(0);
}

template <class T>
SE2_ANYWHERE void set_quadratic(Quadratic<T>& form, const Axes& axes) {
  const auto set_axis = [&form](int k, double value) {
    // A head of half the digits multiplies any likely offset exactly.
    uint64_t bits;
    double head;
    memcpy(&bits, &value, sizeof bits);
    bits &= ~uint64_t(0) << (sizeof(T) == 4 ? 41 : 27);
    memcpy(&head, &bits, sizeof head);
    form.axes[k] = T(value), form.axes_head[k] = T(head), form.axes_tail[k] = T(value - head);
  };
  set_axis(0, axes.ax), set_axis(1, axes.ay), set_axis(2, axes.bx), set_axis(3, axes.by);

  const double xx = axes.cost(1, 0), yy = axes.cost(0, 1);
  const double xy = axes.ax * axes.ay + axes.bx * axes.by;
  const double area = axes.ax * axes.by - axes.ay * axes.bx, determinant = area * area;
  form.x_by_slope_x = tamed<T>(-yy / (2 * determinant));
  form.x_by_slope_y = tamed<T>(xy / (2 * determinant));
  form.y_by_slope = tamed<T>(-0.5 / yy);
  form.y_by_x = tamed<T>(-xy / yy);
  form.x_by_slope = tamed<T>(-0.5 / xx);
  form.x_by_y = tamed<T>(-xy / xx);
}

// The largest Q between two cells of a tile of 4 x 4.
inline double cost_across_tile(const se2cuda_gibbs& kernel) {
  double dearest = 0;
  for (int64_t m = 0; m < kernel.orientations; ++m) {
    const Axes axes = mid_angle_axes(kernel, m);
    dearest = larger(dearest, larger(axes.cost(3, 3), axes.cost(3, -3)));
  }
  return dearest;
}

// Whether exp(-Q) across a tile, times a term that still matters, is a normal number.
template <class T>
bool factors_over_tiles(const se2cuda_gibbs& kernel) {
  return cost_across_tile(kernel) <= (sizeof(T) == 4 ? 58 : 600);
}

// Q is nowhere steeper than this on the grid, so no bounding plane gains from being so.
template <class T>
T steepest_slope(const se2cuda_grid& grid, const se2cuda_gibbs& kernel) {
  const double sharpest = larger(kernel.along, kernel.across);
  return tamed<T>(2 * sharpest * sharpest * double(grid.height + grid.width + 8));
}

// Q(d) is at least this times |d|^2.
template <class T>
T flattest_curvature(const se2cuda_gibbs& kernel) {
  const double flattest = smaller(kernel.along, kernel.across);
  return tamed<T>(flattest * flattest);
}

// Whether all outside the 4 x 4 nodes of this level around a tile costs more than `rise`.
template <class T>
SE2_ANYWHERE static bool holds_all(int level, T flattest, T rise) {
  const T reach = T(6 << 2 * level) - 1;
  return rise < T(0.99) * flattest * reach * reach;
}

// Of a first search. The nodes under it seldom add up to 64 roundings, though they grow in number
// with the orientations.
template <class T>
static T usual_cut(int64_t orientations) {
  const double crowding = larger(double(orientations) / 16, 1.0);
  return T(__builtin_log((sizeof(T) == 4 ? 0x1p-23 : 0x1p-52) / crowding) + 1);
}

// The k-th nearest turn: 0, 1, -1, 2, ...
template <class Int>
SE2_ANYWHERE constexpr Int nearest_turn(Int k) {
  return k % 2 ? (k + 1) / 2 : -k / 2;
}

}  // namespace se2cuda
