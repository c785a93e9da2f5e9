// One hop of a path, in the log domain. With l = logs + before,
//
//   output[i](x) = after[i](x) + log of the sum over the taps t that are clear at x, and over the
//                  slices j, of exp(gains[t, j, i] + l[j](x + offsets[t]) - toll - surcharge).
//
// The toll is the mean of `tolls` along the tap's segment. The surcharge is that of `surcharges`,
// from slice i on the near half of the segment, and from slice j on the far half.
//
// A path spans hundreds of e-folds, but the orientations at one position seldom do. So a term is
//
//   exp(gain - peaks[t]) * exp(l[j] - top) * exp(top + peaks[t] - toll - level) * exp(level),
//
// where `top` is the largest l at the tap's position, and `level` the largest top + peak - toll
// that x can see. The first factor is a table, the second takes one exponential for each cell, and
// the third one for each position and tap. That leaves one multiply-add for each term. A surcharge
// is not negative, and its halves join the second and third factors, which then take an exponential
// for each cell and tap. A sum that underflow may have eaten into is taken again, term by term.
#pragma once

#include "common/operations.hpp"

namespace se2cuda {

constexpr int kHopGroup = 4;  // outputs that share a list of the slices that feed them

// Each of the three factors is raised by this many bits, which leaves 2^26 for the count of terms.
template <class T>
constexpr int kHopRoom = sizeof(T) == 4 ? 34 : 332;

// The operands of a `Hop` that all plans share, by their meaning.
template <class T>
struct HopTables {
  const int32_t *clear, *offsets, *all_crossed, *all_sources;
  const uint8_t* wanted;        // or null for all positions
  const T *tolls, *surcharges;  // or null for none
  const T *before, *after, *all_shares, *peaks, *gains, *weights, *ceilings;
  int taps, slices, groups, most_crossed;
  T trusted;  // all terms that underflow add up to less than a rounding of such a sum

  SE2_ANYWHERE int dy(int tap) const { return offsets[2 * tap]; }
  SE2_ANYWHERE int dx(int tap) const { return offsets[2 * tap + 1]; }
  // The count of the cells under the near half of a tap's segment, and then the (dy, dx) of each.
  // Those of the far half lie at the tap's offset less these, and have the same shares.
  SE2_ANYWHERE const int32_t* crossed(int tap) const {
    return all_crossed + int64_t(tap) * (1 + 2 * most_crossed);
  }
  SE2_ANYWHERE const T* shares(int tap) const { return all_shares + int64_t(tap) * most_crossed; }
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
          integers(step.crossed),
          integers(step.sources),
          static_cast<const uint8_t*>(step.wanted.data),
          numbers(step.tolls),
          numbers(step.surcharges),
          numbers(step.before),
          numbers(step.after),
          numbers(step.shares),
          numbers(step.peaks),
          numbers(step.gains),
          numbers(step.weights),
          numbers(step.ceilings),
          taps,
          slices,
          ceil_div(slices, kHopGroup),
          int(step.shares.width),
          T(least * taps * slices)};
}

}  // namespace se2cuda
