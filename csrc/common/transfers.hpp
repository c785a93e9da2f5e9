// Where a cell of one grid lies on the other, along one axis. The two grids are concentric. Along
// an even axis a coarse cell lies between two fine ones, and along an odd axis on every other one.
#pragma once

#include "common/integers.hpp"

namespace se2cuda {

// The first of the four fine cells that a coarse one gathers. It may be off the grid.
SE2_ANYWHERE static constexpr int64_t first_gathered(int64_t coarse, bool pools) {
  return pools ? 4 * coarse : 2 * coarse - 1;
}

// The share of fine cell first_gathered + tap. Nothing leaves over the border.
template <class T>
SE2_ANYWHERE static constexpr T gathered_share(int64_t cell, int tap, int64_t size, bool pools) {
  if (cell < 0 || cell >= size) return 0;
  if (pools) return 1;
  if (size % 2) return tap == 1 ? 1 : tap == 3 ? 0 : T(0.5);
  return tap == 0 || tap == 3 ? T(0.25) : cell == 0 || cell == size - 1 ? 1 : T(0.75);
}

// A fine cell is the mean of two coarse ones, along an odd axis. Along an even one it is its own
// plus `pull` times the step to the other, if that step is finite.
template <class T>
struct Between {
  int64_t own, other;
  T pull;
};

template <class T>
SE2_ANYWHERE static constexpr Between<T> between(int64_t fine, int64_t size, bool extrapolates) {
  const int64_t own = fine / 2, last = (size - 1) / 2, side = fine % 2 ? 1 : -1;
  if (size % 2) return {own, (fine + 1) / 2, T(0.5)};
  if (own + side >= 0 && own + side <= last) return {own, own + side, T(0.25)};
  return {own, last ? own - side : own, extrapolates ? T(-0.25) : T(0)};
}

}  // namespace se2cuda
