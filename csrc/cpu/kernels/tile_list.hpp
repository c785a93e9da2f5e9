// The input tiles that wait to be added to one output tile.
#pragma once

#include "cpu/kernels/frontier.hpp"

namespace se2cuda::cpu::SE2_ISA {

constexpr int kListed = 176;
static_assert(kBucketPairs + 32 <= kListed);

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

// The cost Q(D) = (a . D)^2 + (b . D)^2 at a vector of offsets.
template <class W>
struct Gradient {
  using V = Vector<W>;

  V along, across;  // a . D and b . D
  V x, y;
  V score;  // -Q(D) - cost

  SE2_INLINE Gradient(const Form<W>& form, W cost, V d_x, V d_y) {
    const W *head = form.axes_head, *tail = form.axes_tail;
    along = (d_x * head[0] + d_y * head[1]) + (d_x * tail[0] + d_y * tail[1]);
    across = (d_x * head[2] + d_y * head[3]) + (d_x * tail[2] + d_y * tail[3]);
    x = (along * form.axes[0] + across * form.axes[2]) * 2;
    y = (along * form.axes[1] + across * form.axes[3]) * 2;
    score = V(-cost) - along * along - across * across;
  }
};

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

  SE2_INLINE void clear() { count = run_count = 0; }
  SE2_INLINE const T* values(int k) const { return tiles[tile[k]].value; }

  // Takes the tiles chosen(leaf) of each leaf until it is full, and returns where it stopped. The
  // output tile has its centre at (x, y). At most one link may come with no tiles.
  template <class Chosen>
  SE2_INLINE const Nodes<T>* fill(T x, T y, const Nodes<T>* first, const Nodes<T>* last,
                                  Chosen chosen) {
    const S from_x = S(x) - lane_x<T>() * 4, from_y = S(y) - lane_y<T>() * 4;
    const Block<T>* const field = blocks;
    int64_t end = count;
    Run* next_run = runs + run_count;
    const Link<T>* latest = run_count ? next_run[-1].link : nullptr;
    for (; first < last && end <= kListed - 32; ++first) {
      const Nodes<T> own = *first;
      const Block<T>& planes = field[own.block];
      end += append_lanes(chosen(own), Appended{lane_index() + 16 * own.block, tile + end},
                          Appended{from_x - planes.x, columns[kOffsetX] + end},
                          Appended{from_y - planes.y, columns[kOffsetY] + end},
                          Appended{S::load(planes.top), columns[kTop] + end},
                          Appended{S::load(planes.slope_x), columns[kSlopeX] + end},
                          Appended{S::load(planes.slope_y), columns[kSlopeY] + end});
      next_run += own.link != latest;
      next_run[-1] = {latest = own.link, int(end)};
    }
    count = int(end), run_count = int(next_run - runs);
    return first;
  }

  // Calls visit(k, gradient), in the type W, for vectors of entries from k on. The
  // lanes past the end of a run are wrong, and come again with the next.
  template <class W, class Visit>
  SE2_INLINE void project(Visit visit) const {
    using V = Vector<W>;
    for (int run = 0, k = 0; run < run_count; k = runs[run++].end) {
      const Form<W>& form = form_in<W>(*runs[run].link);
      do {
        visit(k, Gradient<W>(form, runs[run].link->cost, V::load_converted(columns[kOffsetX] + k),
                             V::load_converted(columns[kOffsetY] + k)));
      } while ((k += kLanes<W>) < runs[run].end);
    }
  }
};

}  // namespace se2cuda::cpu::SE2_ISA
