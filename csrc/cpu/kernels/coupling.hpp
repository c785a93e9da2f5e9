// With D the offset between the centres of two tiles, p and q positions inside the output and input
// tile, and g the gradient of Q at D,
//
//   f(q) - Q(D + p - q) = [f(q) + g . q] + [-Q(D) - g . p] - Q(p - q).
//
// The last term is a fixed 16 x 16 matrix, so 256 terms cost 16 multiply-adds between the
// exponentials of the inner and the outer bracket.
#pragma once

#include "cpu/kernels/tile_list.hpp"

namespace se2cuda::cpu::SE2_ISA {

// The matrix times the weights.
template <class W>
SE2_INLINE Square<W> couple(const Form<W>& form, const W* weights) {
  constexpr int chains = Square<W>::parts <= 2 ? 2 : 1;
  Square<W> sums[chains];
  SE2_UNROLL
  for (int k = 0; k < 16; ++k) {
    const int column = k / 4, row = k % 4;  // the rows of a column share registers
    const auto term =
        Square<W>::load(form.coupling[column] + 4 * (3 - row)) * weights[4 * row + column];
    sums[k % chains] = k < chains ? term : sums[k % chains] + term;
  }
  return chains == 2 ? sums[0] + sums[chains - 1] : sums[0];
}

// Calls visit(k, g_x, g_y, -Q(D) - cost) for vectors of entries, as TileList::project does.
template <class W, class T, class Visit>
SE2_INLINE void each_gradient(const TileList<T>& list, Visit visit) {
  using V = Vector<W>;
  list.template project<W>([&](int k, const Form<W>& form, W cost, V u, V v) SE2_LAMBDA {
    visit(k, (u * form.axes[0] + v * form.axes[2]) * 2, (u * form.axes[1] + v * form.axes[3]) * 2,
          V(-cost) - u * u - v * v);
  });
}

// The sum over the list of outer(k) times the matrix times inner[k].
template <class W, class T, class Outer>
SE2_INLINE Square<W> sum_coupled(const TileList<T>& list, const Tile<W>* inner, Outer outer) {
  Square<W> sum = W(0);
  for (int run = 0, k = 0; run < list.run_count; ++run) {
    const Form<W>& form = form_in<W>(*list.runs[run].link);
    for (const int end = list.runs[run].end; k < end; ++k)
      sum += couple(form, opaque(inner[k].value)) * outer(k);
  }
  return sum;
}

}  // namespace se2cuda::cpu::SE2_ISA
