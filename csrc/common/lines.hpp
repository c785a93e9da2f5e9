// Where the cells of a se2cuda_lines pass lie.
#pragma once

#include <cmath>

#include "common/integers.hpp"
#include "se2cuda.h"

namespace se2cuda {

// Input row r is (r - row) * input_step + gap away from the output. Measured from the nearest row,
// a short distance keeps its precision on a long line.
struct Nearest {
  int64_t row;
  double gap;
};

SE2_ANYWHERE static inline Nearest nearest_row(const se2cuda_lines& pass, int64_t rows,
                                               int64_t output) {
  const double v = double(output) - 0.5 * double(pass.outputs - 1), middle = 0.5 * double(rows - 1);
  const double ideal = middle + v * pass.output_step / larger(pass.input_step, 1e-200);
  const int64_t row = int64_t(smaller(larger(ideal + 0.5, 0.0), double(rows - 1)));
  // Heads of few digits multiply exactly, so the two places cancel without loss.
  const double r = double(row) - middle, in = float(pass.input_step), out = float(pass.output_step);
  return {row, (r * in - v * out) + (r * (pass.input_step - in) - v * (pass.output_step - out))};
}

// All terms this far under the largest add up to less than its rounding.
template <class T>
static T negligible_in_line(int64_t rows) {
  return T(std::log(double(rows) / (sizeof(T) == 4 ? 0x1p-23 : 0x1p-52)));
}

}  // namespace se2cuda
