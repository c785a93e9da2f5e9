// gradient[j, t, d] = sum over x of cotangent[j + t](x) input[j](x - d).
//
// A register block holds a few turns t by a few taps d, so each load feeds several sums. A band's
// sums join the totals in double, so long batches do not lose accuracy.
#pragma once

#include "cpu/kernels/bands.hpp"

namespace se2cuda::cpu::SE2_ISA {

constexpr int kTurnBlock = kRegisters == 32 ? 7 : 3, kTapBlock = 3;
static_assert((kTurnBlock + 1) * kTapBlock + 1 <= kRegisters);

template <int turns, class T>
void correlate(const BankGradientJob<T>& job, const T* flat, const T* cotangents, int64_t length,
               int64_t turns_left, double* totals) {
  if constexpr (turns > 1) {
    if (turns_left < turns)
      return correlate<turns - 1>(job, flat, cotangents, length, turns_left, totals);
  }
  using V = Vector<T>;
  const Bands& bands = job.bands;
  // Taps beyond the radius reach nothing on the grid, and keep a gradient of zero.
  const int64_t side = 2 * bands.radius_x + 1, taps = (2 * bands.radius_y + 1) * side;
  for (int64_t first = 0; first < taps; first += kTapBlock) {
    const T* shifted[kTapBlock];
    int64_t place[kTapBlock];
    V sums[kTapBlock][turns];
    SE2_UNROLL
    for (int d = 0; d < kTapBlock; ++d) {
      const int64_t tap = smaller(first + d, taps - 1);
      const int64_t dy = tap / side - bands.radius_y, dx = tap % side - bands.radius_x;
      shifted[d] = flat - dy * bands.pitch - dx;
      place[d] = (dy + job.bank.height / 2) * job.bank.width + dx + job.bank.width / 2;
      SE2_UNROLL
      for (int t = 0; t < turns; ++t) sums[d][t] = T(0);
    }
    for (int64_t x = 0; x < length; x += kLanes<T>) {
      V samples[kTapBlock];
      SE2_UNROLL
      for (int d = 0; d < kTapBlock; ++d) samples[d] = V::load(shifted[d] + x);
      SE2_UNROLL
      for (int t = 0; t < turns; ++t) {
        const V cotangent = V::load(cotangents + t * bands.span + x);
        SE2_UNROLL
        for (int d = 0; d < kTapBlock; ++d) sums[d][t] += cotangent * samples[d];
      }
    }
    SE2_UNROLL
    for (int d = 0; d < kTapBlock; ++d) {
      if (first + d >= taps) break;
      SE2_UNROLL
      for (int t = 0; t < turns; ++t)
        totals[t * job.bank.height * job.bank.width + place[d]] += sums[d][t].sum().first();
    }
  }
}

template <class T>
void bank_gradient(const BankGradientJob<T>& job, int64_t item, int64_t slice, T* scratch,
                   double* totals) {
  const Bands& bands = job.bands;
  const int64_t slices = job.grid.slices, area = job.grid.height * job.grid.width;
  const int64_t turns = job.bank.turns;
  T *flat = scratch + bands.origin, *cotangents = scratch + bands.buffer;
  for (int64_t index = 0; index < bands.count; ++index) {
    const Band band(job.grid, bands, index);
    fill_zero(scratch, bands.buffer + turns * bands.span);
    band.pack(job.input + (item * slices + slice) * area, band.halo_first, band.halo_last, flat,
              Unchanged());
    for (int64_t t = 0; t < turns; ++t) {
      const T* cotangent =
          job.cotangent + (item * slices + wrap(slice + t - turns / 2, slices)) * area;
      band.pack(cotangent, band.first, band.last, cotangents + t * bands.span, Unchanged());
    }
    for (int64_t t = 0; t < turns; t += kTurnBlock)
      correlate<kTurnBlock>(job, flat, cotangents + t * bands.span, band.length(), turns - t,
                            totals + t * job.bank.height * job.bank.width);
  }
}

}  // namespace se2cuda::cpu::SE2_ISA
