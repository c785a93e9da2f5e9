// The few operations that differ between instruction sets. All else is written once, on the vector
// extensions of GCC and Clang, which also give SSE2 and NEON for the baseline.
#pragma once

#include <cstdint>
#include <utility>

#if defined(__SSE2__)
// GCC 12 warns of the placeholders inside its own AVX-512 intrinsics.
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wuninitialized"
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#include <immintrin.h>
#pragma GCC diagnostic pop
#endif

#ifdef __SANITIZE_ADDRESS__  // instrumenting every inlined copy would take many minutes
#define SE2_INLINE inline
#define SE2_LAMBDA
#define SE2_UNROLL
#else
#define SE2_INLINE inline __attribute__((always_inline))
#define SE2_LAMBDA __attribute__((always_inline))
#define SE2_UNROLL _Pragma("GCC unroll 32")
#endif

namespace se2cuda::cpu::SE2_ISA {

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64, kRegisters = 32;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32, kRegisters = 16;
#elif defined(__aarch64__)
constexpr int kVectorBytes = 16, kRegisters = 32;
#else
constexpr int kVectorBytes = 16, kRegisters = 16;
#endif

template <class T>
struct Number;

template <>
struct Number<float> {
  typedef float Register __attribute__((vector_size(kVectorBytes)));
  typedef uint32_t Bits __attribute__((vector_size(kVectorBytes)));
  static constexpr int mantissa = 23, bias = 127;
  static constexpr float epsilon = 0x1p-23f, tiny = 0x1p-126f, huge = __FLT_MAX__;
};

template <>
struct Number<double> {
  typedef double Register __attribute__((vector_size(kVectorBytes)));
  typedef uint64_t Bits __attribute__((vector_size(kVectorBytes)));
  static constexpr int mantissa = 52, bias = 1023;
  static constexpr double epsilon = 0x1p-52, tiny = 0x1p-1022, huge = __DBL_MAX__;
};

template <>
struct Number<int32_t> {
  typedef int32_t Register __attribute__((vector_size(kVectorBytes)));
  typedef uint32_t Bits __attribute__((vector_size(kVectorBytes)));
};

template <class T>
using Register = typename Number<T>::Register;
template <class T>
constexpr int kLanes = kVectorBytes / sizeof(T);
template <class T>
constexpr T kInfinity = T(__builtin_inf());

namespace native {

#if defined(__AVX512F__)
#define SE2_X86(name, ...)                                            \
  (sizeof(T) == 4 ? SE2_CALL(_mm512_##name##_ps, __m512, __VA_ARGS__) \
                  : SE2_CALL(_mm512_##name##_pd, __m512d, __VA_ARGS__))
#elif defined(__AVX2__)
#define SE2_X86(name, ...)                                            \
  (sizeof(T) == 4 ? SE2_CALL(_mm256_##name##_ps, __m256, __VA_ARGS__) \
                  : SE2_CALL(_mm256_##name##_pd, __m256d, __VA_ARGS__))
#elif defined(__SSE2__)
#define SE2_X86(name, ...)                                         \
  (sizeof(T) == 4 ? SE2_CALL(_mm_##name##_ps, __m128, __VA_ARGS__) \
                  : SE2_CALL(_mm_##name##_pd, __m128d, __VA_ARGS__))
#endif
#define SE2_CALL(function, type, a, b) (Register<T>)function((type)(a), (type)(b))

// A register whose first `count` lanes are in memory, for any count. Each row of a narrow grid is
// one, and a detour through the stack stalls it. The masked stores of AVX2 are slow on AMD.
#if defined(__AVX512F__)
SE2_INLINE unsigned first_lanes(int64_t count) {
  return count <= 0 ? 0 : count >= 16 ? 0xffff : (1u << count) - 1;
}
#endif

template <class T>
SE2_INLINE Register<T> load_first(const T* from, int64_t count, T filler) {
  Register<T> x = filler - Register<T>{};
#if defined(__AVX512F__)
  if constexpr (sizeof(T) == 4)
    x = (Register<T>)_mm512_mask_loadu_ps((__m512)x, __mmask16(first_lanes(count)), from);
  else
    x = (Register<T>)_mm512_mask_loadu_pd((__m512d)x, __mmask8(first_lanes(count)), from);
#else
  for (int k = 0; k < kLanes<T> && k < count; ++k) x[k] = from[k];
#endif
  return x;
}

template <class T>
SE2_INLINE void store_first(T* to, int64_t count, Register<T> x) {
#if defined(__AVX512F__)
  if constexpr (sizeof(T) == 4)
    _mm512_mask_storeu_ps(to, __mmask16(first_lanes(count)), (__m512)x);
  else
    _mm512_mask_storeu_pd(to, __mmask8(first_lanes(count)), (__m512d)x);
#else
  for (int k = 0; k < kLanes<T> && k < count; ++k) to[k] = x[k];
#endif
}

// Both give b if either is NaN.
template <class T>
SE2_INLINE Register<T> max(Register<T> a, Register<T> b) {
#ifdef SE2_X86
  return SE2_X86(max, a, b);
#else
  return a > b ? a : b;
#endif
}

template <class T>
SE2_INLINE Register<T> min(Register<T> a, Register<T> b) {
#ifdef SE2_X86
  return SE2_X86(min, a, b);
#else
  return a < b ? a : b;
#endif
}

// The nearest value to a in [-limit, limit]. NaN gives one of the two ends.
template <class T>
SE2_INLINE Register<T> within(Register<T> a, Register<T> limit) {
#if defined(__AVX512F__)
  constexpr int least_in_size = 2;  // with the sign of a
  if constexpr (sizeof(T) == 4) {
    return _mm512_range_ps(a, limit, least_in_size);
  } else {
    return _mm512_range_pd(a, limit, least_in_size);
  }
#else
  return min<T>(max<T>(a, -limit), limit);
#endif
}

// Bit k is set where a[k] < b[k].
template <class T>
SE2_INLINE unsigned below(Register<T> a, Register<T> b) {
#if defined(__AVX512F__)
  return sizeof(T) == 4 ? _mm512_cmp_ps_mask((__m512)a, (__m512)b, _CMP_LT_OQ)
                        : _mm512_cmp_pd_mask((__m512d)a, (__m512d)b, _CMP_LT_OQ);
#elif defined(__AVX2__)
  return sizeof(T) == 4 ? _mm256_movemask_ps((__m256)(a < b))
                        : _mm256_movemask_pd((__m256d)(a < b));
#elif defined(__SSE2__)
  return sizeof(T) == 4 ? _mm_movemask_ps((__m128)(a < b)) : _mm_movemask_pd((__m128d)(a < b));
#else
  const auto holds = a < b;
  unsigned bits = 0;
  for (int k = 0; k < kLanes<T>; ++k) bits |= unsigned(holds[k]) & 1u << k;
  return bits;
#endif
}

// Splits x scale as whole + fraction, and multiplies by 2^(whole + shift). That power must not
// overflow; it is zero where it would be subnormal. The fraction is 0 at 0, and lies in [0, 1] or,
// if centred, in [-1/2, 1/2].
template <class T>
struct PowerOfTwo {
  Register<T> whole, fraction;

  PowerOfTwo() = default;

#if defined(__AVX512F__)
  static constexpr bool centred = false;

  SE2_INLINE PowerOfTwo(Register<T> x, T scale, int shift) {
    constexpr int down = _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC;
    x *= scale;
    if constexpr (sizeof(T) == 4) {
      fraction = _mm512_reduce_ps(x, down);
      whole = shift ? _mm512_roundscale_ps(x, down) + T(shift) : x;  // scalef floors by itself
    } else {
      fraction = _mm512_reduce_pd(x, down);
      whole = shift ? _mm512_roundscale_pd(x, down) + T(shift) : x;
    }
  }
  SE2_INLINE Register<T> times(Register<T> factor) const { return SE2_X86(scalef, factor, whole); }
#else
  static constexpr bool centred = true;

  SE2_INLINE PowerOfTwo(Register<T> x, T scale, int shift) {
    using N = Number<T>;
    // Adding this rounds to an integer, and leaves the biased exponent in the low bits.
    const T magic = T(1.5) / N::epsilon + T(N::bias + shift);
    x = max<T>(Register<T>{} - T(N::bias + shift) / scale, x);
    const Register<T> rounded = x * scale + magic;
    fraction = x * scale - (rounded - magic);
    whole = (Register<T>)((typename N::Bits)rounded << N::mantissa);
  }
  SE2_INLINE Register<T> times(Register<T> factor) const { return factor * whole; }
#endif
};

#undef SE2_X86
#undef SE2_CALL

// Lane k takes lane index(k) of a followed by b.
template <class T, int (*index)(int), int... lane>
SE2_INLINE Register<T> shuffle(Register<T> a, Register<T> b, std::integer_sequence<int, lane...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, index(lane)...);
#else
  return __builtin_shuffle(a, b, typename Number<T>::Bits{index(lane)...});
#endif
}

template <class T, int (*index)(int)>
SE2_INLINE Register<T> shuffle(Register<T> a, Register<T> b) {
  return shuffle<T, index>(a, b, std::make_integer_sequence<int, kLanes<T>>());
}

// Fills a register from quad(0), quad(1), ..., each the address of four neighbours.
template <class T, class Quad>
SE2_INLINE Register<T> load_quads(Quad quad) {
#if defined(__AVX512F__)
  if constexpr (sizeof(T) == 4) {
    __m512 rows = _mm512_broadcast_f32x4(_mm_loadu_ps(quad(0)));
    rows = _mm512_mask_broadcast_f32x4(rows, 0x00f0, _mm_loadu_ps(quad(1)));
    rows = _mm512_mask_broadcast_f32x4(rows, 0x0f00, _mm_loadu_ps(quad(2)));
    return _mm512_mask_broadcast_f32x4(rows, 0xf000, _mm_loadu_ps(quad(3)));
  } else {
    const __m512d rows = _mm512_broadcast_f64x4(_mm256_loadu_pd(quad(0)));
    return _mm512_mask_broadcast_f64x4(rows, 0xf0, _mm256_loadu_pd(quad(1)));
  }
#else
#if defined(__AVX2__)
  if constexpr (sizeof(T) == 4) return _mm256_loadu2_m128(quad(1), quad(0));
#endif
  Register<T> row;
  __builtin_memcpy(&row, quad(0), sizeof row);
  return row;
#endif
}

template <class T>
SE2_INLINE Register<T> repeat_quad(const T* quad) {
#if defined(__AVX512F__)
  if constexpr (sizeof(T) == 4) {
    return _mm512_broadcast_f32x4(_mm_loadu_ps(quad));
  } else {
    return _mm512_broadcast_f64x4(_mm256_loadu_pd(quad));
  }
#else
#if defined(__AVX2__)
  if constexpr (sizeof(T) == 4) return _mm256_broadcast_ps(reinterpret_cast<const __m128*>(quad));
#endif
  return load_quads<T>([quad](int) SE2_LAMBDA { return quad; });
#endif
}

template <int first>
constexpr int within_quad(int lane) {
  return lane / 4 * 4 + (first + lane / 4) % 4;
}

// Each of quad[first], quad[first + 1], ... fills four lanes.
template <class T>
SE2_INLINE Register<T> spread_quad(const T* quad, int first) {
  if constexpr (kLanes<T> <= 4) {
    return quad[first] - Register<T>{};
  } else {
    return first ? shuffle<T, within_quad<2>>(repeat_quad(quad), Register<T>{})
                 : shuffle<T, within_quad<0>>(repeat_quad(quad), Register<T>{});
  }
}

}  // namespace native

// Hides how a pointer was computed, so that loads near it use plain displacements.
template <class T>
SE2_INLINE T* opaque(T* pointer) {
  asm("" : "+r"(pointer));
  return pointer;
}

// Flushes subnormal results to zero while it lives: each costs an x86 core over a hundred cycles.
class FlushToZero {
#if defined(__SSE2__)
  const unsigned saved_ = _mm_getcsr();

 public:
  FlushToZero() { _mm_setcsr(saved_ | _MM_FLUSH_ZERO_ON); }
  ~FlushToZero() { _mm_setcsr(saved_); }
#else
 public:
  FlushToZero() {}
#endif
};

}  // namespace se2cuda::cpu::SE2_ISA
