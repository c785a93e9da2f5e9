// Adds input tiles to the log-sum-exp of one output tile, by the cheapest way that has the range.
#pragma once

#include "cpu/kernels/factored_sum.hpp"
#include "cpu/kernels/separable_sum.hpp"

namespace se2cuda::cpu::SE2_ISA {

template <class T>
class TileSum {
  using S = Square<T>;

 public:
  struct Pair {
    const Link<T>* link;
    int32_t tile;
  };

  // The floor stays under the final sum. A term that lies under the largest one plus the cut may be
  // left out.
  TileSum(const LogJob<T>& job, const SliceTree<T>& item, const Floor<T>& floor, T cut)
      : job_(job), floor_(floor), cut_(cut), list_{item.tiles, item.blocks} {}

  SE2_INLINE void clear() { sum_ = {}, best_score_ = -kInfinity<double>; }

  // Starts from a sum that was taken elsewhere.
  SE2_INLINE void resume(S value) { clear(), sum_ = {value, T(1)}; }

  // Adds the tiles chosen(leaf) of each block of level 0 to the output tile at (x, y).
  template <class Chosen>
  __attribute__((noinline)) void add(T x, T y, const Nodes<T>* leaves, int count, Chosen chosen) {
    const Nodes<T>* const end = leaves + count;
    while ((leaves = list_.fill(x, y, leaves, end, chosen)) != end) flush();
  }

  SE2_INLINE S value() {
    flush();
    return sum_.value();
  }

  // The pair with about the largest term, as of the latest value() that had any; null before that.
  Pair best() const { return best_; }

 private:
  __attribute__((noinline)) void flush() {
    if (!list_.count) return list_.clear();
    if (job_.factoring == Factoring::kNone) {
      add_directly();
    } else {
      job_.factoring == Factoring::kInDouble ? add_in<double>() : add_in<T>();
    }
    list_.clear();
  }

  template <class W>
  void add_in() {
    alignas(64) W scores[kListed];
    const auto* remainders =
        static_cast<const Tile<W>*>(job_.remainders) + (list_.tiles - job_.tiles);
    Square<W> over_floor;
    if (floor_.height.first() > -Number<T>::huge &&
        sum_separable(list_, remainders, floor_, W(job_.most_amplitude), over_floor, scores)) {
      sum_.add(floor_.height, narrowed(over_floor));
    } else if constexpr (sizeof(W) == sizeof(T)) {
      add_factored(list_, sum_, scores);
    } else {
      RunningSum<W> wide;
      add_factored(list_, wide, scores);
      sum_.add(T(0), narrowed(wide.value()));
    }
    note_best(scores);
  }

  template <class W>
  static SE2_INLINE S narrowed(Square<W> values) {
    Tile<W> stored;
    values.store(stored.value);
    return S::load_converted(stored.value);
  }

  // Each term gets its own exponential.
  void add_directly() {
    T along[kListed], across[kListed], scores[kListed];
    list_.template project<T>([&](int k, const Gradient<T>& g) SE2_LAMBDA {
      g.along.store(along + k), g.across.store(across + k);
    });
    RunningSum<T> sum = sum_;
    for (int run = 0, k = 0; run < list_.run_count; ++run) {
      const Link<T>& link = *list_.runs[run].link;
      const Form<T>& form = *link.form;
      for (; k < list_.runs[run].end; ++k) {
        Tile<T> values;
        (S::load(list_.values(k)) - link.cost).store(values.value);
        const S peak = sum.add_each(cut_, [&](int q) SE2_LAMBDA {
          const S u = S::load(form.along[q].value) + along[k];
          const S v = S::load(form.across[q].value) + across[k];
          return S(opaque(values.value)[q]) - u * u - v * v;
        });
        scores[k] = peak.lowest().first();
      }
    }
    sum_ = sum;
    note_best(scores);
  }

  template <class W>
  SE2_INLINE void note_best(W* scores) {
    using Scores = Square<W>;
    Scores(-kInfinity<W>).store(scores + list_.count);
    Scores peak = -kInfinity<W>;
    for (int k = 0; k < list_.count; k += 16) peak = max(Scores::load(scores + k), peak);
    peak = peak.highest();
    if (!(peak.first() > best_score_)) return;
    best_score_ = peak.first();
    int best = 0, run = 0;
    unsigned found;
    while (!(found = ~lanes_below(Scores::load(scores + best), peak) & 0xffff)) best += 16;
    best += __builtin_ctz(found);
    while (list_.runs[run].end <= best) ++run;
    best_ = {list_.runs[run].link, list_.tile[best]};
  }

  const LogJob<T>& job_;
  const Floor<T>& floor_;
  const T cut_;
  RunningSum<T> sum_;
  TileList<T> list_;
  Pair best_{};
  double best_score_ = 0;
};

}  // namespace se2cuda::cpu::SE2_ISA
