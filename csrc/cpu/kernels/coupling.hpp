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

// For each entry, g and -Q(D) - cost. A vector of entries that add nothing follows them.
template <class W, class T>
SE2_INLINE void find_gradients(const TileList<T>& list, W* g_x, W* g_y, W* scores) {
  using V = Vector<W>;
  list.template project<W>([&](int k, const Gradient<W>& g) SE2_LAMBDA {
    g.x.store(g_x + k), g.y.store(g_y + k), g.score.store(scores + k);
  });
  V(0).store(g_x + list.count), V(0).store(g_y + list.count);
  V(-kInfinity<W>).store(scores + list.count);
}

// Column q of the matrix.
template <class W>
SE2_INLINE Square<W> coupling_from(const Form<W>& form, int q) {
  return Square<W>::load(form.coupling[q % 4] + 4 * (3 - q / 4));
}

// Calls take(k, the matrix times inner[k]) for k in [0, count).
template <class W, class Take>
SE2_INLINE void couple_each(const Form<W>& form, int64_t count, const Tile<W>* inner, Take take) {
  using S = Square<W>;
  constexpr int chains = kRegisters >= 8 * S::parts ? 2 : 1;  // a second hides latency
  S columns[S::parts == 1 ? 16 : 1];
  SE2_UNROLL
  for (int q = 0; q < (S::parts == 1 ? 16 : 0); ++q) columns[q] = coupling_from(form, q);
  for (int64_t k = 0; k < count; ++k) {
    const W* weights = opaque(inner[k].value);
    S sums[chains];
    SE2_UNROLL
    for (int step = 0; step < 16; ++step) {
      const int q = step % 4 * 4 + step / 4;  // cells above one another share registers
      const S term = (S::parts == 1 ? columns[q] : coupling_from(form, q)) * weights[q];
      sums[step % chains] = step < chains ? term : sums[step % chains] + term;
    }
    take(k, chains == 2 ? sums[0] + sums[chains - 1] : sums[0]);
  }
}

// The matrix by its diagonals, for a tile that is in registers. Six shuffles take the place of
// sixteen broadcasts from memory.
template <class W>
class Diagonals {
  using S = Square<W>;

 public:
  SE2_INLINE explicit Diagonals(const Form<W>& form) : form_(form) {
    SE2_UNROLL
    for (int k = 0; k < kHeld; ++k) held_[k] = S::load(form.diagonals[k].value);
  }

  SE2_INLINE S times(S cells) const {
    const S turned[] = {cells, cells.template permuted<right<1>>(),
                        cells.template permuted<right<2>>(), cells.template permuted<right<3>>()};
    S rows[4];
    SE2_UNROLL
    for (int k = 0; k < 16; ++k) {
      const int own = k % 4 * 4 + k / 4;
      const S term =
          (own < kHeld ? held_[own] : S::load(form_.diagonals[own].value)) * turned[k / 4];
      rows[k % 4] = k < 4 ? term : rows[k % 4] + term;
    }
    return (rows[0] + rows[2].template permuted<down<2>>()) +
           (rows[1] + rows[3].template permuted<down<2>>()).template permuted<down<1>>();
  }

 private:
  static constexpr int kHeld = S::parts == 1 ? 16 : 0;

  template <int steps>
  static constexpr int right(int lane) {
    return lane / 4 * 4 + (lane + steps) % 4;
  }
  template <int steps>
  static constexpr int down(int lane) {
    return (lane + 16 - 4 * steps) % 16;
  }

  const Form<W>& form_;
  S held_[kHeld + !kHeld];
};

// The sum over k in [first, last) of outer(k) times the matrix times inner[k].
template <class W, class Outer>
SE2_INLINE Square<W> sum_run(const Form<W>& form, int64_t first, int64_t last, const Tile<W>* inner,
                             Outer outer) {
  using S = Square<W>;
  if constexpr (S::parts == 1) {
    // With a register for each column, the matrix can come last, and no product waits for another.
    S columns[16];
    const S first_factor = outer(first);
    const W* weights = opaque(inner[first].value);
    SE2_UNROLL
    for (int q = 0; q < 16; ++q) columns[q] = first_factor * weights[q];
    SE2_UNROLL
    for (unsigned line = 0; line < sizeof form.coupling; line += 64)
      __builtin_prefetch(reinterpret_cast<const char*>(form.coupling) + line);
    for (int64_t k = first + 1; k < last; ++k) {
      const S factor = outer(k);
      weights = opaque(weights + 16);
      SE2_UNROLL
      for (int q = 0; q < 16; ++q) columns[q] += factor * weights[q];
    }
    SE2_UNROLL
    for (int q = 0; q < 16; ++q)
      columns[q % 4] = q < 4 ? columns[q] * coupling_from(form, q)
                             : columns[q % 4] + columns[q] * coupling_from(form, q);
    return (columns[0] + columns[1]) + (columns[2] + columns[3]);
  } else {
    S sum = W(0);
    couple_each(form, last - first, inner + first,
                [&](int64_t k, S coupled) SE2_LAMBDA { sum += coupled * outer(first + k); });
    return sum;
  }
}

// The same over the whole list.
template <class W, class T, class Outer>
SE2_INLINE Square<W> sum_coupled(const TileList<T>& list, const Tile<W>* inner, Outer outer) {
  Square<W> sum = W(0);
  for (int run = 0, first = 0; run < list.run_count; first = list.runs[run++].end) {
    if (first < list.runs[run].end)
      sum += sum_run(form_in<W>(*list.runs[run].link), first, list.runs[run].end, inner, outer);
  }
  return sum;
}

}  // namespace se2cuda::cpu::SE2_ISA
