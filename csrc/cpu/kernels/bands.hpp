// Copies between a slice and the flat, zero-padded buffer of one of its bands.
#pragma once

#include "common/integers.hpp"
#include "cpu/jobs.hpp"
#include "cpu/simd/math.hpp"

namespace se2cuda::cpu::SE2_ISA {

struct Unchanged {
  template <class V>
  SE2_INLINE V operator()(V x) const {
    return x;
  }
};

struct Band {
  int64_t width, pitch;
  int64_t first, last;            // its own rows
  int64_t halo_first, halo_last;  // the rows of the slice that reach them

  Band(const se2cuda_grid& grid, const Bands& bands, int64_t index)
      : width(grid.width),
        pitch(bands.pitch),
        first(index * bands.rows),
        last(smaller(first + bands.rows, grid.height)),
        halo_first(larger<int64_t>(first - bands.radius_y, 0)),
        halo_last(smaller(last + bands.radius_y, grid.height)) {}

  int64_t length() const { return (last - first - 1) * pitch + width; }

  template <class T, class Function>
  SE2_INLINE void pack(const T* slice, int64_t from, int64_t to, T* flat, Function function) const {
    for (int64_t y = from; y < to; ++y)
      map_array(slice + y * width, flat + (y - first) * pitch, width, function);
  }

  template <class T, class Function>
  SE2_INLINE void pack_with_copies(const T* slice, const Bands& bands, T* flat,
                                   Function function) const {
    pack(slice, halo_first, halo_last, flat, function);
    static_assert(kMostCopies == 2);
    if (bands.copies == 1) copy<1>(bands, flat);
    if (bands.copies == 2) copy<2>(bands, flat);
  }

  // In whole aligned vectors, whatever rows they span. A row is at least one vector long.
  template <int copies, class T>
  __attribute__((noinline)) void copy(const Bands& bands, T* flat) const {
    using V = Vector<T>;
    const int64_t begin = -round_up((first - halo_first) * pitch, kLanes<T>);
    const int64_t end = (halo_last - first) * pitch, buffer = bands.buffer;
    T columns[kLanes<T>];
    for (int64_t k = 0, x = wrap(begin, pitch); k < kLanes<T>; ++k, x = x + 1 < pitch ? x + 1 : 0)
      columns[k] = T(x);
    const V lacking = T(bands.gap + 1), row_end = T(width), back = T(pitch - kLanes<T>),
            zero = T(0);
    V column = V::load(columns);
    for (int64_t k = begin; k < end; k += kLanes<T>) {
      const V cells = V::load(flat + k);
      SE2_UNROLL
      for (int c = 1; c <= copies; ++c) {
        if_below(column, lacking * T(c), zero, cells).store(flat + k + c * buffer);
        if_below(column, row_end - lacking * T(c), cells, zero).store(flat + k - c * buffer);
      }
      column = if_below(column, back, column + T(kLanes<T>), column - back);
    }
  }

  template <class T, class Function>
  SE2_INLINE void unpack(const T* flat, T* slice, Function function) const {
    for (int64_t y = first; y < last; ++y)
      map_array(flat + (y - first) * pitch, slice + y * width, width, function);
  }
};

}  // namespace se2cuda::cpu::SE2_ISA
