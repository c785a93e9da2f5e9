// Chooses and launches the sheared passes.
#pragma once

#include "common/shear.hpp"
#include "cuda/launcher.cuh"
#include "cuda/sheared.cuh"

namespace se2cuda::cuda {

// The lattice of one form, in widths of the row passes' Gaussian. It starts at `first`.
struct ShearLattice {
  double step, drift, spacing, column_step, first, points;

  ShearLattice(const se2cuda_grid& grid, const Shear& shear, double accuracy)
      : step(std::sqrt(2 * shear.row)),
        drift(step * shear.slope),
        spacing(lattice_spacing(accuracy)),
        column_step(std::sqrt(shear.column)) {
    const double margin = std::sqrt(accuracy / 2), lean = drift * double(grid.height - 1);
    first = smaller(lean, 0.0) - margin;
    points = std::ceil((step * double(grid.width - 1) + std::abs(lean) + 2 * margin) / spacing) + 1;
  }
};

// The first two were counted in executed PTX. The last is an allowance for each block of a full
// GPU.
constexpr double kInstructionsPerWork = 2, kInstructionsPerTap = 14, kInstructionsPerLaunch = 1.5e6;

template <class T>
bool shear_pays(const Launcher& launcher, const se2cuda_grid& grid, const se2cuda_gibbs& kernel,
                double depth) {
  const double accuracy = alias_accuracy<T>(depth), span = 2 * std::sqrt(depth);
  double taps = 0;
  for (int64_t m = 0; m < kernel.orientations; ++m) {
    const ShearLattice lattice(grid, Shear(kernel, m), accuracy);
    const double density = lattice.points / double(grid.width);
    taps += 2 * span / lattice.spacing +
            density * (10 + smaller(span / lattice.column_step, double(grid.height)));
  }
  const int64_t turns = turns_within(kernel, depth);
  const double stencil = kInstructionsPerWork * stencil_work(grid, kernel, depth) *
                         double(round_up(grid.slices, 2) * smaller(turns, grid.slices));
  const double passes = kInstructionsPerTap * taps / double(kernel.orientations) *
                        double(round_up(grid.slices, kShearGroup) * turns);
  return (stencil - passes) * double(grid.batch * grid.height * grid.width) >
         kInstructionsPerLaunch * double(kernel.orientations * launcher.blocks_to_fill());
}

template <class T>
void launch_sheared(Launcher& launcher, const se2cuda_grid& grid, const se2cuda_gibbs& kernel,
                    double depth, const GibbsTaps<T>& taps, const T* input, T* output) {
  const double accuracy = alias_accuracy<T>(depth);
  const int height = int(grid.height), width = int(grid.width);
  const int64_t area = grid.height * grid.width, cells = grid.slices * area;
  double most_points = 0;
  for (int64_t m = 0; m < kernel.orientations; ++m)
    most_points = larger(most_points, ShearLattice(grid, Shear(kernel, m), accuracy).points);
  const int64_t lattice_cells = grid.batch * grid.slices * grid.height * int64_t(most_points);
  T* entered = launcher.workspace<T>(grid.batch * cells);
  T *rough = launcher.workspace<T>(lattice_cells), *smooth = launcher.workspace<T>(lattice_cells);

  const int64_t conversions = grid.batch * ceil_div(cells, kCellsToEnter);
  launcher.launch(convert_cells<T>, conversions, kPeakThreads,
                  ConversionJob<T>{taps, cells, input, entered, output});
  for (int m = 0; m < kernel.orientations; ++m) {
    const ShearLattice lattice(grid, Shear(kernel, m), accuracy);
    const int points = int(lattice.points);
    const auto pass = [&](ShearStage stage, Lines<T> from, Lines<T> to, int lines, double sign) {
      const int64_t blocks = ceil_div(grid.slices, kShearGroup) * ceil_div(to.area, kShearThreads);
      launcher.launch(
          shear_pass<T>, grid.batch * blocks, kShearThreads,
          ShearJob<T>{stage, from, to, lines, sign * lattice.drift, -sign * lattice.first,
                      taps.tables.forms, m, int(grid.slices), int(kernel.orientations), T(depth),
                      T(lattice_gain(lattice.spacing))});
    };
    const auto pixels = [&](T* values) {
      return Lines<T>{values, width, width, 1, area, lattice.step};
    };
    const auto rows = [&](T* values) {
      return Lines<T>{values, points, points, 1, grid.height * points, lattice.spacing};
    };
    const auto columns = [&](T* values) {
      return Lines<T>{values, height, 1, points, grid.height * points, lattice.column_step};
    };
    pass(ShearStage::kOntoLattice, pixels(entered), rows(rough), height, 1);
    pass(ShearStage::kColumns, columns(rough), columns(smooth), points, 0);
    pass(ShearStage::kOntoRows, rows(smooth), pixels(output), height, -1);
  }
  launcher.launch(convert_cells<T>, conversions, kPeakThreads,
                  ConversionJob<T>{taps, cells, nullptr, output, nullptr});
}

}  // namespace se2cuda::cuda
