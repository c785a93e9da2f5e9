// The input tiles that wait to be added to one output tile.
#pragma once

#include "cpu/kernels/tree.hpp"
#include "cpu/simd/compress.hpp"

namespace se2cuda::cpu::SE2_ISA {

constexpr int kListed = 176;

// The offset D from the centre of an input tile to that of the output, and the tile's plane.
enum Column { kOffsetX, kOffsetY, kTop, kSlopeX, kSlopeY, kColumns };

template <class W, class T>
SE2_INLINE const Form<W>& form_in(const Link<T>& link) {
  if constexpr (sizeof(W) == sizeof(T)) {
    return *link.form;
  } else {
    return *link.form->in_double;
  }
}

// Entries past the count are stale but valid, so loops may run on to a multiple of 16.
template <class T>
struct TileList {
  using S = Square<T>;

  // Tiles in a row that share a link.
  struct Run {
    const Link<T>* link;
    int end;
  };

  const Tile<T>* tiles;
  const Block<T>* blocks;
  alignas(64) T columns[kColumns][kListed] = {};
  int32_t tile[kListed] = {};
  Run runs[kListed] = {};
  int count = 0, run_count = 0;
  const Link<T>* latest_link = nullptr;

  SE2_INLINE bool full() const { return count > kListed - 32 || run_count == kListed; }
  SE2_INLINE void clear() { count = run_count = 0, latest_link = nullptr; }
  SE2_INLINE const T* values(int k) const { return tiles[tile[k]].value; }

  // The tiles of a leaf whose bits are set.
  SE2_INLINE void add(const Link<T>& link, int32_t leaf, unsigned bits, S x, S y) {
    const Block<T>& planes = blocks[leaf];
    const S entries[] = {x, y, S::load(planes.top), S::load(planes.slope_x),
                         S::load(planes.slope_y)};
    count = append_lanes(bits, count, 16 * leaf, tile, entries, columns);
    run_count += &link != latest_link;
    latest_link = &link;
    runs[run_count - 1] = {&link, count};
  }

  // Calls visit(k, form, cost, a . D, b . D), in the type W, for vectors of entries from k on. The
  // lanes past the end of a run are wrong, and come again with the next.
  template <class W, class Visit>
  SE2_INLINE void project(Visit visit) const {
    using V = Vector<W>;
    for (int run = 0, k = 0; run < run_count; k = runs[run++].end) {
      const Form<W>& form = form_in<W>(*runs[run].link);
      const W *head = form.axes_head, *tail = form.axes_tail;
      do {
        const V x = V::load_converted(columns[kOffsetX] + k),
                y = V::load_converted(columns[kOffsetY] + k);
        visit(k, form, runs[run].link->cost,
              (x * head[0] + y * head[1]) + (x * tail[0] + y * tail[1]),
              (x * head[2] + y * head[3]) + (x * tail[2] + y * tail[3]));
      } while ((k += kLanes<W>) < runs[run].end);
    }
  }
};

}  // namespace se2cuda::cpu::SE2_ISA
