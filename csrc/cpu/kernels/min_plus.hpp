// output[i](x) = min over turns t and taps d of input[i + t](x + d) + weight[i, t, d].
//
// All slices of a band are packed with +inf around them, so a tap is one offset. The range of the
// packed values then shows which taps are too dear to win anywhere in the band, and only the others
// are walked. Tap numbers ride along in the element type, since that needs no second kind of mask.
#pragma once

#include "cpu/kernels/bands.hpp"

namespace se2cuda::cpu::SE2_ISA {

template <class T>
class MinPlusTask {
 public:
  MinPlusTask(const MinPlusJob<T>& job, int64_t item, int64_t band, T* scratch, LiveTap<T>* taps)
      : job_(job),
        band_(job.grid, job.bands, band),
        item_(item),
        area_(job.grid.height * job.grid.width),
        minima_(scratch),
        winners_(minima_ + job.bands.span),
        packed_(winners_ + job.bands.span),
        lows_(packed_ + job.grid.slices * job.bands.buffer),
        highs_(lows_ + job.grid.slices),
        taps_(taps) {}

  void run() {
    const V sign = job_.sign;
    bool holds_nan = false;
    for (int64_t slice = 0; slice < job_.grid.slices; ++slice) holds_nan |= pack(slice);
    for (int64_t slice = 0; slice < job_.grid.slices; ++slice) {
      const int64_t place = (item_ * job_.grid.slices + slice) * area_;
      const bool odd_weight = list_taps(slice, holds_nan);
      if (holds_nan || odd_weight) {
        walk<true, true>();
      } else {
        job_.winners ? walk<true, false>() : walk<false, false>();
      }
      band_.unpack(minima_, job_.output + place, [sign](V x) SE2_LAMBDA { return x * sign; });
      if (job_.winners) unpack_winners(job_.winners + place);
    }
  }

 private:
  using V = Vector<T>;

  T* flat(int64_t slice) const { return packed_ + slice * job_.bands.buffer + job_.bands.origin; }

  // Notes the range of the slice, and returns whether it holds a NaN.
  bool pack(int64_t slice) {
    const V sign = job_.sign, infinity = kInfinity<T>;
    T* buffer = flat(slice) - job_.bands.origin;
    for (int64_t k = 0; k < job_.bands.buffer; k += kLanes<T>) infinity.store(buffer + k);
    V low = infinity, high = -kInfinity<T>, nan = T(0);
    band_.pack(job_.input + (item_ * job_.grid.slices + slice) * area_, band_.halo_first,
               band_.halo_last, flat(slice), [&](V x) SE2_LAMBDA {
                 x = x * sign;
                 low = min(x, low), high = max(x, high), nan = if_nan(x, T(1), nan);
                 return x;
               });
    lows_[slice] = low.lowest().first(), highs_[slice] = high.highest().first();
    return nan.highest().first() > 0;
  }

  // In the order of the bank. Returns whether a weight is NaN or -inf, which would spoil the +inf
  // outside the grid.
  bool list_taps(int64_t slice, bool holds_nan) {
    const se2cuda_bank& bank = job_.bank;
    const Bands& bands = job_.bands;
    const int64_t slices = job_.grid.slices, plane = bank.height * bank.width;
    const T* weights = job_.weights + (item_ % bank.channels * slices + slice) * bank.turns * plane;
    const auto source = [&](int64_t turn) { return wrap(slice + turn - bank.turns / 2, slices); };
    // Taps that stay in place are never off the grid, so no minimum exceeds their terms. Rounding
    // keeps order, so this drops only taps that lose.
    T ceiling = kInfinity<T>;
    for (int64_t turn = 0; turn < bank.turns && !holds_nan; ++turn)
      ceiling = smaller(highs_[source(turn)] + weights[turn * plane + plane / 2], ceiling);

    bool odd_weight = false;
    last_tap_ = taps_;
    for (int64_t turn = 0; turn < bank.turns; ++turn) {
      const int64_t from = source(turn);
      for (int64_t dy = -bands.radius_y; dy <= bands.radius_y; ++dy) {
        for (int64_t dx = -bands.radius_x; dx <= bands.radius_x; ++dx) {
          const int64_t number = turn * plane + plane / 2 + dy * bank.width + dx;
          const T weight = weights[number];
          if (weight == kInfinity<T> || lows_[from] + weight > ceiling) continue;
          odd_weight |= !(weight > -kInfinity<T>);
          *last_tap_++ = {flat(from) + dy * bands.pitch + dx, weight, T(number)};
        }
      }
    }
    return odd_weight;
  }

  template <bool with_winners, bool with_nan>
  __attribute__((noinline)) void walk() const {
    // Running values in three eighths of the registers hide the latency of a minimum.
    constexpr int running = 3 * kRegisters / 8 / (with_winners ? 2 : 1);
    constexpr int step = smaller(running * kLanes<T>, kRegisterBlock);
    static_assert(kRegisterBlock % step == 0);
    using Run = Pack<T, step>;
    const LiveTap<T>*first = taps_, *last = last_tap_;
    for (int64_t x = 0, length = band_.length(); x < length; x += step) {
      Run least = kInfinity<T>, winner = T(SE2CUDA_NO_TAP);
      for (const LiveTap<T>* tap = first; tap != last; ++tap) {
        const Run sample = Run::load(opaque(tap->samples + x));
        Run term = sample + tap->weight;
        if constexpr (with_nan) {
          term = if_nan(sample, sample, if_below(sample, kInfinity<T>, term, sample));
          winner = if_nan(least, winner, if_nan(term, tap->number, winner));
        }
        if constexpr (with_winners) winner = if_below(term, least, tap->number, winner);
        least = min(term, least);
        if constexpr (with_nan) least = if_nan(term, term, least);
      }
      least.store(minima_ + x);
      if constexpr (with_winners) winner.store(winners_ + x);
    }
  }

  void unpack_winners(int32_t* slice) const {
    for (int64_t y = band_.first; y < band_.last; ++y) {
      const T* from = winners_ + (y - band_.first) * band_.pitch;
      int32_t* to = slice + y * band_.width;
      int64_t x = 0;
      for (; x + kLanes<T> <= band_.width; x += kLanes<T>)
        V::load(from + x).store_converted(to + x);
      for (; x < band_.width; ++x) to[x] = int32_t(from[x]);
    }
  }

  const MinPlusJob<T>& job_;
  const Band band_;
  const int64_t item_, area_;
  T *const minima_, *const winners_, *const packed_, *const lows_, *const highs_;
  LiveTap<T>*const taps_, *last_tap_ = nullptr;
};

template <class T>
void min_plus(const MinPlusJob<T>& job, int64_t item, int64_t band, T* scratch, LiveTap<T>* taps) {
  MinPlusTask<T>(job, item, band, scratch, taps).run();
}

}  // namespace se2cuda::cpu::SE2_ISA
