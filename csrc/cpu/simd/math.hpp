// Exponential and logarithm, to about one unit in the last place.
#pragma once

#include <type_traits>

#include "cpu/simd/pack.hpp"

namespace se2cuda::cpu::SE2_ISA {

constexpr double kLn2 = 0.693147180559945309417, kLog2E = 1.442695040888963407360;

// Minimax fits of (2^x - 1) / x, highest power first, on [0, 1] and on [-1/2, 1/2]. 2^x is off by
// 9e-8 and 3e-18.
constexpr float kExp2Float[2][5] = {
    {0.0018671302119512632f, 0.009017029962529613f, 0.055799913425224286f, 0.24016445003927303f,
     0.6931513118176098f},
    {0.001326471031527405f, 0.009671523499770915f, 0.05550733882745747f, 0.2402224191812288f,
     0.6931469774702125f}};
constexpr double kExp2Double[2][11] = {
    {6.263466142296021e-10, 6.559529322770528e-09, 1.0253212435721934e-07, 1.320836728895114e-06,
     1.5253175055562796e-05, 0.0001540351230962866, 0.0013333558629566756, 0.009618129099550796,
     0.05550410866560225, 0.2402265069590633, 0.693147180559946},
    {4.434783954634644e-10, 7.073785425291687e-09, 1.0178199557197652e-07, 1.3215435270480352e-06,
     1.5252733492985483e-05, 0.00015403530457134472, 0.001333355814677494, 0.009618129107594102,
     0.055504108664820084, 0.2402265069591013, 0.6931471805599453}};

// The registers advance together, since each step waits for the one before.
template <class T, int lanes, class Coefficient, int terms>
SE2_INLINE Pack<T, lanes> exp2_of_fraction(Pack<T, lanes> x, const Coefficient (&fit)[terms]) {
  Pack<T, lanes> sum = x * T(fit[0]) + T(fit[1]);
  SE2_UNROLL
  for (int k = 2; k < terms; ++k) sum = sum * x + T(fit[k]);
  return sum * x + T(1);
}

// exp(x) 2^shift, to the accuracy of Digits, for a result under half of the largest number. It is
// exact at 0, and gives 0 at -inf.
template <class Digits = void, class T, int lanes>
SE2_INLINE Pack<T, lanes> exp(Pack<T, lanes> x, int shift = 0) {
  using Power = native::PowerOfTwo<T>;
  Power powers[Pack<T, lanes>::parts];
  SE2_UNROLL
  for (int k = 0; k < x.parts; ++k) {
    powers[k] = Power(x.part[k], T(kLog2E), shift);
    x.part[k] = powers[k].fraction;
  }
  if constexpr (sizeof(T) == 4 || std::is_same_v<Digits, float>) {
    x = exp2_of_fraction(x, kExp2Float[Power::centred]);
  } else {
    x = exp2_of_fraction(x, kExp2Double[Power::centred]);
  }
  SE2_UNROLL
  for (int k = 0; k < x.parts; ++k) x.part[k] = powers[k].times(x.part[k]);
  return x;
}

// Between exp(x) and twice that.
template <class T, int lanes>
SE2_INLINE Pack<T, lanes> exp_from_above(Pack<T, lanes> x) {
  using Power = native::PowerOfTwo<T>;
  return x.map([](Register<T> part) SE2_LAMBDA {
    return Power(part, T(kLog2E), 0).times(Register<T>{} + T(Power::centred ? 1.4143 : 2));
  });
}

// log(x / 2^shift), for x that is normal and finite. Gives -inf below that.
template <class T, int lanes>
SE2_INLINE Pack<T, lanes> log(Pack<T, lanes> x, int shift = 0) {
  return x.map([shift](Register<T> part) SE2_LAMBDA {
    using N = Number<T>;
    using Bits = typename N::Bits;
    const Register<T> zero{}, integers = zero + 1 / N::epsilon;
    const Bits one = (Bits)(zero + 1), root_half = (Bits)(zero + T(0.70710678118654752));
    // x = m 2^e with m in [sqrt(1/2), sqrt(2)), and log m = 2 atanh((m - 1) / (m + 1)).
    const Bits biased = ((Bits)part + (one - root_half)) >> N::mantissa;
    const auto m = (Register<T>)((Bits)part + one - (biased << N::mantissa));
    const auto e = (Register<T>)(biased | (Bits)integers) - (integers + T(N::bias + shift));
    const Register<T> s = (m - 1) / (m + 1), square = s * s;
    constexpr int terms = sizeof(T) == 4 ? 5 : 11;
    Register<T> series = zero + T(2) / (2 * terms - 1);
    SE2_UNROLL
    for (int k = terms - 2; k >= 0; --k) series = series * square + T(2) / T(2 * k + 1);
    return part < N::tiny ? zero - kInfinity<T> : e * T(kLn2) + series * s;
  });
}

// log(x) for any finite x >= 0, subnormals included.
template <class T, int lanes>
SE2_INLINE Pack<T, lanes> log_of_mass(Pack<T, lanes> x) {
  using P = Pack<T, lanes>;
  const P tiny = Number<T>::tiny;
  return log(x * if_below(x, tiny, P(T(0x1p64)), P(1))) - if_below(x, tiny, P(T(64 * kLn2)), P(0));
}

// Dividing by it is exact, and brings a peak near 1.
template <class T>
SE2_INLINE T power_of_two_above(T peak) {
  const T tiny = Number<T>::tiny, most = T(0.25) / tiny;
  int exponent = 0;
  __builtin_frexp(peak > most ? most : peak > tiny ? peak : tiny, &exponent);
  return T(__builtin_ldexp(1.0, exponent));
}

// For linear sums of logs. The peak goes near the top of T's range, which leaves the most room
// below it, and a sum that underflow may have eaten into comes back as -inf.
template <class T>
constexpr int kHeadroom = Number<T>::bias - 27;

template <class T, int lanes>
SE2_INLINE Pack<T, lanes> lowered_exp(Pack<T, lanes> x, Pack<T, lanes> peak) {
  return exp(x - peak, kHeadroom<T>);
}

template <class T, int lanes>
SE2_INLINE Pack<T, lanes> trusted_log(Pack<T, lanes> sum, Pack<T, lanes> peak) {
  using P = Pack<T, lanes>;
  constexpr T trusted = Number<T>::tiny / Number<T>::epsilon * 512;
  const P logs = if_below(sum, P(kInfinity<T>), log(sum, kHeadroom<T>) + peak, sum);  // keeps a NaN
  return if_below(sum, P(trusted), P(-kInfinity<T>), logs);
}

}  // namespace se2cuda::cpu::SE2_ISA
