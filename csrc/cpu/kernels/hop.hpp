// The hop of common/hop.hpp. A task stages a band of rows with its halo, and walks it in tiles that
// are one vector wide. A tile that no mass reaches costs only its levels, and one that is not
// wanted costs nothing.
#pragma once

#include "common/hop.hpp"
#include "cpu/simd/math.hpp"
#include "cpu/tasks.hpp"

namespace se2cuda::cpu::SE2_ISA {

constexpr int kHopRows = kRegisters == 32 ? 6 : 3;
static_assert((kHopGroup + 1) * kHopRows < kRegisters, "sums, samples and a weight must fit");
constexpr int kLeastHopBand = 12;  // rows; a flatter band would spend more on staging its halo

template <class T>
class HopBand {
  using V = Vector<T>;
  using Tile = Pack<T, kHopRows * kLanes<T>>;
  static constexpr int kTile = kHopRows * kLanes<T>, kRoom = kHopRoom<T>;
  static constexpr T kNothing = -kInfinity<T>;

 public:
  explicit HopBand(const Hop& step)
      : step_(step),
        tables_(tables_of<T>(step)),
        height_(step.output.height),
        width_(step.output.width),
        rows_(round_up(larger<int64_t>(step.radius, kLeastHopBand), kHopRows)),
        pitch_(round_up(width_, kLanes<T>) + 2 * step.radius),
        plane_(round_up((rows_ + 2 * step.radius) * pitch_, 16)) {}

  int64_t count() const { return ceil_div(height_, rows_); }
  int64_t scratch() const {
    return (2 * tables_.slices + 1) * plane_ + (tables_.taps + 2 * tables_.row()) * kTile;
  }

  void run(int64_t plan, int64_t band, T* scratch) {
    const FlushToZero flush;
    const int64_t members = step_.output.members, top = band * rows_;
    output_ = field_of<T>(step_.output, plan / members, plan % members);
    levels_ = scratch, totals_ = levels_ + tables_.taps * kTile;
    bounds_ = totals_ + tables_.row() * kTile;
    tops_ = bounds_ + tables_.row() * kTile + step_.radius * (pitch_ + 1);
    logs_ = tops_ + plane_, masses_ = logs_ + tables_.slices * plane_;
    const int64_t rows = round_up(smaller(rows_, height_ - top), kHopRows);
    const T* input = field_of<T>(step_.logs, plan / members, plan % members);
    const Span columns = wanted_columns(top, rows_, {0, width_});
    for (int64_t y = -step_.radius; columns.first < columns.last && y < rows + step_.radius; ++y)
      stage(input, top + y, y * pitch_, columns);
    for (int64_t y = 0; y < rows; y += kHopRows)
      for (int64_t x = 0; x < width_; x += kLanes<T>) tile(top + y, x, y * pitch_ + x);
  }

 private:
  struct Span {
    int64_t first, last;
  };

  // The part of these columns that holds the wanted positions of some rows.
  Span wanted_columns(int64_t top, int64_t rows, Span columns) const {
    if (!tables_.wanted) return columns;
    Span found{width_, 0};
    for (int64_t y = top; y < smaller(top + rows, height_); ++y) {
      for (int64_t x = columns.first; x < smaller(columns.last, width_); ++x)
        if (tables_.wanted[y * width_ + x])
          found = {smaller(found.first, x), larger(found.last, x + 1)};
    }
    return found;
  }

  V damping(int64_t slice, int64_t y, int64_t x) const {
    const T* cells = damping_of<T>(step_, slice);
    return cells ? V::load(cells + y * width_ + x, width_ - x, 0) : V(0);
  }

  // Stages what the tiles of these columns can read. No clear tap leaves the grid, so what lies
  // outside only has to be a number.
  void stage(const T* input, int64_t y, int64_t place, Span columns) {
    constexpr int64_t lanes = kLanes<T>;
    const int64_t left = columns.first / lanes * lanes - step_.radius;
    const int64_t right = round_up(columns.last, lanes) + step_.radius;
    const bool is_inside = y >= 0 && y < height_;
    const int64_t first = is_inside ? larger<int64_t>(left, 0) / lanes * lanes : right;
    const int64_t last = is_inside ? round_up(smaller(right, width_), lanes) : right;
    for (int plane = 0; plane <= 2 * tables_.slices; ++plane) {
      T* row = tops_ + plane * plane_ + place;
      if (left < first) fill_zero(row + left, first - left);
      if (last < right) fill_zero(row + last, right - last);
    }
    for (int64_t x = first; x < last; x += lanes) {
      V top = kNothing;
      for (int j = 0; j < tables_.slices; ++j) {
        V logs = V::load(input + (j * height_ + y) * width_ + x, width_ - x, 0) + damping(j, y, x);
        logs = if_nan(logs, V(kInfinity<T>), logs);
        logs.store(logs_ + j * plane_ + place + x);
        top = max(logs, top);
      }
      top.store(tops_ + place + x);
      for (int j = 0; j < tables_.slices; ++j)
        raised(V::load(logs_ + j * plane_ + place + x), top)
            .store(masses_ + j * plane_ + place + x);
    }
  }

  template <class P>
  static SE2_INLINE P raised(P logs, P top) {
    return exp(min(logs - max(top, P(-Number<T>::huge)), P(0)), kRoom);
  }

  SE2_INLINE Tile rows_at(const T* cells) const {
    return Tile::template join<kLanes<T>>([&](int r)
                                              SE2_LAMBDA { return V::load(cells + r * pitch_); });
  }

  int64_t shift(int tap) const { return tables_.dy(tap) * pitch_ + tables_.dx(tap); }

  // Stores top + peak for each tap, or -inf where it is not clear, and returns the largest.
  Tile find_levels(int64_t y, int64_t x, int64_t place) {
    typedef int32_t Words __attribute__((vector_size(kLanes<T> * sizeof(int32_t))));
    Tile level = kNothing;
    for (int first = 0; first < tables_.taps; first += 32) {
      Words words[kHopRows] = {};
      for (int r = 0; r < kHopRows && y + r < height_; ++r) {
        const int64_t position = (y + r) * width_ + x;
        const int32_t* clear = tables_.clear + first / 32 * height_ * width_ + position;
        int32_t own[kLanes<T>] = {};
        for (int64_t k = 0; k < smaller<int64_t>(width_ - x, kLanes<T>); ++k)
          own[k] = !tables_.wanted || tables_.wanted[position + k] ? clear[k] : 0;
        __builtin_memcpy(words + r, own, sizeof own);
      }
      for (int tap = first; tap < smaller(first + 32, tables_.taps); ++tap) {
        Tile is_clear;
        SE2_UNROLL
        for (int r = 0; r < kHopRows; ++r)
          is_clear.part[r] = __builtin_convertvector(words[r] >> (tap - first) & 1, Register<T>);
        const Tile top = rows_at(tops_ + place + shift(tap)) + tables_.peaks[tap];
        const Tile own = if_below(Tile(0), is_clear, top, Tile(kNothing));
        own.store(levels_ + tap * kTile);
        level = max(own, level);
      }
    }
    return level;
  }

  static SE2_INLINE bool any_above(Tile x, T bound) { return x.highest().first() > bound; }

  __attribute__((noinline)) void add_tap(int tap, const T* masses, const Tile& factor) const {
    const int64_t plane = plane_, row = tables_.row();
    for (int group = 0; group < tables_.groups; ++group) {
      const int32_t* sources = tables_.sources(tap, group);
      if (!sources[0]) continue;
      const T* weights = tables_.weights + tables_.place(tap) + group * kHopGroup;
      Tile sums[kHopGroup] = {};
      for (const int32_t *j = sources + 1, *end = j + sources[0]; j != end; ++j) {
        const Tile samples = rows_at(masses + *j * plane);
        SE2_UNROLL
        for (int k = 0; k < kHopGroup; ++k) sums[k] += samples * weights[*j * row + k];
      }
      SE2_UNROLL
      for (int k = 0; k < kHopGroup; ++k) {
        T* total = totals_ + (group * kHopGroup + k) * kTile;
        (Tile::load(total) + sums[k] * factor).store(total);
      }
    }
  }

  void tile(int64_t y, int64_t x, int64_t place) {
    const bool is_wanted = wanted_columns(y, kHopRows, {x, x + kLanes<T>}).last > 0;
    const Tile level = is_wanted ? find_levels(y, x, place) : Tile(kNothing);
    const bool is_reached = any_above(level, kNothing);
    if (is_reached) fill_zero(totals_, tables_.row() * kTile);
    for (int tap = 0; is_reached && tap < tables_.taps; ++tap) {
      const Tile factor = raised(Tile::load(levels_ + tap * kTile), level);
      if (any_above(factor, 0)) add_tap(tap, masses_ + place + shift(tap), factor);
    }
    for (int r = 0; r < kHopRows && y + r < height_; ++r) {
      const V own = level.template split<kLanes<T>>(r);
      bool has_bounds = false;
      for (int i = 0; i < tables_.slices; ++i) {
        V logs = kNothing;
        if (is_reached) {
          const V total = V::load(totals_ + i * kTile + r * kLanes<T>);
          const V after = damping(i, y + r, x);
          const bool is_doubtful =
              lanes_below(total, V(tables_.trusted)) & lanes_below(V(kNothing), min(own, after));
          if (is_doubtful && !has_bounds) bound_slices(r, place + r * pitch_), has_bounds = true;
          logs = is_doubtful ? term_by_term(i, r, place + r * pitch_) : log(total, 3 * kRoom) + own;
          logs = if_below(own, V(kInfinity<T>), logs + after, own - own);
        }
        logs.store(output_ + (i * height_ + y + r) * width_ + x, width_ - x);
      }
    }
  }

  SE2_INLINE V seen(int tap, int r, const T* logs) const {
    const V level = V::load(levels_ + tap * kTile + r * kLanes<T>);
    return if_below(V(kNothing), level, V::load(logs + shift(tap)), V(kNothing));
  }

  // Stores the largest log of each slice that one row of a tile can see.
  __attribute__((noinline)) void bound_slices(int r, int64_t place) {
    for (int j = 0; j < tables_.slices; ++j) {
      V top = kNothing;
      for (int tap = 0; tap < tables_.taps; ++tap)
        top = max(seen(tap, r, logs_ + j * plane_ + place), top);
      top.store(bounds_ + j * kLanes<T>);
    }
  }

  // Calls visit(terms) for the taps of each slice that may be above floor() in some lane.
  template <class Floor, class Visit>
  SE2_INLINE void each_term(int output, int r, int64_t place, Floor floor, Visit visit) const {
    for (int k = 0, j = output; k < tables_.slices; ++k, j = j + 1 < tables_.slices ? j + 1 : 0) {
      const T* logs = logs_ + j * plane_ + place;
      const T* gains = tables_.gains + j * tables_.row() + output;
      if (!lanes_below(floor(), V::load(bounds_ + j * kLanes<T>) + gains[0])) continue;
      for (int tap = 0; tap < tables_.taps; ++tap)
        visit(seen(tap, r, logs) + gains[tables_.place(tap)]);
    }
  }

  __attribute__((noinline)) V term_by_term(int output, int r, int64_t place) const {
    V best = kNothing, total = T(0);
    each_term(
        output, r, place, [&]() SE2_LAMBDA { return best; },
        [&](V terms) SE2_LAMBDA { best = max(terms, best); });
    // Even 2^16 terms under this add up to less than a rounding. The second part outlasts rounding.
    const V top = max(best, V(-Number<T>::huge));
    const V floor = top - T(sizeof(T) == 4 ? 28 : 48) - abs(top) * (2 * Number<T>::epsilon);
    each_term(
        output, r, place, [&]() SE2_LAMBDA { return floor; },
        [&](V terms) SE2_LAMBDA {
          if (lanes_below(floor, terms)) total += exp(min(terms - top, V(0)));
        });
    return log(total) + best;
  }

  const Hop& step_;
  const HopTables<T> tables_;
  const int64_t height_, width_, rows_, pitch_, plane_;
  T *output_ = nullptr, *levels_ = nullptr, *totals_ = nullptr, *bounds_ = nullptr;
  T *tops_ = nullptr, *logs_ = nullptr, *masses_ = nullptr;  // planes in a row, at the first cell
};

template <class T>
void perform(const Hop& step, const se2cuda_cpu_context& context) {
  const HopBand<T> bands(step);
  const int64_t plans = step.output.problems * step.output.members, count = bands.count();
  const double work = double(plans * cells_of(step.output)) * double(step.gains.slices) *
                      double(step.output.slices + 4);
  for_each_task<T>(context, plans * count, work, bands.scratch(), [&](int64_t task, T* scratch) {
    HopBand<T>(bands).run(task / count, task % count, scratch);
  });
}

}  // namespace se2cuda::cpu::SE2_ISA
