// The hop of common/hop.hpp. A task stages a band of rows with its halo, and walks it in tiles that
// are one vector wide. A tile that no mass reaches costs only its levels, and one that is not
// wanted costs nothing.
#pragma once

#include <type_traits>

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
    const int64_t tiles = 2 * tables_.taps + tables_.row() + 2 * tables_.slices;
    const int64_t vectors = int64_t(tables_.slices + 1) * (tables_.taps + 1);
    return tiles * kTile + vectors * kLanes<T> + planes() * plane_;
  }

  void run(int64_t plan, int64_t band, T* scratch) {
    const FlushToZero flush;
    const int64_t members = step_.output.members, top = band * rows_;
    const int64_t slices = tables_.slices, taps = tables_.taps;
    const auto take = [&](int64_t size) { return (scratch += size) - size; };
    output_ = field_of<T>(step_.output, plan / members, plan % members);
    levels_ = take(taps * kTile), paid_ = take(taps * kTile);
    totals_ = take(tables_.row() * kTile);
    samples_ = take(slices * kTile), factors_ = take(slices * kTile);
    bounds_ = take(slices * kLanes<T>), seen_ = take(slices * taps * kLanes<T>);
    near_ = take(taps * kLanes<T>);
    tops_ = scratch + step_.radius * (pitch_ + 1);
    logs_ = tops_ + plane_, masses_ = logs_ + slices * plane_;
    tolls_ = masses_ + slices * plane_, surcharges_ = tolls_ + bool(tables_.tolls) * plane_;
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

  int64_t planes() const {
    return 1 + bool(tables_.tolls) + (2 + bool(tables_.surcharges)) * tables_.slices;
  }

  V cells(const T* field, int64_t slice, int64_t y, int64_t x) const {
    return V::load(field + (slice * height_ + y) * width_ + x, width_ - x, 0);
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
    for (int plane = 0; plane < planes(); ++plane) {
      T* row = tops_ + plane * plane_ + place;
      if (left < first) fill_zero(row + left, first - left);
      if (last < right) fill_zero(row + last, right - last);
    }
    for (int64_t x = first; x < last; x += lanes) {
      V top = kNothing;
      for (int j = 0; j < tables_.slices; ++j) {
        V logs = cells(input, j, y, x) + cells(tables_.before, j, y, x);
        logs = if_nan(logs, V(kInfinity<T>), logs);
        logs.store(logs_ + j * plane_ + place + x);
        top = max(logs, top);
      }
      top.store(tops_ + place + x);
      if (tables_.tolls) cells(tables_.tolls, 0, y, x).store(tolls_ + place + x);
      for (int j = 0; j < tables_.slices; ++j) {
        const int64_t own = j * plane_ + place + x;
        if (tables_.surcharges) {
          cells(tables_.surcharges, j, y, x).store(surcharges_ + own);
        } else {
          raised(V::load(logs_ + own), top).store(masses_ + own);
        }
      }
    }
  }

  template <class P>
  static SE2_INLINE P raised(P logs, P top) {
    return exp(min(logs - max(top, P(-Number<T>::huge)), P(0)), kRoom);
  }

  // A whole tile of a plane, or one row of it.
  template <class P = Tile>
  SE2_INLINE P rows_at(const T* plane) const {
    if constexpr (std::is_same_v<P, V>) {
      return V::load(plane);
    } else {
      return Tile::template join<kLanes<T>>([&](int r)
                                                SE2_LAMBDA { return V::load(plane + r * pitch_); });
    }
  }

  int64_t shift(int tap) const { return tables_.dy(tap) * pitch_ + tables_.dx(tap); }

  // The integral of a plane over half of a tap's segment, from this end in this direction.
  template <class P>
  SE2_INLINE P half_way(int tap, const T* end, int direction) const {
    const int32_t* crossed = tables_.crossed(tap);
    P sum = T(0);
    for (int k = 0; k < crossed[0]; ++k) {
      const int64_t away = crossed[1 + 2 * k] * pitch_ + crossed[2 + 2 * k];
      sum += rows_at<P>(end + direction * away) * tables_.shares(tap)[k];
    }
    return sum;
  }
  template <class P = Tile>
  SE2_INLINE P near_half(int tap, const T* plane) const {
    return half_way<P>(tap, plane, 1);
  }
  template <class P = Tile>
  SE2_INLINE P far_half(int tap, const T* plane) const {
    return half_way<P>(tap, plane + shift(tap), -1);
  }

  // Stores top + peak - toll for each tap, or -inf where it is barred, and returns the largest.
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
        Tile top = rows_at(tops_ + place + shift(tap)) + tables_.peaks[tap];
        if (tables_.tolls) {
          const Tile toll = near_half(tap, tolls_ + place) + far_half(tap, tolls_ + place);
          toll.store(paid_ + tap * kTile);
          top = if_below(toll, Tile(kInfinity<T>), top - toll, Tile(kNothing));
        }
        const Tile own = if_below(Tile(0), is_clear, top, Tile(kNothing));
        own.store(levels_ + tap * kTile);
        level = max(own, level);
      }
    }
    return level;
  }

  static SE2_INLINE bool any_above(Tile x, T bound) { return x.highest().first() > bound; }

  // Adds a tap's terms to the totals, from the samples of each source and each output's factor.
  template <class Samples, class Factor>
  SE2_INLINE void add_terms(int tap, Samples samples_of, Factor factor_of) const {
    const int64_t row = tables_.row();
    for (int group = 0; group < tables_.groups; ++group) {
      const int32_t* sources = tables_.sources(tap, group);
      if (!sources[0]) continue;
      const T* weights = tables_.weights + tables_.place(tap) + group * kHopGroup;
      Tile sums[kHopGroup] = {};
      for (const int32_t *j = sources + 1, *end = j + sources[0]; j != end; ++j) {
        const Tile samples = samples_of(*j);
        SE2_UNROLL
        for (int k = 0; k < kHopGroup; ++k) sums[k] += samples * weights[*j * row + k];
      }
      SE2_UNROLL
      for (int k = 0; k < kHopGroup; ++k) {
        const int i = group * kHopGroup + k;
        (Tile::load(totals_ + i * kTile) + sums[k] * factor_of(i)).store(totals_ + i * kTile);
      }
    }
  }

  __attribute__((noinline)) void add_tap(int tap, const T* masses, const Tile& factor) const {
    const int64_t plane = plane_;
    add_terms(
        tap, [&](int j) SE2_LAMBDA { return rows_at(masses + j * plane); },
        [&](int) SE2_LAMBDA { return factor; });
  }

  __attribute__((noinline)) void add_surcharged_tap(int tap, int64_t place, const Tile& level) {
    const Tile top = rows_at(tops_ + place + shift(tap)), own = Tile::load(levels_ + tap * kTile);
    for (int j = 0; j < tables_.slices; ++j) {
      const int64_t slice = j * plane_ + place;
      const Tile logs = rows_at(logs_ + slice + shift(tap)) - far_half(tap, surcharges_ + slice);
      raised(logs, top).store(samples_ + j * kTile);
      raised(own - near_half(tap, surcharges_ + slice), level).store(factors_ + j * kTile);
    }
    add_terms(
        tap, [&](int j) SE2_LAMBDA { return Tile::load(samples_ + j * kTile); },
        [&](int i)
            SE2_LAMBDA { return Tile::load(factors_ + smaller(i, tables_.slices - 1) * kTile); });
  }

  void tile(int64_t y, int64_t x, int64_t place) {
    const bool is_wanted = wanted_columns(y, kHopRows, {x, x + kLanes<T>}).last > 0;
    const Tile level = is_wanted ? find_levels(y, x, place) : Tile(kNothing);
    const bool is_reached = any_above(level, kNothing);
    if (is_reached) fill_zero(totals_, tables_.row() * kTile);
    for (int tap = 0; is_reached && tap < tables_.taps; ++tap) {
      const Tile factor = raised(Tile::load(levels_ + tap * kTile), level);
      if (!any_above(factor, 0)) continue;
      if (tables_.surcharges) {
        add_surcharged_tap(tap, place, level);
      } else {
        add_tap(tap, masses_ + place + shift(tap), factor);
      }
    }
    for (int r = 0; r < kHopRows && y + r < height_; ++r) {
      const V own = level.template split<kLanes<T>>(r);
      bool has_bounds = false;
      for (int i = 0; i < tables_.slices; ++i) {
        V logs = kNothing;
        if (is_reached) {
          const V total = V::load(totals_ + i * kTile + r * kLanes<T>);
          const V after = cells(tables_.after, i, y + r, x);
          const bool is_doubtful =
              lanes_below(total, V(tables_.trusted)) & lanes_below(V(kNothing), min(own, after));
          if (is_doubtful && !has_bounds) bound_slices(r, place + r * pitch_), has_bounds = true;
          logs = is_doubtful ? term_by_term(i, place + r * pitch_) : log(total, 3 * kRoom) + own;
          logs = if_below(own, V(kInfinity<T>), logs + after, own - own);
        }
        logs.store(output_ + (i * height_ + y + r) * width_ + x, width_ - x);
      }
    }
  }

  // Stores what one row of a tile sees of each slice by each tap, and the most by any.
  __attribute__((noinline)) void bound_slices(int r, int64_t place) {
    for (int j = 0; j < tables_.slices; ++j) {
      V top = kNothing;
      for (int tap = 0; tap < tables_.taps; ++tap) {
        const int64_t row = tap * kTile + r * kLanes<T>, slice = j * plane_ + place;
        V logs = V::load(logs_ + slice + shift(tap));
        if (tables_.tolls) logs = logs - V::load(paid_ + row);
        if (tables_.surcharges) logs = logs - far_half<V>(tap, surcharges_ + slice);
        logs = if_below(V(kNothing), V::load(levels_ + row), logs, V(kNothing));
        logs.store(seen_ + (int64_t(j) * tables_.taps + tap) * kLanes<T>);
        top = max(logs, top);
      }
      top.store(bounds_ + j * kLanes<T>);
    }
  }

  // Calls visit(terms) for the taps of each slice that may be above floor() in some lane.
  template <class Floor, class Visit>
  SE2_INLINE void each_term(int output, Floor floor, Visit visit) const {
    for (int k = 0, j = output; k < tables_.slices; ++k, j = j + 1 < tables_.slices ? j + 1 : 0) {
      const int pair = j * tables_.row() + output;
      const T* seen = seen_ + int64_t(j) * tables_.taps * kLanes<T>;
      if (!lanes_below(floor(), V::load(bounds_ + j * kLanes<T>) + tables_.ceilings[pair]))
        continue;
      for (int tap = 0; tap < tables_.taps; ++tap) {
        const V logs = V::load(seen + tap * kLanes<T>) - V::load(near_ + tap * kLanes<T>);
        visit(logs + tables_.gains[tables_.place(tap) + pair]);
      }
    }
  }

  __attribute__((noinline)) V term_by_term(int output, int64_t place) {
    for (int tap = 0; tap < tables_.taps; ++tap) {
      V near = T(0);
      if (tables_.surcharges) near = near_half<V>(tap, surcharges_ + output * plane_ + place);
      near.store(near_ + tap * kLanes<T>);
    }
    V best = kNothing, total = T(0);
    each_term(
        output, [&]() SE2_LAMBDA { return best; },
        [&](V terms) SE2_LAMBDA { best = max(terms, best); });
    // Even 2^16 terms under this add up to less than a rounding. The second part outlasts rounding.
    const V top = max(best, V(-Number<T>::huge));
    const V floor = top - T(sizeof(T) == 4 ? 28 : 48) - abs(top) * (2 * Number<T>::epsilon);
    each_term(
        output, [&]() SE2_LAMBDA { return floor; },
        [&](V terms) SE2_LAMBDA {
          if (lanes_below(floor, terms)) total += exp(min(terms - top, V(0)));
        });
    return log(total) + best;
  }

  const Hop& step_;
  const HopTables<T> tables_;
  const int64_t height_, width_, rows_, pitch_, plane_;
  T* output_ = nullptr;
  // Tiles: of each tap, and of each slice.
  T *levels_ = nullptr, *paid_ = nullptr;
  T *totals_ = nullptr, *samples_ = nullptr, *factors_ = nullptr;
  // Vectors, for the sums that go term by term.
  T *bounds_ = nullptr, *seen_ = nullptr, *near_ = nullptr;
  // Planes in a row, each at its first cell.
  T *tops_ = nullptr, *logs_ = nullptr, *masses_ = nullptr;
  T *tolls_ = nullptr, *surcharges_ = nullptr;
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
