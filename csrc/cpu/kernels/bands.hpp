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
    for (int64_t copy = 1; copy <= bands.copies; ++copy) {
      const int64_t away = copy * bands.buffer, lacking = copy * (bands.gap + 1);
      for (int64_t y = halo_first; y < halo_last; ++y) {
        T* row = flat + (y - first) * pitch;
        map_array(row + lacking, row + lacking + away, width - lacking, Unchanged());
        map_array(row, row - away, width - lacking, Unchanged());
      }
    }
  }

  template <class T, class Function>
  SE2_INLINE void unpack(const T* flat, T* slice, Function function) const {
    for (int64_t y = first; y < last; ++y)
      map_array(flat + (y - first) * pitch, slice + y * width, width, function);
  }
};

}  // namespace se2cuda::cpu::SE2_ISA
