// The passes of common/shear.hpp, from every input slice to one output slice.
//
// Lanes run along rows. The lattice is taken a phase at a time, with a spacing of one pixel, so
// that a row pass is a plain filter with weights of its row's own. The column pass goes down to a
// coarse lattice and up again, so its cost does not grow with the kernel's length.
#pragma once

#include "cpu/kernels/line_band.hpp"

namespace se2cuda::cpu::SE2_ISA {

// Measured. The stencil gains more from wide vectors than these passes do.
template <class T>
constexpr double kShearCost = kVectorBytes < 64 ? 0.75
                              : sizeof(T) == 4  ? 1.3
                                                : 1.0;

template <class T>
void find_peak(const ShearedJob<T>& job, int64_t item_slice) {
  const int64_t area = job.grid.height * job.grid.width;
  const bool in_logs = job.in_logs;
  const auto size = [in_logs](Vector<T> x) SE2_LAMBDA { return in_logs ? x : abs(x); };
  job.peaks[item_slice] = highest_in(job.input + item_slice * area, area, size).highest().first();
}

// Of the field that holds the slice. Sums are taken relative to it, as in the stencil.
template <class T>
SE2_INLINE T scale_of(const ShearedJob<T>& job, int64_t item_slice) {
  T peak = -Number<T>::huge;
  for (int64_t k = 0; k < job.grid.slices; ++k)
    peak = larger(job.peaks[item_slice - item_slice % job.grid.slices + k], peak);
  return job.in_logs ? peak : power_of_two_above(peak);
}

// Scales a slice, and writes it in both layouts.
template <class T>
void pad_slice(const ShearedJob<T>& job, int64_t item_slice) {
  using V = Vector<T>;
  const FlushToZero flush;
  const auto [plain, transposed] = job.layouts;
  const int64_t area = plain.rows * plain.columns;
  const T scale = scale_of(job, item_slice), inverse = 1 / scale;

  T* padded = job.padded + item_slice * (plain.size + transposed.size);
  fill_zero(padded, plain.size + transposed.size);
  for (int64_t y = 0; y < plain.rows; ++y) {
    T* row = padded + job.gap + y * plain.pitch;
    map_array(job.input + item_slice * area + y * plain.columns, row, plain.columns,
              [&](V x) SE2_LAMBDA { return job.in_logs ? lowered_exp(x, V(scale)) : x * inverse; });
    T* column = padded + transposed.first + job.gap + y;
    for (int64_t x = 0; x < plain.columns; ++x) column[x * transposed.pitch] = row[x];
  }
}

template <class T>
class ShearedTask {
  static constexpr int kRun = kRowRun<T>, kStrip = kLineStrip<T>;
  using Run = Pack<T, kRun>;
  using Strip = Pack<T, kStrip>;

 public:
  ShearedTask(const ShearedJob<T>& job, T* scratch)
      : job_(job),
        both_(job.layouts[0].size + job.layouts[1].size),
        totals_(scratch),
        lattice_(totals_ + both_ + kStrip),
        strip_(totals_ + both_ + job.lattice_size) {
    fill_zero(scratch, both_ + job.lattice_size);
  }

  void add(int64_t item_slice, const ShearedForm<T>& form, T weight) {
    const PaddedSlice& layout = job_.layouts[form.transposed];
    const T* source = job_.padded + item_slice * both_ + layout.first + job_.gap;
    const int64_t taps = 2 * form.reach + 1, length = layout.columns + taps - 1;
    const int64_t pitch = round_up(length, kRun) + 2 * kStrip;
    for (int64_t phase = 0; phase < form.phases; ++phase) {
      const T* weights = form.row_weights + phase * layout.rows * taps;
      for (int64_t y = 0; y < layout.rows; ++y) {
        T* row = lattice_ + y * pitch;
        for (int64_t v = 0; v < length; v += kRun)
          filter<1>(source + y * layout.pitch + v - (taps - 1), weights + y * taps, taps)
              .store(row + v);
        Strip(0).store(row - kStrip), Strip(0).store(row + length);
      }
      smooth_columns(form, layout.rows, length, pitch);
      for (int64_t y = 0; y < layout.rows; ++y) {
        T* total = totals_ + layout.first + y * layout.pitch;
        for (int64_t x = 0; x < layout.columns; x += kRun) {
          const Run sums =
              filter<-1>(lattice_ + y * pitch + x + taps - 1, weights + y * taps, taps);
          (Run::load(total + x) + sums * weight).store(total + x);
        }
      }
    }
  }

  void finish(T scale, T* output) const {
    using V = Vector<T>;
    const auto [plain, transposed] = job_.layouts;
    for (int64_t y = 0; y < plain.rows; ++y) {
      T* row = totals_ + y * plain.pitch;
      for (int64_t x = 0; x < plain.columns; ++x)
        row[x] += totals_[transposed.first + x * transposed.pitch + y];
      map_array(row, output + y * plain.columns, plain.columns, [&](V x) SE2_LAMBDA {
        return job_.in_logs ? trusted_log(x, V(scale)) : x * scale;
      });
    }
  }

 private:
  // The number of taps is odd.
  template <int direction>
  static SE2_INLINE Run filter(const T* samples, const T* weights, int64_t taps) {
    Run even = Run::load(samples) * weights[0], odd = T(0);
    for (int64_t k = 1; k < taps; k += 2) {
      (Run::parts > 4 ? even : odd) += Run::load(samples + direction * k) * weights[k];
      even += Run::load(samples + direction * (k + 1)) * weights[k + 1];
    }
    return even + odd;
  }

  // In place, a strip at a time. A strip crosses only some of the rows.
  void smooth_columns(const ShearedForm<T>& form, int64_t rows, int64_t length, int64_t pitch) {
    T* const coarse = strip_ + round_up(rows, kLineBlock) * kStrip;
    const int64_t last_shift = form.shifts[rows - 1];
    const int64_t end = larger<int64_t>(last_shift, 0) + length;
    for (int64_t left = smaller<int64_t>(last_shift, 0); left < end; left += kStrip) {
      int64_t first = rows, last = 0;
      for (int64_t y = 0; y < rows; ++y) {
        const int64_t column = left - form.shifts[y];
        if (column <= -kStrip || column >= length) continue;
        first = smaller(first, y), last = y + 1;
        Strip::load(lattice_ + y * pitch + column).store(strip_ + y * kStrip);
      }
      for (int64_t v = 0; v < form.points; v += kLineBlock) {
        const LineBand& band = form.down[v / kLineBlock];
        const int64_t skipped =
            smaller(larger(first, band.first_row), band.end_row) - band.first_row;
        sum_band({band.first_row + skipped, smaller(band.end_row, last),
                  band.first_weight + skipped * kLineBlock},
                 form.down_weights, strip_, coarse + v * kStrip);
      }
      for (int64_t y = first / kLineBlock * kLineBlock; y < last; y += kLineBlock)
        sum_band(form.up[y / kLineBlock], form.up_weights, coarse, strip_ + y * kStrip);
      for (int64_t y = first; y < last; ++y)
        Strip::load(strip_ + y * kStrip).store(lattice_ + y * pitch + left - form.shifts[y]);
    }
  }

  const ShearedJob<T>& job_;
  const int64_t both_;
  T *const totals_, *const lattice_, *const strip_;
};

template <class T>
void sheared_sum(const ShearedJob<T>& job, int64_t item_slice, T* scratch) {
  const int64_t own = item_slice % job.grid.slices;
  ShearedTask<T> task(job, scratch);
  {
    const FlushToZero flush;
    for (int64_t k = 0; k < job.turns; ++k) {
      const ShearedLink<T>& link = job.links[own * job.turns + k];
      task.add(item_slice - own + link.source, link.form, link.weight);
    }
  }
  task.finish(scale_of(job, item_slice),
              job.output + item_slice * job.grid.height * job.grid.width);
}

}  // namespace se2cuda::cpu::SE2_ISA
