// A long, thin Gaussian as three passes along lines. With u = x + slope y and A = row,
//
//   Q(d) = A du^2 + column dy^2,
//   exp(-A (u - u')^2) = h sqrt(4 A / pi) sum over v in h Z of exp(-2 A ((u - v)^2 + (v - u')^2)),
//
// the second to a relative error of 2 exp(-pi^2 / (4 A h^2)) at every offset. So rows go onto a
// sheared lattice, its columns are smoothed, and rows come back. All weights are positive.
#pragma once

#include "common/half_angle.hpp"

namespace se2cuda {

struct Shear {
  double row, slope, column;

  Shear(se2cuda_gibbs kernel, int64_t mid_angle, bool transposed = false) {
    kernel.along = larger(kernel.along, 1e-50), kernel.across = larger(kernel.across, 1e-50);
    const Axes axes = mid_angle_axes(kernel, mid_angle);
    const double area = kernel.along * kernel.across;
    row = transposed ? axes.cost(0, 1) : axes.cost(1, 0);
    slope = (axes.ax * axes.ay + axes.bx * axes.by) / row, column = area / row * area;
  }
};

// Minus the log of the error that each alias may have.
template <class T>
double alias_accuracy(double depth) {
  return smaller(depth, sizeof(T) == 4 ? 15.95 : 36.05) + 1.8;
}

// Of a lattice between two Gaussians exp(-d^2), and the factor that makes its sum an integral.
inline double lattice_spacing(double accuracy) { return kPi / std::sqrt(2 * accuracy); }
inline double lattice_gain(double spacing) { return spacing * std::sqrt(2 / kPi); }

// The orientations that one reaches.
inline int64_t turns_within(const se2cuda_gibbs& kernel, double depth) {
  int64_t count = 0;
  for (int64_t k = 0; k < kernel.orientations; ++k) count += turn_cost(kernel, k) <= depth;
  return count;
}

// About what a stencil costs for each cell and pair of slices, in multiply-adds. Thin ellipses at
// different angles share few samples, so anisotropy makes each tap dearer.
inline double stencil_work(const se2cuda_grid& grid, const se2cuda_gibbs& kernel, double depth) {
  const double flattest = larger(smaller(kernel.along, kernel.across), 1e-100);
  const double sharpest = larger(larger(kernel.along, kernel.across), 1e-100);
  const double side = double(larger(grid.height, grid.width));
  const double length = smaller(2 * std::sqrt(depth) / flattest, 2.5 * side);
  const double breadth = smaller(2 * std::sqrt(depth) / sharpest, length);
  const double taps = smaller(kPi / 4 * length * breadth, 4.0 * double(grid.height * grid.width));
  return 0.42 * taps * (1 + 0.5 * std::sqrt(smaller(length / larger(breadth, 1.0), 16.0)));
}

}  // namespace se2cuda
