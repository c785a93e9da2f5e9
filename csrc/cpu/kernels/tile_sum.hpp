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

constexpr int kMaxPairs = 64;  // per call of TileSum::add

// A list of input tiles of one slice, each as its index in memory and the offset D.
template <class T>
struct Pairs {
  alignas(64) T offset_x[kMaxPairs], offset_y[kMaxPairs];
  const T* values[kMaxPairs];
  int count;
};

// The sum is exp(reference) * scaled, lane by lane.
template <class T>
class TileSum {
  using S = Square<T>;

 public:
  // negligible: a term this far below the largest may be left out.
  TileSum(bool factored, T negligible) : factored_(factored), negligible_(negligible) {}

  SE2_INLINE void clear() { reference_ = -Number<T>::huge, scaled_ = T(0); }
  SE2_INLINE S value() const { return reference_ + log(scaled_); }

  // Roughly the log of the largest term of pair k in the latest call.
  SE2_INLINE const T* scores() const { return score_; }

  SE2_INLINE void add(const Form<T>& form, T cost, const Pairs<T>& pairs) {
    factored_ ? add_factored(form, cost, pairs) : add_direct(form, cost, pairs);
  }

 private:
  struct Projections {
    S along, across;
  };

  static SE2_INLINE Projections project(const Form<T>& form, const Pairs<T>& pairs, int first) {
    const S x = S::load(pairs.offset_x + first), y = S::load(pairs.offset_y + first);
    const T *head = form.axes_head, *tail = form.axes_tail;
    return {(x * head[0] + y * head[1]) + (x * tail[0] + y * tail[1]),
            (x * head[2] + y * head[3]) + (x * tail[2] + y * tail[3])};
  }

  SE2_INLINE void raise_reference(S peak) {
    scaled_ = scaled_ * exp(reference_ - peak);
    reference_ = peak;
  }

  void add_factored(const Form<T>& form, T cost, const Pairs<T>& pairs) {
    const int count = pairs.count;
    alignas(64) T gradient_x[kMaxPairs], gradient_y[kMaxPairs];
    for (int k = 0; k < count; k += 16) {
      const auto [u, v] = project(form, pairs, k);
      (S(2) * (u * form.axes[0] + v * form.axes[2])).store(gradient_x + k);
      (S(2) * (u * form.axes[1] + v * form.axes[3])).store(gradient_y + k);
      (S(-cost) - u * u - v * v).store(score_ + k);
    }

    Tile<T> inner[kMaxPairs], outer[kMaxPairs];
    S peak = reference_;
    for (int k = 0; k < count; ++k) {
      const S tilt = lane_x<T>() * gradient_x[k] + lane_y<T>() * gradient_y[k];
      const S tilted = S::load(pairs.values[k]) + tilt;
      const S top = tilted.highest(), score = top + score_[k];
      score_[k] = score.first();
      (tilted - top).store(inner[k].value);
      (score - tilt).store(outer[k].value);
      peak = max(score - tilt, peak);
    }
    raise_reference(peak);

    // Short loops of their own keep each chain of latencies within the core's window.
    for (int k = 0; k < count; ++k) {
      exp(S::load(inner[k].value)).store(inner[k].value);
      exp(S::load(outer[k].value) - peak).store(outer[k].value);
    }
    S scaled = scaled_;
    for (int k = 0; k < count; ++k) {
      constexpr int chains = S::parts == 1 ? 2 : 1;
      S sums[chains];
      SE2_UNROLL
      for (int q = 0; q < 16; ++q) {
        const S term = S::load(form.coupling[q].value) * inner[k].value[q];
        sums[q % chains] = q < chains ? term : sums[q % chains] + term;
      }
      if constexpr (chains == 2) sums[0] += sums[1];
      scaled += sums[0] * S::load(outer[k].value);
    }
    scaled_ = scaled;
  }

  void add_direct(const Form<T>& form, T cost, const Pairs<T>& pairs) {
    alignas(64) T along[kMaxPairs], across[kMaxPairs];
    for (int k = 0; k < pairs.count; k += 16) {
      const auto [u, v] = project(form, pairs, k);
      u.store(along + k);
      v.store(across + k);
    }
    for (int k = 0; k < pairs.count; ++k) {
      Tile<T> terms[16];
      const S floor = reference_ - negligible_;
      S peak = -kInfinity<T>;
      int kept = 0;
      SE2_UNROLL
      for (int q = 0; q < 16; ++q) {
        const S u = S::load(form.along[q].value) + along[k];
        const S v = S::load(form.across[q].value) + across[k];
        const S term = S(pairs.values[k][q] - cost) - u * u - v * v;
        term.store(terms[kept].value);
        kept += lanes_below(term, floor) != 0xffff;
        peak = max(term, peak);
      }
      score_[k] = peak.lowest().first();
      if (!kept) continue;
      raise_reference(max(peak, reference_));
      for (int q = 0; q < kept; ++q) scaled_ += exp(S::load(terms[q].value) - reference_);
    }
  }

  S reference_, scaled_;
  alignas(64) T score_[kMaxPairs];
  const bool factored_;
  const T negligible_;
};

}  // namespace se2cuda::cpu::SE2_ISA
