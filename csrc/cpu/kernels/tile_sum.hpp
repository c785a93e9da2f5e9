// Adds input tiles to the log-sum-exp of one output tile. With D the offset between their centres,
// p and q positions inside the output and input tile, and g the gradient of Q at D,
//
//   f(q) - Q(D + p - q) = [f(q) + g . q] + [-Q(D) - g . p] - Q(p - q).
//
// The last term is a fixed 16 x 16 matrix, so 256 terms cost two exponentials and 16 multiply-adds.
// For a kernel so narrow that this matrix underflows, each term gets its own exponential.
#pragma once

#include "cpu/kernels/tree.hpp"

namespace se2cuda::cpu::SE2_ISA {

// The sum is exp(reference) * scaled, lane by lane. Tiles are listed, then summed in bulk: long
// loops over independent tiles hide latencies and have few branches to mispredict.
template <class T>
class TileSum {
  using S = Square<T>;
  static constexpr int kCapacity = 160;

 public:
  struct Pair {
    const Link<T>* link;
    int32_t tile;
  };

  // negligible: a term this far below the largest may be left out.
  TileSum(const LogJob<T>& job, const Tile<T>* tiles, T negligible)
      : tiles_(tiles), factored_(job.factored), negligible_(negligible) {}

  SE2_INLINE void clear() {
    reference_ = -Number<T>::huge;
    scaled_ = T(0);
    best_score_ = -kInfinity<T>;
  }

  // Lists the tiles first_tile + k for each bit k, at the offsets D.
  SE2_INLINE void add(const Link<T>& link, int32_t first_tile, unsigned bits, S x, S y) {
    if (count_ > kCapacity - 32 || run_count_ == kCapacity) flush();
    const Form<T>& form = *link.form;
    const T *head = form.axes_head, *tail = form.axes_tail;
    const S u = (x * head[0] + y * head[1]) + (x * tail[0] + y * tail[1]);
    const S v = (x * head[2] + y * head[3]) + (x * tail[2] + y * tail[3]);
    const S columns[] = {factored_ ? (u * form.axes[0] + v * form.axes[2]) * 2 : u,
                         factored_ ? (u * form.axes[1] + v * form.axes[3]) * 2 : v,
                         S(-link.cost) - u * u - v * v};
    count_ = append_lanes(bits, count_, first_tile, tile_, columns, columns_);
    run_count_ += &link != latest_link_;
    latest_link_ = &link;
    runs_[run_count_ - 1] = {&link, count_};
  }

  SE2_INLINE S value() {
    flush();
    return reference_ + log(scaled_);
  }

  // The pair with about the largest term, as of the latest value() that had any; null before that.
  Pair best() const { return best_; }

 private:
  struct Run {
    const Link<T>* link;
    int end;
  };

  void flush() {
    if (count_) {
      factored_ ? sum_factored() : sum_direct();
      note_best();
    }
    count_ = run_count_ = 0;
    latest_link_ = nullptr;
  }

  SE2_INLINE void raise_reference(S peak) {
    scaled_ = scaled_ * exp(reference_ - peak);
    reference_ = peak;
  }

  void sum_factored() {
    const int count = count_;
    const T *gradient_x = columns_[0], *gradient_y = columns_[1];
    T* score = columns_[2];
    Tile<T> inner[kCapacity], outer[kCapacity];
    alignas(64) T top[kCapacity];

    // The last batch runs past the list, over entries that are stale but valid.
    for (int first = 0; first < count; first += 16) {
      const S tops = S::highest_of_each([&](int lane) SE2_LAMBDA {
        const int k = first + lane;
        const S tilted = S::load(tiles_[tile_[k]].value) + lane_x<T>() * gradient_x[k] +
                         lane_y<T>() * gradient_y[k];
        tilted.store(inner[k].value);
        return tilted;
      });
      tops.store(top + first);
      (S::load(score + first) + tops).store(score + first);
    }

    S peak = reference_;
    for (int k = 0; k < count; ++k) {
      exp(S::load(inner[k].value) - top[k]).store(inner[k].value);
      const S exponent = S(score[k]) - lane_x<T>() * gradient_x[k] - lane_y<T>() * gradient_y[k];
      exponent.store(outer[k].value);
      peak = max(exponent, peak);
    }
    raise_reference(peak);

    S scaled = scaled_;
    for (int run = 0, k = 0; run < run_count_; ++run) {
      const Form<T>& form = *runs_[run].link->form;
      for (const int end = runs_[run].end; k < end; ++k) {
        constexpr int chains = S::parts == 1 ? 2 : 1;
        const T* weights = opaque(inner[k].value);
        S sums[chains];
        SE2_UNROLL
        for (int q = 0; q < 16; ++q) {
          const S term = S::load(form.coupling[q].value) * weights[q];
          sums[q % chains] = q < chains ? term : sums[q % chains] + term;
        }
        if constexpr (chains == 2) sums[0] += sums[1];
        scaled += sums[0] * exp(S::load(outer[k].value) - peak);
      }
    }
    scaled_ = scaled;
  }

  void sum_direct() {
    const T *along = columns_[0], *across = columns_[1];
    for (int run = 0, k = 0; run < run_count_; ++run) {
      const Form<T>& form = *runs_[run].link->form;
      const T cost = runs_[run].link->cost;
      for (; k < runs_[run].end; ++k) {
        Tile<T> values, terms[16];
        (S::load(tiles_[tile_[k]].value) - cost).store(values.value);
        const S floor = reference_ - negligible_;
        S peak = -kInfinity<T>;
        int kept = 0;
        SE2_UNROLL
        for (int q = 0; q < 16; ++q) {
          const S u = S::load(form.along[q].value) + along[k];
          const S v = S::load(form.across[q].value) + across[k];
          const S term = S(opaque(values.value)[q]) - u * u - v * v;
          term.store(terms[kept].value);
          kept += lanes_below(term, floor) != 0xffff;
          peak = max(term, peak);
        }
        columns_[2][k] = peak.lowest().first();
        if (!kept) continue;
        raise_reference(max(peak, reference_));
        for (int q = 0; q < kept; ++q) scaled_ += exp(S::load(terms[q].value) - reference_);
      }
    }
  }

  SE2_INLINE void note_best() {
    T* score = columns_[2];
    S(-kInfinity<T>).store(score + count_);
    S peak = best_score_;
    for (int k = 0; k < count_; k += 16) peak = max(S::load(score + k), peak);
    peak = peak.highest();
    if (!(peak.first() > best_score_)) return;
    best_score_ = peak.first();
    int best = 0, run = 0;
    unsigned found;
    while (!(found = ~lanes_below(S::load(score + best), peak) & 0xffff)) best += 16;
    best += __builtin_ctz(found);
    while (runs_[run].end <= best) ++run;
    best_ = {runs_[run].link, tile_[best]};
  }

  const Tile<T>* const tiles_;
  const bool factored_;
  const T negligible_;
  S reference_, scaled_;
  // For each listed tile: the gradient g, or a . D and b . D; and its score, at first -Q(D) - cost.
  alignas(64) T columns_[3][kCapacity] = {};
  int32_t tile_[kCapacity] = {};
  Run runs_[kCapacity];
  int count_ = 0, run_count_ = 0;
  const Link<T>* latest_link_ = nullptr;
  Pair best_{};
  T best_score_ = 0;
};

}  // namespace se2cuda::cpu::SE2_ISA
