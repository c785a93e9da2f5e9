// The banded weights of a pass along lines.
#pragma once

#include <vector>

#include "cpu/jobs.hpp"

namespace se2cuda::cpu {

template <class T>
struct LinePlan {
  std::vector<LineBand> bands;
  std::vector<T> weights;

  LinePlan(const se2cuda_lines& pass, int64_t rows, double depth) {
    const auto reach =
        int64_t(smaller(std::sqrt(depth) / larger(pass.input_step, 1e-200) + 0.5, double(rows)));
    for (int64_t first = 0; first < pass.outputs; first += kLineBlock) {
      Nearest nearest[kLineBlock];
      for (int k = 0; k < kLineBlock; ++k)
        nearest[k] = nearest_row(pass, rows, smaller(first + k, pass.outputs - 1));
      bands.push_back({larger<int64_t>(nearest[0].row - reach, 0),
                       smaller(nearest[kLineBlock - 1].row + reach + 1, rows),
                       int64_t(weights.size())});
      for (int64_t r = bands.back().first_row; r < bands.back().end_row; ++r) {
        for (const auto [row, gap] : nearest) {
          const double distance = double(r - row) * pass.input_step + gap,
                       cost = distance * distance;
          weights.push_back(cost <= depth ? T(std::exp(pass.gain - cost)) : T(0));
        }
      }
    }
  }
};

}  // namespace se2cuda::cpu
