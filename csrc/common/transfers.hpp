// Where a cell of one grid lies on the other, along one axis. The two grids are concentric. Along
// an even axis a coarse cell lies between two fine ones, and along an odd axis on every other one.
#pragma once

#include "common/integers.hpp"

namespace se2cuda {

// The fine cells for each coarse one. An axis that has one size on both grids is kept as it is.
template <class Index>
SE2_ANYWHERE static constexpr int cells_joined(Index fine, Index coarse, bool pools) {
  return pools ? 4 : fine == coarse ? 1 : 2;
}

// The first of the four fine cells that a coarse one gathers. It may be off the grid.
template <class Index>
SE2_ANYWHERE static constexpr Index first_gathered(Index coarse, int joined) {
  return joined * coarse - (joined == 2);
}

// The share of fine cell first_gathered + tap. Nothing leaves over the border.
template <class T, class Index>
SE2_ANYWHERE static constexpr T gathered_share(Index cell, int tap, Index size, int joined) {
  const T if_odd = tap == 1 ? 1 : tap == 3 ? 0 : T(0.5);
  const T if_even = tap == 0 || tap == 3 ? T(0.25) : (cell == 0) | (cell == size - 1) ? 1 : T(0.75);
  return T((cell >= 0) & (cell < size)) * (joined != 2 ? T(tap < joined)
                                           : size & 1  ? if_odd
                                                       : if_even);
}

// A fine cell is the mean of two coarse ones, along an odd axis. Along an even one it is its own
// plus `pull` times the step to the other, if that step is finite.
template <class T, class Index = int64_t>
struct Between {
  Index own, other;
  T pull;
};

template <class T, class Index>
SE2_ANYWHERE static constexpr Between<T, Index> between(Index fine, Index size, Index coarse_size,
                                                        bool extrapolates) {
  const Index own = fine >> 1, last = (size - 1) >> 1, side = fine & 1 ? 1 : -1;
  const bool is_inside = (own + side >= 0) & (own + side <= last);
  const Index other = is_inside ? own + side : last ? own - side : own;
  const T pull = is_inside ? T(0.25) : extrapolates ? T(-0.25) : T(0);
  const bool is_kept = size == coarse_size;
  return {is_kept ? fine : own,
          is_kept    ? fine
          : size & 1 ? (fine + 1) >> 1
                     : other,
          size & 1 ? T(0.5) : pull};
}

}  // namespace se2cuda
