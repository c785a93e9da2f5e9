// output[c, v] = sum over rows r of exp(gain - distance(v, r)^2) input[r, c], or that in logs.
//
// A task copies a strip of columns, so that each lane is one line. Its sums are turned in
// registers on the way out, which makes the next pass run along the other axis.
//
// In logs, lines are summed linearly, relative to their peak. For the whole kernel that settles
// each output that is far enough above the dropped taps; any other gets a log-sum-exp of its own.
#pragma once

#include "cpu/kernels/line_band.hpp"

namespace se2cuda::cpu::SE2_ISA {

template <class T>
class LineTask {
  using V = Vector<T>;
  static constexpr int kWidth = kLineStrip<T>, kGroup = 16;
  using P = Pack<T, kWidth>;
  static_assert(kWidth <= kMostLineStrip && kGroup % kLanes<T> == 0 && kGroup % kLineBlock == 0);

 public:
  LineTask(const LineJob<T>& job, int64_t plane, int64_t strip, T* scratch)
      : job_(job),
        rows_(job.grid.height),
        // The last strip reaches back into the one before, but writes only its own columns.
        left_(larger<int64_t>(smaller(strip * kWidth, job.grid.width - kWidth), 0)),
        first_lane_(int(strip * kWidth - left_)),
        lanes_(int(smaller<int64_t>(job.grid.width - left_, kWidth))),
        input_(job.input + plane * rows_ * job.grid.width + left_),
        output_(job.output + (plane * job.grid.width + left_) * job.pass.outputs),
        copy_(scratch),
        terms_(copy_ + round_up(rows_, kLineRun) * kWidth),
        tops_(terms_ + rows_ * kWidth) {}

  // Scaled so that the largest input is near 1: sums cannot overflow, and flushing loses nothing.
  void linear() {
    const T scale =
        power_of_two_above(copy([](P x) SE2_LAMBDA { return abs(x); }).highest().first());
    const T inverse = 1 / scale;
    change([inverse](P x) SE2_LAMBDA { return x * inverse; });
    banded([scale](P x, int64_t) SE2_LAMBDA { return x * scale; });
  }

  void banded_log() {
    const FlushToZero flush;
    const P peak = max(copy([](P x) SE2_LAMBDA { return x; }), P(-Number<T>::huge));
    change([peak](P x) SE2_LAMBDA { return lowered_exp(x, peak); });
    banded([peak](P x, int64_t) SE2_LAMBDA { return trusted_log(x, peak); });
  }

  void whole_log() {
    const FlushToZero flush;
    P poison = T(0);  // stays 0, unless a line holds a NaN
    const P peak = copy([&](P x) SE2_LAMBDA {
      poison += min(P(0), max(P(0), x));
      return x;
    });
    for (int64_t r = rows_; r % kLineRun; ++r) P(-kInfinity<T>).store(copy_ + r * kWidth);
    // A NaN or +inf decides its whole line, which then takes no part in the search.
    const P decided = peak + poison, infinity = kInfinity<T>;
    for (int64_t run = 0; run * kLineRun < rows_; ++run) {
      P top = -kInfinity<T>;
      for (int k = 0; k < kLineRun; ++k) top = max(row(run * kLineRun + k), top);
      if_below(decided, infinity, top, P(-kInfinity<T>)).store(tops_ + run * kWidth);
    }
    const P ceiling = if_below(decided, infinity, peak, P(-kInfinity<T>));
    const P base = max(ceiling, P(-Number<T>::huge));
    const P settled = ceiling + (T(job_.pass.gain) - job_.depth + job_.negligible);
    change([base](P x) SE2_LAMBDA { return lowered_exp(x, base); });
    banded([&](P x, int64_t output) SE2_LAMBDA {
      const P quick = trusted_log(x, base);
      const bool unsure = lanes_below(quick, settled);
      return if_below(decided, infinity, unsure ? log_sum(output, ceiling) : quick, decided);
    });
  }

 private:
  SE2_INLINE P row(int64_t r) const { return P::load(copy_ + r * kWidth); }

  // Returns the largest of function(value) on each line.
  template <class Function>
  SE2_INLINE P copy(Function function) {
    P peak = -kInfinity<T>;
    for (int64_t r = 0; r < rows_; ++r) {
      const T* values = input_ + r * job_.grid.width;
      const P x = P::load(values, lanes_, values[0]);
      x.store(copy_ + r * kWidth);
      peak = max(function(x), peak);
    }
    return peak;
  }

  template <class Function>
  SE2_INLINE void change(Function function) {
    for (int64_t r = 0; r < rows_; ++r) function(row(r)).store(terms_ + r * kWidth);
  }

  template <class Function>
  SE2_INLINE void in_groups(Function fill) {
    const int64_t outputs = job_.pass.outputs;
    alignas(64) T sums[kGroup * kWidth] = {};
    for (int64_t first = 0; first < outputs; first += kGroup) {
      fill(first, sums);
      for (int v = 0; v < kGroup && first + v < outputs; v += kLanes<T>) {
        for (int c = 0; c < kWidth; c += kLanes<T>) {
          V square[kLanes<T>];
          SE2_UNROLL
          for (int k = 0; k < kLanes<T>; ++k) square[k] = V::load(sums + (v + k) * kWidth + c);
          V::transpose(square);
          for (int k = larger(first_lane_ - c, 0); k < smaller(lanes_ - c, +kLanes<T>); ++k)
            square[k].store(output_ + (c + k) * outputs + first + v, outputs - first - v);
        }
      }
    }
  }

  template <class Function>
  SE2_INLINE void banded(Function finish) {
    in_groups([&](int64_t first, T* sums) SE2_LAMBDA {
      const int64_t count = smaller<int64_t>(kGroup, job_.pass.outputs - first);
      {
        const FlushToZero flush;
        for (int v = 0; v < count; v += kLineBlock)
          sum_band(job_.bands[(first + v) / kLineBlock], job_.weights, terms_, sums + v * kWidth);
      }
      for (int v = 0; v < count; ++v)
        finish(P::load(sums + v * kWidth), first + v).store(sums + v * kWidth);
    });
  }

  // Visits the runs of rows that may hold a term over floor(), walking away from the nearest.
  template <class Floor, class Visit>
  SE2_INLINE void each_run(Nearest nearest, P ceiling, Floor floor, Visit visit) const {
    constexpr unsigned all = ~0u >> (32 - kWidth);
    const T step = T(job_.pass.input_step), gap = T(nearest.gap);
    const int64_t home = nearest.row / kLineRun, runs = ceil_div(rows_, kLineRun);
    for (int direction = -1; direction <= 1; direction += 2) {
      for (int64_t run = home + (direction > 0); run >= 0 && run < runs; run += direction) {
        const T from = T(run * kLineRun - nearest.row);
        const T near = larger(larger(from * step + gap, -(from + kLineRun - 1) * step - gap), T(0));
        if (lanes_below(ceiling - near * near, floor()) == all) break;
        if (lanes_below(P::load(tops_ + run * kWidth) - near * near, floor()) == all) continue;
        visit([&](int k) SE2_LAMBDA {
          const T distance = (from + T(k)) * step + gap;
          return row(run * kLineRun + k) - distance * distance;
        });
      }
    }
  }

  __attribute__((noinline)) P log_sum(int64_t output, P ceiling) const {
    const Nearest nearest = nearest_row(job_.pass, rows_, output);
    P best = -Number<T>::huge, total = T(0);
    each_run(
        nearest, ceiling, [&]() SE2_LAMBDA { return best; },
        [&](auto term) SE2_LAMBDA {
          SE2_UNROLL
          for (int k = 0; k < kLineRun; ++k) best = max(term(k), best);
        });
    const P floor = best - job_.negligible;
    each_run(
        nearest, ceiling, [&]() SE2_LAMBDA { return floor; },
        [&](auto term) SE2_LAMBDA {
          P sum = T(0);
          SE2_UNROLL
          for (int k = 0; k < kLineRun; ++k) sum += exp(min(term(k) - best, P(0)));
          total += sum;
        });
    return best + (log(total) + T(job_.pass.gain));
  }

  const LineJob<T>& job_;
  const int64_t rows_, left_;
  const int first_lane_, lanes_;
  const T* const input_;
  T *const output_, *const copy_, *const terms_, *const tops_;
};

template <class T>
void line_pass(const LineJob<T>& job, int64_t plane, int64_t strip, T* scratch) {
  LineTask<T> task(job, plane, strip, scratch);
  if (!job.pass.in_logs) return task.linear();
  job.whole ? task.whole_log() : task.banded_log();
}

}  // namespace se2cuda::cpu::SE2_ISA
