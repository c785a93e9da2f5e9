// A fixed number of lanes, held in as many registers as that takes.
#pragma once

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

  static SE2_INLINE Pack load(const T* from, int64_t count, T filler) {
    if (count >= lanes) return load(from);
    T values[lanes];
    for (int k = 0; k < lanes; ++k) values[k] = k < count ? from[k] : filler;
    return load(values);
  }
  SE2_INLINE void store(T* to, int64_t count) const {
    if (count >= lanes) return store(to);
    T values[lanes];
    store(values);
    for (int k = 0; k < count; ++k) to[k] = values[k];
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
  friend SE2_INLINE Pack abs(Pack a) {
    SE2_LANEWISE((Register<T>)((Bits)a.part[k] & ~Bits{} >> 1));
  }

  friend SE2_INLINE Pack if_below(Pack a, Pack b, Pack then, Pack otherwise) {
    SE2_LANEWISE(a.part[k] < b.part[k] ? then.part[k] : otherwise.part[k]);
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

  template <class Function>
  SE2_INLINE Pack map(Function function) const {
    SE2_LANEWISE(function(part[k]));
  }

 private:
  template <int distance, class Combine>
  static SE2_INLINE Register<T> across_lanes(Register<T> x, Combine combine) {
    constexpr auto order = std::make_integer_sequence<int, kLanes<T>>();
    x = combine(x, native::butterfly<T, distance>(x, order));
    if constexpr (distance > 1) x = across_lanes<distance / 2>(x, combine);
    return x;
  }

  template <class Combine>
  SE2_INLINE Pack reduce(Combine combine) const {
    Register<T> all = part[0];
    SE2_UNROLL
    for (int k = 1; k < parts; ++k) all = combine(all, part[k]);
    all = across_lanes<kLanes<T> / 2>(all, combine);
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

template <class T>
SE2_INLINE void fill_zero(T* to, int64_t count) {
  __builtin_memset(to, 0, count * sizeof(T));
}

}  // namespace se2cuda::cpu::SE2_ISA
