// One hop of a path, in the log domain. With l = logs + damping,
//
//   output[i](x) = damping[i](x) + log of the sum over the taps t that are clear at x, and over
//                  the slices j, of exp(gains[t, j, i] + l[j](x + offsets[t])).
//
// A path spans hundreds of e-folds, but the orientations at one position seldom do. So a term is
//
//   exp(gain - peaks[t]) * exp(l[j] - top) * exp(top + peaks[t] - level) * exp(level),
//
// where `top` is the largest l at the tap's position, and `level` the largest top + peak that x can
// see. The first factor is a table, the second takes one exponential for each cell, and the third
// one for each position and tap. That leaves one multiply-add for each term. A sum that underflow
// may have eaten into is taken again, term by term.
#pragma once

#include "common/operations.hpp"

namespace se2cuda {

constexpr int kHopGroup = 4;  // outputs that share a list of the slices that feed them

// Each of the three factors is raised by this many bits, which leaves 2^26 for the count of terms.
template <class T>
constexpr int kHopRoom = sizeof(T) == 4 ? 34 : 332;

// The tables of a `Hop`, by their meaning.
template <class T>
struct HopTables {
  const int32_t *clear, *offsets, *all_sources;
  const uint8_t* wanted;  // or null for all positions
  const T *peaks, *gains, *weights;
  int taps, slices, groups;
  T trusted;  // all terms that underflow add up to less than a rounding of such a sum

  SE2_ANYWHERE int dy(int tap) const { return offsets[2 * tap]; }
  SE2_ANYWHERE int dx(int tap) const { return offsets[2 * tap + 1]; }
  // Their count, and then the slices.
  SE2_ANYWHERE const int32_t* sources(int tap, int group) const {
    return all_sources + (int64_t(tap) * groups + group) * (slices + 1);
  }
  SE2_ANYWHERE int row() const { return groups * kHopGroup; }
  // Of the first source and output of a tap, in `gains` and in `weights`.
  SE2_ANYWHERE int64_t place(int tap) const { return int64_t(tap) * slices * row(); }
};

template <class T>
static HopTables<T> tables_of(const Hop& step) {
  const auto integers = [](const Operand& x) { return static_cast<const int32_t*>(x.data); };
  const auto numbers = [](const Operand& x) { return static_cast<const T*>(x.data); };
  const int taps = int(step.peaks.width), slices = int(step.output.slices);
  const double least = __builtin_ldexp(sizeof(T) == 4 ? 0x1p-102 : 0x1p-969, 2 * kHopRoom<T>);
  return {integers(step.clear),
          integers(step.offsets),
          integers(step.sources),
          static_cast<const uint8_t*>(step.wanted.data),
          numbers(step.peaks),
          numbers(step.gains),
          numbers(step.weights),
          taps,
          slices,
          ceil_div(slices, kHopGroup),
          T(least * taps * slices)};
}

// Of one slice, or null if there is none.
template <class T>
SE2_ANYWHERE static const T* damping_of(const Hop& step, int64_t slice) {
  const Operand& x = step.damping;
  if (!x.element_size) return nullptr;
  return static_cast<const T*>(x.data) + (x.slices > 1 ? slice : 0) * x.height * x.width;
}

}  // namespace se2cuda
