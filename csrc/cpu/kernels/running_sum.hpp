// A log-sum-exp for each cell of a tile, with a running maximum.
#pragma once

#include "cpu/kernels/tree.hpp"

namespace se2cuda::cpu::SE2_ISA {

// The sum is exp(reference) * scaled.
template <class T>
struct RunningSum {
  using S = Square<T>;

  S reference = -Number<T>::huge, scaled = T(0);

  SE2_INLINE S value() const { return reference + log(scaled); }

  SE2_INLINE void raise_to(S peak) {
    scaled = scaled * exp(reference - peak);
    reference = peak;
  }

  // Adds exp(base + rest), without the rounding of that sum.
  SE2_INLINE void add(S base, S rest) {
    const S term = base + rest, lost = clamp((base - term) + rest, S(-1), S(1));
    raise_to(max(term, reference));
    scaled += exp((term - reference) + lost);
  }

  // Adds exp(term(q)) for each of 16 cells q, unless it lies under reference + cut in every lane.
  // Returns the largest term of each lane.
  template <class Term>
  SE2_INLINE S add_each(T cut, Term term) {
    const S negligible = reference + cut;
    Tile<T> terms[16];
    S peak = -kInfinity<T>;
    int kept = 0;
    SE2_UNROLL
    for (int q = 0; q < 16; ++q) {
      const S own = term(q);
      own.store(terms[kept].value);
      kept += lanes_below(own, negligible) != 0xffff;
      peak = max(own, peak);
    }
    if (!kept) return peak;
    raise_to(max(peak, reference));
    S sum = T(0);  // small terms would be lost one by one in the large sum
    for (int q = 0; q < kept; ++q) sum += exp(S::load(terms[q].value) - reference);
    scaled += sum;
    return peak;
  }
};

}  // namespace se2cuda::cpu::SE2_ISA
