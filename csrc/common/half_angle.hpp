// Between orientations i and j, at the spatial offset d,
//
//   rho_b^2 / eps = (a . d)^2 + (b . d)^2 + (turn * wrap(theta_i - theta_j))^2,
//
// where a and b are the metric's axes turned to the mid angle pi (i + j) / N.
#pragma once

#include <cmath>

#include "common/integers.hpp"
#include "se2cuda.h"

namespace se2cuda {

constexpr double kPi = 3.14159265358979323846;

struct Axes {
  double ax, ay, bx, by;

  SE2_ANYWHERE double cost(double dx, double dy) const {
    const double u = ax * dx + ay * dy, v = bx * dx + by * dy;
    return u * u + v * v;
  }
};

// Caps the weights where one step already costs more than T holds, so that no 0 * inf arises.
template <class T>
se2cuda_gibbs representable(se2cuda_gibbs kernel) {
  const double cap = sizeof(T) == 4 ? 1e28 : 1e200;
  return {smaller(kernel.along, cap), smaller(kernel.across, cap), smaller(kernel.turn, cap),
          kernel.orientations};
}

SE2_ANYWHERE inline double sin_pi(double x) {
#ifdef __CUDA_ARCH__
  return sinpi(x);  // unlike sin, it needs no local memory
#else
  return std::sin(kPi * x);
#endif
}

SE2_ANYWHERE inline Axes mid_angle_axes(const se2cuda_gibbs& kernel, int64_t mid_angle) {
  // Both come from one sine on [0, pi / 2], so mirrors and quarter turns permute them exactly.
  const int64_t n = kernel.orientations, m = mid_angle % n, folded = smaller(m, n - m);
  const double sin = sin_pi(double(2 * folded) / double(2 * n));
  const double cos = sin_pi(double(n - 2 * folded) / double(2 * n)) * (m > folded ? -1 : 1);
  return {kernel.along * cos, kernel.along * sin, -kernel.across * sin, kernel.across * cos};
}

SE2_ANYWHERE inline double turn_cost(const se2cuda_gibbs& kernel, int64_t steps) {
  const int64_t n = kernel.orientations, forward = wrap(steps, n);
  const double length = kernel.turn * (2 * kPi * double(smaller(forward, n - forward)) / double(n));
  return length * length;
}

struct Radius {
  int64_t x, y;
};

// The box that holds every offset on the grid with a cost of at most depth.
inline Radius gibbs_radius(const se2cuda_grid& grid, const se2cuda_gibbs& kernel, double depth) {
  const double a = 1 / larger(kernel.along, 1e-100), b = 1 / larger(kernel.across, 1e-100);
  const double scale = std::sqrt(depth) * (1 + 1e-12);
  const double x = kernel.orientations == 1 ? a : larger(a, b);
  const double y = kernel.orientations == 1 ? b : larger(a, b);
  return {int64_t(smaller(scale * x, double(grid.width - 1))),
          int64_t(smaller(scale * y, double(grid.height - 1)))};
}

inline Radius bank_radius(const se2cuda_grid& grid, const se2cuda_bank& bank) {
  return {smaller(bank.width / 2, grid.width - 1), smaller(bank.height / 2, grid.height - 1)};
}

}  // namespace se2cuda
