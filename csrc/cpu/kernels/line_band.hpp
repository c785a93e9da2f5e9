// A few outputs of a pass down a strip of lines, each lane one line.
#pragma once

#include "cpu/jobs.hpp"
#include "cpu/simd/math.hpp"

namespace se2cuda::cpu::SE2_ISA {

// The sums of a block fill half of the registers, unless that is over two cache lines a row.
template <class T>
constexpr int kLineStrip = smaller<int>(kRegisters / 2 / kLineBlock * kLanes<T>, 128 / sizeof(T));

// terms and totals have a strip for each row, and for each of kLineBlock outputs.
template <class T>
SE2_INLINE void sum_band(const LineBand& band, const T* weights, const T* terms, T* totals) {
  constexpr int64_t kStretch = 64;  // bounds the length of a running sum, and so its rounding
  constexpr int width = kLineStrip<T>;
  using P = Pack<T, width>;
  weights += band.first_weight;
  int64_t r = band.first_row;
  do {
    const bool fresh = r == band.first_row;
    P sums[kLineBlock] = {T(0), T(0), T(0), T(0)};
    for (const int64_t end = smaller(r + kStretch, band.end_row); r < end; ++r) {
      const P x = P::load(terms + r * width);
      SE2_UNROLL
      for (int k = 0; k < kLineBlock; ++k) sums[k] += x * *weights++;
    }
    SE2_UNROLL
    for (int k = 0; k < kLineBlock; ++k)
      (fresh ? sums[k] : sums[k] + P::load(totals + k * width)).store(totals + k * width);
  } while (r < band.end_row);
}

}  // namespace se2cuda::cpu::SE2_ISA
