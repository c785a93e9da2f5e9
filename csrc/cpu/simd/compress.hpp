// Appends chosen lanes to lists, with no branch where the instruction set allows.
#pragma once

#include "cpu/simd/pack.hpp"

namespace se2cuda::cpu::SE2_ISA {

// For each choice among 8 lanes, the chosen ones in order. Pairs serve the halves of 4 doubles.
struct ChosenLanes {
  uint8_t singly[256][8] = {}, in_pairs[16][8] = {};

  constexpr ChosenLanes() {
    for (int bits = 0; bits < 256; ++bits) {
      for (int lane = 0, count = 0; lane < 8; ++lane) {
        if (!(bits >> lane & 1)) continue;
        if (bits < 16)
          in_pairs[bits][2 * count] = 2 * lane, in_pairs[bits][2 * count + 1] = 2 * lane + 1;
        singly[bits][count++] = lane;
      }
    }
  }
};

template <class T>
struct Appended {
  Pack<T, 16> lanes;
  T* end;
};
template <class T>
Appended(Pack<T, 16>, T*) -> Appended<T>;

#if defined(__AVX2__)
template <class T>
SE2_INLINE void compress(unsigned bits, Register<T> lanes, T* to) {
#if defined(__AVX512F__)
  // Merging into the source, since zeroing has a false dependency on some cores.
  if constexpr (sizeof(T) == 4) {
    _mm512_storeu_ps(to, _mm512_mask_compress_ps((__m512)lanes, __mmask16(bits), (__m512)lanes));
  } else {
    _mm512_storeu_pd(to, _mm512_mask_compress_pd(lanes, __mmask8(bits), lanes));
  }
#else
  static constexpr ChosenLanes kChosen;
  const uint8_t* chosen = sizeof(T) == 4 ? kChosen.singly[bits] : kChosen.in_pairs[bits];
  const __m256i order =
      _mm256_cvtepu8_epi32(_mm_loadl_epi64(reinterpret_cast<const __m128i*>(chosen)));
  _mm256_storeu_ps(reinterpret_cast<float*>(to), _mm256_permutevar8x32_ps((__m256)lanes, order));
#endif
}

template <class T>
SE2_INLINE void append_parts(unsigned bits, Appended<T> list) {
  SE2_UNROLL
  for (int k = 0; k < list.lanes.parts; ++k) {
    const unsigned own = list.lanes.parts == 1 ? bits : bits >> k * kLanes<T> & ~(~0u << kLanes<T>);
    compress<T>(own, list.lanes.part[k], list.end);
    list.end += __builtin_popcount(own);
  }
}
#endif

// Appends to each list the lanes whose bits are set, and returns their number. It may write 16.
template <class... T>
SE2_INLINE int append_lanes(unsigned bits, Appended<T>... lists) {
#if defined(__AVX2__)
  (append_parts(bits, lists), ...);
  return __builtin_popcount(bits);
#else
  int count = 0;
  for (; bits; bits &= bits - 1, ++count) {
    const int lane = __builtin_ctz(bits);
    (__builtin_memcpy(lists.end + count, reinterpret_cast<char*>(&lists.lanes) + lane * sizeof(T),
                      sizeof(T)),
     ...);
  }
  return count;
#endif
}

}  // namespace se2cuda::cpu::SE2_ISA
