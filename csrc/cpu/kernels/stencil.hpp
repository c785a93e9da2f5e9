// output[i](x) = sum over input slices j and taps d of weight[i, j, d] input[j](x - d).
//
// One loaded vector feeds the accumulators of a whole group of output slices. Gibbs kernels have
// K(d) = K(-d), so there that vector is input(x - d) + input(x + d), which halves the multiplies.
#pragma once

#include "cpu/kernels/bands.hpp"

namespace se2cuda::cpu::SE2_ISA {

constexpr int kGroup = kRegisters == 32 ? 9 : 6;
constexpr int kStrip = kRegisters == 32 ? 3 : 2;
static_assert(kGroup <= kMaxGroup);
static_assert(kGroup * kStrip + kStrip + 1 <= kRegisters, "sums, samples and a weight must fit");

template <class T>
using Strip = Pack<T, kStrip * kLanes<T>>;

// Taps that feed few outputs are the small ones; adding them first loses the least to rounding.
template <bool paired, int fed, class T>
SE2_INLINE void add_taps(const TapGroup& group, const int64_t* offset, const T* weight,
                         const T* centre, Strip<T> (&sums)[kGroup]) {
  const auto at = [centre](int64_t bytes) SE2_LAMBDA {
    return reinterpret_cast<const T*>(reinterpret_cast<const char*>(centre) + bytes);
  };
  for (const int64_t* end = offset + group.taps_feeding[fed - 1]; offset != end; ++offset) {
    Strip<T> sample = Strip<T>::load(opaque(at(-*offset)));
    if constexpr (paired) sample += Strip<T>::load(at(*offset));
    SE2_UNROLL
    for (int k = 0; k < fed; ++k) sums[k] += sample * weight[k];
    weight += fed;
  }
  if constexpr (fed < kGroup) add_taps<paired, fed + 1>(group, offset, weight, centre, sums);
}

// Memory that will be wanted soon. Fetching a little with each strip hides the wait for it.
template <class T>
struct Upcoming {
  const T *input, *output;
  int64_t count;

  SE2_INLINE void fetch(int64_t from, int step) const {
    SE2_UNROLL
    for (int k = 0; k < step; k += 64 / sizeof(T)) {
      __builtin_prefetch(input + smaller(from + k, count - 1), 0, 2);
      __builtin_prefetch(output + smaller(from + k, count - 1), 1, 2);
    }
  }
};

template <bool paired, class T>
__attribute__((noinline)) void add_group(const StencilJob<T>& job, const TapGroup& group,
                                         const T* flat, int64_t length, T* totals,
                                         const Upcoming<T> upcoming) {
  constexpr int step = kStrip * kLanes<T>;
  static_assert(kRegisterBlock % step == 0);
  T* outputs[kGroup];
  for (int k = 0; k < kGroup; ++k) outputs[k] = totals + group.output[k] * job.bands.span;
  for (int64_t x = 0; x < length; x += step) {
    upcoming.fetch(x, step);
    Strip<T> sums[kGroup];
    SE2_UNROLL
    for (int k = 0; k < kGroup; ++k) sums[k] = T(0);
    add_taps<paired, 1>(group, job.offsets + group.first_offset, job.weights + group.first_weight,
                        flat + x, sums);
    SE2_UNROLL
    for (int k = 0; k < kGroup; ++k) {
      if (k >= group.outputs) break;
      T* total = opaque(outputs[k] + x);
      (Strip<T>::load(total) + sums[k]).store(total);
    }
  }
}

template <class T>
class StencilTask {
 public:
  StencilTask(const StencilJob<T>& job, int64_t item, int64_t band, int64_t next_item, T* scratch)
      : job_(job),
        band_(job.grid, job.bands, band),
        area_(job.grid.height * job.grid.width),
        channel_(item % job.channels),
        input_(job.input + item * job.grid.slices * area_),
        next_input_(job.input + next_item * job.grid.slices * area_),
        output_(job.output + item * job.grid.slices * area_),
        flat_(scratch + job.bands.copies * job.bands.buffer + job.bands.origin),
        totals_(scratch + (2 * job.bands.copies + 1) * job.bands.buffer) {
    fill_zero(scratch, (totals_ - scratch) + job.grid.slices * job.bands.span);
  }

  void general() {
    accumulate<false>(Unchanged());
    finish(Unchanged());
  }

  // Halved, so that two samples cannot overflow.
  void even() {
    accumulate<true>([](V x) SE2_LAMBDA { return x * T(0.5); });
    finish([](V x) SE2_LAMBDA { return x + x; });
  }

  // Scaled so that the largest input is near 1: sums cannot overflow, and flushing loses nothing.
  void gibbs() {
    const T peak = highest([](V x) SE2_LAMBDA { return abs(x); });
    const T scale = power_of_two_above(peak), inverse = 1 / scale;
    {
      const FlushToZero flush;
      accumulate<true>([inverse](V x) SE2_LAMBDA { return x * inverse; });
    }
    finish([scale](V x) SE2_LAMBDA { return x * scale; });
  }

  void gibbs_log() {
    const FlushToZero flush;
    const T peak = larger(highest(Unchanged()), -Number<T>::huge);
    accumulate<true>([peak](V x) SE2_LAMBDA { return lowered_exp(x, V(peak)); });
    finish([peak](V x) SE2_LAMBDA { return trusted_log(x, V(peak)); });
  }

 private:
  using V = Vector<T>;

  template <class Function>
  T highest(Function function) const {
    const int64_t count = (band_.halo_last - band_.halo_first) * band_.width;
    V peak = -kInfinity<T>;
    for (int64_t slice = 0; slice < job_.grid.slices; ++slice) {
      const T* values = input_ + slice * area_ + band_.halo_first * band_.width;
      peak = max(highest_in(values, count, function), peak);
    }
    return peak.highest().first();
  }

  template <bool paired, class Function>
  void accumulate(Function function) {
    int64_t packed = -1;
    for (int64_t g = job_.first_group[channel_]; g < job_.first_group[channel_ + 1]; ++g) {
      const TapGroup& group = job_.groups[g];
      if (group.source != packed)
        band_.pack_with_copies(input_ + group.source * area_, job_.bands, flat_, function);
      packed = group.source;
      const int64_t place = group.source * area_ + band_.first * band_.width;
      const Upcoming<T> upcoming{next_input_ + place, output_ + place,
                                 (band_.last - band_.first) * band_.width};
      add_group<paired>(job_, group, flat_, band_.length(), totals_, upcoming);
    }
  }

  template <class Function>
  void finish(Function function) {
    for (int64_t slice = 0; slice < job_.grid.slices; ++slice)
      band_.unpack(totals_ + slice * job_.bands.span, output_ + slice * area_, function);
  }

  const StencilJob<T>& job_;
  const Band band_;
  const int64_t area_, channel_;
  const T *const input_, *const next_input_;
  T *const output_, *const flat_, *const totals_;
};

template <class T>
void stencil(const StencilJob<T>& job, int64_t item, int64_t band, int64_t next_item, T* scratch) {
  StencilTask<T> task(job, item, band, next_item, scratch);
  switch (job.mode) {
    case StencilMode::kGeneral:
      return task.general();
    case StencilMode::kEven:
      return task.even();
    case StencilMode::kGibbs:
      return task.gibbs();
    case StencilMode::kGibbsLog:
      return task.gibbs_log();
  }
}

}  // namespace se2cuda::cpu::SE2_ISA
