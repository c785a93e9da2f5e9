// A fixed number of lanes, held in as many registers as that takes.
#pragma once

#include "common/integers.hpp"
#include "cpu/simd/native.hpp"

namespace se2cuda::cpu::SE2_ISA {

#define SE2_LANEWISE(expression)                                 \
  Pack result;                                                   \
  SE2_UNROLL                                                     \
  for (int k = 0; k < parts; ++k) result.part[k] = (expression); \
  return result

template <class T, int lanes>
struct Pack {
  static_assert(lanes % kLanes<T> == 0);
  static constexpr int parts = lanes / kLanes<T>;
  using Bits = typename Number<T>::Bits;
  typedef T Unaligned __attribute__((vector_size(kVectorBytes), aligned(sizeof(T))));

  Register<T> part[parts];

  Pack() = default;
  SE2_INLINE Pack(T value) {
    SE2_UNROLL
    for (int k = 0; k < parts; ++k) part[k] = value - Register<T>{};
  }

  static SE2_INLINE Pack load(const T* from) {
    SE2_LANEWISE(*reinterpret_cast<const Unaligned*>(from + k * kLanes<T>));
  }
  SE2_INLINE void store(T* to) const {
    SE2_UNROLL
    for (int k = 0; k < parts; ++k) *reinterpret_cast<Unaligned*>(to + k * kLanes<T>) = part[k];
  }

  template <class Other>
  static SE2_INLINE Pack load_converted(const Other* from) {
    typedef Other Source __attribute__((vector_size(kLanes<T> * sizeof(Other)), aligned(1)));
    SE2_LANEWISE(__builtin_convertvector(reinterpret_cast<const Source*>(from)[k], Register<T>));
  }

  template <class Other>
  SE2_INLINE void store_converted(Other* to) const {
    typedef Other Target __attribute__((vector_size(kLanes<T> * sizeof(Other)), aligned(1)));
    SE2_UNROLL
    for (int k = 0; k < parts; ++k)
      reinterpret_cast<Target*>(to)[k] = __builtin_convertvector(part[k], Target);
  }

  // Runs of four neighbours, `pitch` apart.
  static SE2_INLINE Pack load_quads(const T* from, int64_t pitch) {
    SE2_LANEWISE(native::load_quads<T>([&](int quad) SE2_LAMBDA {
      return from + (k * kLanes<T> / 4 + quad) * pitch + k * kLanes<T> % 4;
    }));
  }

  // Lane k of rows[q] is from[lanes k + q].
  static SE2_INLINE void load_transposed(const T* from, Pack (&rows)[lanes]) {
    constexpr int side = kLanes<T>;
    SE2_UNROLL
    for (int corner = 0; corner < parts * parts; ++corner) {
      const int down = corner / parts, across = corner % parts;
      Pack<T, side> piece[side];
      SE2_UNROLL
      for (int k = 0; k < side; ++k)
        piece[k] = Pack<T, side>::load(from + (down * side + k) * lanes + across * side);
      Pack<T, side>::transpose(piece);
      SE2_UNROLL
      for (int k = 0; k < side; ++k) rows[across * side + k].part[down] = piece[k].part[0];
    }
  }

  // Lane k is from[2 k]. It reads twice as many values.
  static SE2_INLINE Pack load_every_other(const T* from) {
    const auto both = Pack<T, 2 * lanes>::load(from);
    SE2_LANEWISE((native::shuffle<T, doubled>(both.part[2 * k], both.part[2 * k + 1])));
  }

  // Stores lane k of two single registers at to[2 k] and to[2 k + 1].
  static SE2_INLINE void store_interleaved(Pack even, Pack odd, T* to) {
    static_assert(parts == 1);
    Pack<T, 2 * lanes> both;
    both.part[0] = native::shuffle<T, alternating<0>>(even.part[0], odd.part[0]);
    both.part[1] = native::shuffle<T, alternating<lanes / 2>>(even.part[0], odd.part[0]);
    both.store(to);
  }

  // Lane k is quad[k % 4].
  static SE2_INLINE Pack repeat_quad(const T* quad) {
    SE2_LANEWISE(native::repeat_quad(quad + k * kLanes<T> % 4));
  }
  // Lane k is quad[k / 4].
  static SE2_INLINE Pack spread_quad(const T* quad) {
    SE2_LANEWISE(native::spread_quad(quad, k * kLanes<T> / 4));
  }

  // Stores lane k of four single registers side by side, at to + place_of_lane(k).
  static constexpr int place_of_lane(int k) {
    return lanes <= 4 ? 4 * k : (k & 3) * lanes + (k & (lanes - 4)) + 4 * (k & -lanes);
  }
  static SE2_INLINE void store_by_lane(Pack (&rows)[4], T* to) {
    constexpr int piece = smaller(lanes, 4);
    transpose<piece / 2>(rows);
    SE2_UNROLL
    for (int k = 0; k < 4; ++k) rows[k].store(to + (k % piece * 4 / piece + k / piece) * lanes);
  }

  // Lane k of four single registers gets the four neighbours at quad(k).
  template <class Quad>
  static SE2_INLINE void load_by_lane(Pack (&rows)[4], Quad quad) {
    constexpr int piece = smaller(lanes, 4);
    SE2_UNROLL
    for (int k = 0; k < 4; ++k) {
      rows[k].part[0] = native::load_quads<T>(
          [&](int own) SE2_LAMBDA { return quad(4 * own + k % piece) + k / piece * piece; });
    }
    transpose<piece / 2>(rows);
  }

  // Lane k takes lane index(k). Each register must draw on at most two.
  template <int (*index)(int)>
  SE2_INLINE Pack permuted() const {
    return permuted<index>(std::make_integer_sequence<int, parts>());
  }

  // The packs make(0), make(1), ... of `piece` lanes each, side by side.
  template <int piece, class Make>
  static SE2_INLINE Pack join(Make make) {
    constexpr int each = piece / kLanes<T>;
    SE2_LANEWISE((Pack<T, piece>(make(k / each)).part[k % each]));
  }
  template <int piece>
  SE2_INLINE Pack<T, piece> split(int index) const {
    Pack<T, piece> result;
    SE2_UNROLL
    for (int k = 0; k < result.parts; ++k) result.part[k] = part[index * result.parts + k];
    return result;
  }

  // These two touch only the first `count` values in memory.
  static SE2_INLINE Pack load(const T* from, int64_t count, T filler) {
    if (count >= lanes) return load(from);
    SE2_LANEWISE(native::load_first(from + k * kLanes<T>, count - k * kLanes<T>, filler));
  }
  SE2_INLINE void store(T* to, int64_t count) const {
    if (count >= lanes) return store(to);
    SE2_UNROLL
    for (int k = 0; k < parts; ++k)
      native::store_first(to + k * kLanes<T>, count - k * kLanes<T>, part[k]);
  }

  friend SE2_INLINE Pack operator+(Pack a, Pack b) { SE2_LANEWISE(a.part[k] + b.part[k]); }
  friend SE2_INLINE Pack operator-(Pack a, Pack b) { SE2_LANEWISE(a.part[k] - b.part[k]); }
  friend SE2_INLINE Pack operator*(Pack a, Pack b) { SE2_LANEWISE(a.part[k] * b.part[k]); }
  friend SE2_INLINE Pack operator/(Pack a, Pack b) { SE2_LANEWISE(a.part[k] / b.part[k]); }
  SE2_INLINE void operator+=(Pack other) { *this = *this + other; }

  // A NaN in a is dropped; one in b is kept.
  friend SE2_INLINE Pack max(Pack a, Pack b) { SE2_LANEWISE(native::max<T>(a.part[k], b.part[k])); }
  friend SE2_INLINE Pack min(Pack a, Pack b) { SE2_LANEWISE(native::min<T>(a.part[k], b.part[k])); }
  friend SE2_INLINE Pack clamp(Pack a, Pack low, Pack high) { return min(max(a, low), high); }
  friend SE2_INLINE Pack within(Pack a, Pack limit) {
    SE2_LANEWISE(native::within<T>(a.part[k], limit.part[k]));
  }
  friend SE2_INLINE Pack abs(Pack a) {
    SE2_LANEWISE((Register<T>)((Bits)a.part[k] & ~Bits{} >> 1));
  }

  friend SE2_INLINE Pack if_below(Pack a, Pack b, Pack then, Pack otherwise) {
    SE2_LANEWISE(a.part[k] < b.part[k] ? then.part[k] : otherwise.part[k]);
  }
  friend SE2_INLINE Pack if_nan(Pack a, Pack then, Pack otherwise) {
    SE2_LANEWISE(a.part[k] != a.part[k] ? then.part[k] : otherwise.part[k]);
  }
  friend SE2_INLINE unsigned lanes_below(Pack a, Pack b) {
    unsigned bits = 0;
    SE2_UNROLL
    for (int k = 0; k < parts; ++k) bits |= native::below<T>(a.part[k], b.part[k]) << k * kLanes<T>;
    return bits;
  }

  // Reductions leave their answer in every lane.
  SE2_INLINE Pack sum() const {
    return reduce([](Register<T> a, Register<T> b) SE2_LAMBDA { return a + b; });
  }
  SE2_INLINE Pack highest() const {
    return reduce([](Register<T> a, Register<T> b) SE2_LAMBDA { return native::max<T>(a, b); });
  }
  SE2_INLINE Pack lowest() const {
    return reduce([](Register<T> a, Register<T> b) SE2_LAMBDA { return native::min<T>(a, b); });
  }
  SE2_INLINE T first() const { return part[0][0]; }

  // Lane k is the largest lane of make(k). Done together, each takes three operations, not eight.
  template <class Make>
  static SE2_INLINE Pack<T, kLanes<T>> highest_of_each(Make make) {
    Pack<T, kLanes<T>> result;
    result.part[0] = highest_of_run<kLanes<T>>(0, make);
    return result;
  }

  // Of each square of 2 distance single registers by as many lanes.
  template <int distance = lanes / 2, int count>
  static SE2_INLINE void transpose(Pack (&rows)[count]) {
    static_assert(parts == 1);
    SE2_UNROLL
    for (int k = 0; k < count; ++k) {
      if (k & distance) continue;
      const Register<T> a = rows[k].part[0], b = rows[k + distance].part[0];
      rows[k].part[0] = native::shuffle<T, swapped<distance, 0>>(a, b);
      rows[k + distance].part[0] = native::shuffle<T, swapped<distance, distance>>(a, b);
    }
    if constexpr (distance > 1) transpose<distance / 2>(rows);
  }

  template <class Function>
  SE2_INLINE Pack map(Function function) const {
    SE2_LANEWISE(function(part[k]));
  }

 private:
  template <int (*index)(int), int k>
  struct Drawn {
    static constexpr int size = kLanes<T>;
    static constexpr int first = index(k * size) / size, last = index(k * size + size - 1) / size;
    static constexpr int lane(int own) {
      return index(k * size + own) % size + (index(k * size + own) / size == first ? 0 : size);
    }
  };

  template <int (*index)(int), int... k>
  SE2_INLINE Pack permuted(std::integer_sequence<int, k...>) const {
    Pack result;
    ((result.part[k] = native::shuffle<T, Drawn<index, k>::lane>(part[Drawn<index, k>::first],
                                                                 part[Drawn<index, k>::last])),
     ...);
    return result;
  }

  static constexpr int doubled(int lane) { return 2 * lane; }

  template <int first>
  static constexpr int alternating(int lane) {
    return first + lane / 2 + lane % 2 * kLanes<T>;
  }

  template <int distance>
  static constexpr int partner(int lane) {
    return lane ^ distance;
  }

  // Of a followed by b: lanes with the distance's bit clear read a, the others b.
  template <int distance, int flip>
  static constexpr int interleaved(int lane) {
    return (lane ^ flip) + (lane & distance ? kLanes<T> : 0);
  }

  // The same, but both read the lanes whose bit for the distance equals `bit`.
  template <int distance, int bit>
  static constexpr int swapped(int lane) {
    return ((lane & ~distance) | bit) + (lane & distance ? kLanes<T> : 0);
  }

  template <class Combine>
  SE2_INLINE Register<T> across_parts(Combine combine) const {
    Register<T> all = part[0];
    SE2_UNROLL
    for (int k = 1; k < parts; ++k) all = combine(all, part[k]);
    return all;
  }

  template <int count, class Make>
  static SE2_INLINE Register<T> highest_of_run(int first, Make make) {
    if constexpr (count == 1) {
      return make(first).across_parts([](Register<T> a, Register<T> b)
                                          SE2_LAMBDA { return native::max<T>(a, b); });
    } else {
      constexpr int half = count / 2;
      const Register<T> a = highest_of_run<half>(first, make);
      const Register<T> b = highest_of_run<half>(first + half, make);
      return native::max<T>(native::shuffle<T, interleaved<half, 0>>(a, b),
                            native::shuffle<T, interleaved<half, half>>(a, b));
    }
  }

  template <int distance, class Combine>
  static SE2_INLINE Register<T> across_lanes(Register<T> x, Combine combine) {
    x = combine(x, native::shuffle<T, partner<distance>>(x, x));
    if constexpr (distance > 1) x = across_lanes<distance / 2>(x, combine);
    return x;
  }

  template <class Combine>
  SE2_INLINE Pack reduce(Combine combine) const {
    const Register<T> all = across_lanes<kLanes<T> / 2>(across_parts(combine), combine);
    SE2_LANEWISE(all);
  }
};

#undef SE2_LANEWISE

template <class T>
using Vector = Pack<T, kLanes<T>>;

// to[k] = function(from[k]). The last vector overlaps the one before, so the arrays must not.
template <class T, class Function>
SE2_INLINE void map_array(const T* from, T* to, int64_t count, Function function) {
  if (count < kLanes<T>) return function(Vector<T>::load(from, count, from[0])).store(to, count);
  const int64_t last = count - kLanes<T>;
  for (int64_t k = 0; k < last; k += kLanes<T>) function(Vector<T>::load(from + k)).store(to + k);
  function(Vector<T>::load(from + last)).store(to + last);
}

// The largest function(values[k]), lane by lane.
template <class T, class Function>
SE2_INLINE Vector<T> highest_in(const T* values, int64_t count, Function function) {
  const int64_t last = larger<int64_t>(count - kLanes<T>, 0);
  Vector<T> peak = function(Vector<T>::load(values + last, count, values[0]));
  for (int64_t k = 0; k < last; k += kLanes<T>)
    peak = max(function(Vector<T>::load(values + k)), peak);
  return peak;
}

template <class T>
SE2_INLINE void fill_zero(T* to, int64_t count) {
  __builtin_memset(to, 0, count * sizeof(T));
}

}  // namespace se2cuda::cpu::SE2_ISA
