// `Restriction` and `Prolongation`. A task is one slice. Rows are combined as they
// lie, and columns after their even and odd cells have been parted by shuffles.
#pragma once

#include "common/transfers.hpp"
#include "cpu/kernels/cellwise.hpp"

namespace se2cuda::cpu::SE2_ISA {

constexpr double kTransferWork = 10;  // in multiply-adds for each fine cell

template <class T>
T* slice_of(const Operand& x, int64_t number) {
  const int64_t plan = number / x.slices;
  return field_of<T>(x, plan / x.members, plan % x.members) +
         number % x.slices * x.height * x.width;
}

// to[k] = the sum of shares[tap] from[2 k + tap]. It reads whole vectors.
template <class T>
SE2_INLINE void halve(const T* from, T* to, int64_t count, const T (&shares)[4]) {
  using V = Vector<T>;
  for (int64_t k = 0; k < count; k += kLanes<T>) {
    V sum = T(0);
    for (int tap = 0; tap < 4; ++tap)
      if (shares[tap] != 0) sum += V::load_every_other(from + 2 * k + tap) * shares[tap];
    sum.store(to + k, count - k);
  }
}

// Sums the `joined` rows of a slice that give to the coarse row y, and fills whole vectors.
template <class T>
SE2_INLINE void gather_rows(const T* slice, int64_t height, int64_t width, int64_t y, int joined,
                            T* row) {
  using V = Vector<T>;
  const T* from[4];
  T shares[4];
  int taps = 0;
  for (int tap = 0; tap < 4; ++tap) {
    const int64_t cell = first_gathered(y, joined) + tap;
    shares[taps] = gathered_share<T>(cell, tap, height, joined);
    if (shares[taps] != 0) from[taps++] = slice + cell * width;
  }
  for (int64_t x = 0; x < width; x += kLanes<T>) {
    V sum = T(0);
    for (int k = 0; k < taps; ++k) sum += V::load(from[k] + x, width - x, 0) * shares[k];
    sum.store(row + x);
  }
}

template <class T>
void perform(const Restriction& step, const se2cuda_cpu_context& context) {
  const Operand &fine = step.fine, &coarse = step.output;
  const int64_t slices = fine.problems * fine.members * fine.slices, width = fine.width;
  const int64_t length = width + 4 * kLanes<T> + 8;  // with room for the last vectors
  const int rows = cells_joined(fine.height, coarse.height, step.pools);
  const bool keeps_columns = cells_joined(width, coarse.width, step.pools) == 1;
  // Each stage takes a band of rows, since a load that straddles recent stores must wait for them.
  const int64_t band = smaller(ceil_div(kRunCells, width), coarse.height);
  const auto task = [&](int64_t number, T* padded) {
    const T* slice = slice_of<T>(fine, number);
    T* output = slice_of<T>(coarse, number);
    fill_zero(padded, (band + 1) * length);
    for (int64_t top = 0; top < coarse.height; top += band) {
      const int64_t count = smaller(band, coarse.height - top);
      for (int64_t k = 0; k < count; ++k) {
        T* row = padded + k * length + 1;
        gather_rows(slice, fine.height, width, top + k, rows, row);
        // What would leave over the border is mirrored back.
        if (!step.pools && width % 2 == 0) row[-1] = row[0], row[width] = row[width - 1];
      }
      for (int64_t k = 0; k < count; ++k) {
        T *row = padded + k * length + 1, *to = output + (top + k) * coarse.width;
        if (keeps_columns) {
          __builtin_memcpy(to, row, width * sizeof(T));
        } else if (step.pools) {
          T* pairs = padded + band * length;
          halve<T>(row, pairs, 2 * coarse.width, {1, 1, 0, 0});
          halve<T>(pairs, to, coarse.width, {1, 1, 0, 0});
        } else if (width % 2) {
          halve<T>(row - 1, to, coarse.width, {0.5, 1, 0.5, 0});
        } else {
          halve<T>(row - 1, to, coarse.width, {0.25, 0.75, 0.75, 0.25});
        }
      }
    }
  };
  for_each_task<T>(context, slices, kTransferWork * slices * fine.height * width,
                   (band + 1) * length, task);
}

template <class T>
SE2_INLINE Vector<T> blend(Vector<T> own, Vector<T> other, T pull, bool is_odd) {
  return is_odd ? (own + other) * pull : own + formulas::difference<T>(other, own, Vector<T>(pull));
}

// Interpolates a row of `count` onto `width` cells. `to` has room for two more vectors.
template <class T>
void widen_row(const T* from, T* to, int64_t count, int64_t width, bool extrapolates) {
  using V = Vector<T>;
  V(T(0)).store(to + width);  // what is read past the end must not be slow
  if (count == width) return void(__builtin_memcpy(to, from, width * sizeof(T)));
  const bool is_odd = width % 2;
  for (int64_t k = 0; k + 1 < count; k += kLanes<T>) {  // the two cells after each coarse one
    const V left = V::load(from + k, count - k, 0), right = V::load(from + k + 1, count - k - 1, 0);
    V::store_interleaved(blend<T>(left, right, is_odd ? 0.5 : 0.25, is_odd),
                         is_odd ? right : blend<T>(right, left, 0.25, false), to + 2 * k + 1);
  }
  for (int end = 0; end < 2; ++end) {
    const Between<T> at = between<T>(end * (width - 1), width, count, extrapolates);
    to[end * (width - 1)] = blend<T>(from[at.own], from[at.other], at.pull, is_odd).first();
  }
}

template <class T>
void perform(const Prolongation& step, const se2cuda_cpu_context& context) {
  using V = Vector<T>;
  const Operand &fine = step.output, &coarse = step.coarse;
  const int64_t slices = fine.problems * fine.members * fine.slices, width = fine.width;
  const int64_t pitch = width + 2 * kLanes<T>;
  const int64_t band = smaller(larger<int64_t>(kRunCells / width, 16), fine.height);
  const int64_t held = band + 2;  // at most, of the coarse rows that a band lies between
  const auto task = [&](int64_t number, T* rows) {
    const T* slice = slice_of<T>(coarse, number);
    T *output = slice_of<T>(fine, number), *blended = rows + held * pitch;
    const auto place = [&](int64_t y) {
      return between<T>(y, fine.height, coarse.height, step.extrapolates);
    };
    for (int64_t top = 0; top < fine.height; top += band) {
      const int64_t bottom = smaller(top + band, fine.height), count = (bottom - top) * width;
      const int64_t first = larger<int64_t>(place(top).own - 1, 0);
      const int64_t last = smaller<int64_t>(place(bottom - 1).own + 1, coarse.height - 1);
      for (int64_t y = first; y <= last; ++y)
        widen_row(slice + y * coarse.width, rows + (y - first) * pitch, coarse.width, width,
                  step.extrapolates);
      // Short rows are gathered, since a store of part of a vector is slow.
      for (int64_t y = top; y < bottom; ++y) {
        const Between<T> at = place(y);
        const T *own = rows + (at.own - first) * pitch, *other = rows + (at.other - first) * pitch;
        for (int64_t x = 0; x < width; x += kLanes<T>)
          blend(V::load(own + x), V::load(other + x), at.pull, fine.height % 2)
              .store(blended + (y - top) * width + x);
      }
      T* to = output + top * width;
      for (int64_t k = 0; k < count; k += kLanes<T>) {
        const V value = V::load(blended + k);
        (step.adds ? V::load(to + k, count - k, 0) + value : value).store(to + k, count - k);
      }
    }
  };
  for_each_task<T>(context, slices, kTransferWork * slices * fine.height * width,
                   (held + 1) * pitch + band * width, task);
}

}  // namespace se2cuda::cpu::SE2_ISA
