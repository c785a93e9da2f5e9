#include "common/status.hpp"

#include <cstdio>
#include <initializer_list>

namespace se2cuda {
namespace {

thread_local char last_error[512];

void validate(const se2cuda_grid& grid) {
  require(grid.batch >= 0, "batch must not be negative");
  require(grid.slices > 0 && grid.height > 0 && grid.width > 0,
          "slices, height and width must be positive");
  // Coordinates of half pixels must be exact in float32, and a tile's place must fit 64 bits.
  require(grid.height <= 1 << 22 && grid.width <= 1 << 22, "height and width must be at most 2^22");
  require(grid.slices <= 1 << 19, "slices must be at most 2^19");
}

}  // namespace

se2cuda_status fail(se2cuda_status status, const char* message) {
  std::snprintf(last_error, sizeof last_error, "%s", message);
  return status;
}

void validate(const se2cuda_grid& grid, const se2cuda_gibbs& kernel, double depth) {
  validate(grid);
  require(kernel.along >= 0 && kernel.across >= 0 && kernel.turn >= 0,
          "along, across and turn must not be negative or NaN");
  require(kernel.orientations == grid.slices || kernel.orientations == 2 * grid.slices,
          "slices must be all of the orientations or half of them");
  require(depth > 0, "depth must be positive");
}

void validate(const se2cuda_grid& grid, const se2cuda_bank& bank) {
  validate(grid);
  require(bank.channels > 0 && grid.batch % bank.channels == 0, "channels must divide batch");
  require(bank.turns % 2 == 1 && bank.height % 2 == 1 && bank.width % 2 == 1,
          "a bank's turns, height and width must be positive and odd");
}

void validate_min_plus(const se2cuda_grid& grid, const se2cuda_bank& bank) {
  validate(grid, bank);
  // The number of a tap must be exact in float32.
  require(double(bank.turns) * double(bank.height) * double(bank.width) <= 1 << 24,
          "a min-plus filter must have at most 2^24 taps");
}

void validate(const se2cuda_grid& grid, const se2cuda_table& table) {
  validate(grid);
  require(table.period > 0 && grid.slices % table.period == 0, "period must divide slices");
  require(table.steepest > 0, "steepest must be positive");
  require(grid.height * grid.width < int64_t(1) << 32, "a slice must have fewer than 2^32 cells");
}

void validate(const se2cuda_grid& grid, const se2cuda_lines& pass, double depth) {
  validate(grid);
  require(pass.outputs > 0 && pass.outputs <= 1 << 22, "outputs must be from 1 to 2^22");
  for (const double step : {pass.input_step, pass.output_step})
    require(step >= 0 && step <= 1e9, "input_step and output_step must be from 0 to 1e9");
  require(pass.gain >= -10 && pass.gain <= 10, "gain must be from -10 to 10");
  require(depth > 0, "depth must be positive");
}

void validate(const se2cuda_rescaling& step) {
  require(step.problems >= 0 && step.members >= 0, "problems and members must not be negative");
  require(step.cells > 0, "cells must be positive");
}

}  // namespace se2cuda

const char* se2cuda_last_error(void) { return se2cuda::last_error; }
