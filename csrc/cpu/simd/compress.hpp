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

// For each of the 16 bits k that is set, appends first + k to `indices` and lane k of each column
// to its list, at position `count`. Returns the new count. It may write 16 entries.
template <class T, int columns, int capacity>
SE2_INLINE int append_lanes(unsigned bits, int count, int32_t first, int32_t* indices,
                            const Pack<T, 16> (&values)[columns], T (&lists)[columns][capacity]) {
#if defined(__AVX512F__)
  const __m512i lanes = _mm512_set_epi32(15, 14, 13, 12, 11, 10, 9, 8, 7, 6, 5, 4, 3, 2, 1, 0);
  const __m512i all = _mm512_add_epi32(lanes, _mm512_set1_epi32(first));
  _mm512_storeu_si512(indices + count, _mm512_mask_compress_epi32(all, __mmask16(bits), all));
  SE2_UNROLL
  for (int c = 0; c < columns; ++c) {
    const auto* part = values[c].part;
    T* end = lists[c] + count;
    if constexpr (sizeof(T) == 4) {
      _mm512_storeu_ps(end, _mm512_mask_compress_ps(part[0], __mmask16(bits), part[0]));
    } else {
      _mm512_storeu_pd(end, _mm512_mask_compress_pd(part[0], __mmask8(bits), part[0]));
      _mm512_storeu_pd(end + __builtin_popcount(bits & 255),
                       _mm512_mask_compress_pd(part[1], __mmask8(bits >> 8), part[1]));
    }
  }
  return count + __builtin_popcount(bits);
#elif defined(__AVX2__)
  static constexpr ChosenLanes kChosen;
  const auto widen = [](const uint8_t* lanes) SE2_LAMBDA {
    return _mm256_cvtepu8_epi32(_mm_loadl_epi64(reinterpret_cast<const __m128i*>(lanes)));
  };
  SE2_UNROLL
  for (int k = 0; k < Pack<T, 16>::parts; ++k) {
    const unsigned own = bits >> k * kLanes<T> & ((1 << kLanes<T>)-1);
    const __m256i lanes = widen(kChosen.singly[own]);
    const __m256i order = sizeof(T) == 4 ? lanes : widen(kChosen.in_pairs[own]);
    const __m256i chosen = _mm256_add_epi32(lanes, _mm256_set1_epi32(first + k * kLanes<T>));
    __builtin_memcpy(indices + count, &chosen, kLanes<T> * sizeof(int32_t));
    SE2_UNROLL
    for (int c = 0; c < columns; ++c) {
      _mm256_storeu_ps(reinterpret_cast<float*>(lists[c] + count),
                       _mm256_permutevar8x32_ps((__m256)values[c].part[k], order));
    }
    count += __builtin_popcount(own);
  }
  return count;
#else
  T stored[columns][16];
  SE2_UNROLL
  for (int c = 0; c < columns; ++c) values[c].store(stored[c]);
  for (; bits; bits &= bits - 1, ++count) {
    const int lane = __builtin_ctz(bits);
    indices[count] = first + lane;
    SE2_UNROLL
    for (int c = 0; c < columns; ++c) lists[c][count] = stored[c][lane];
  }
  return count;
#endif
}

}  // namespace se2cuda::cpu::SE2_ISA
