// The formulas of `Cellwise`, written once for SIMD vectors and for CUDA threads. Their twins in
// se2cuda/backends/formulas.py say what each is for.
//
// V holds one or more values of type T. The includer names the namespace SE2_LANES, and there
// provides if_below, abs, exp, log_of_mass and Number. SE2_LANEWISE_FUNCTION qualifies a function.
#pragma once

#include "common/operations.hpp"

#define SE2_FORMULA           \
  template <class T, class V> \
  SE2_LANEWISE_FUNCTION V

namespace se2cuda::SE2_LANES::formulas {

template <class T>
constexpr T kEndless = T(__builtin_inf());

// Both keep a NaN.
SE2_FORMULA capped(V x, V most) { return if_below(most, x, most, x); }
SE2_FORMULA floored(V x, V least) { return if_below(x, least, least, x); }

SE2_FORMULA finite_or(V x, V other) { return if_below(abs(x), V(kEndless<T>), x, other); }

SE2_FORMULA logarithm(V x) { return if_below(x, V(kEndless<T>), log_of_mass(x), x); }

// Subnormal results are slow, and become 0. So does NaN.
SE2_FORMULA bounded_exp(V x) {
  const V least = T(sizeof(T) == 4 ? -87 : -708);
  return if_below(least, x, exp(capped<T>(floored<T>(x, least), V(T(60)))), V(T(0)));
}

SE2_FORMULA same(V x) { return x; }
SE2_FORMULA product(V x, V y) { return x * y; }
SE2_FORMULA affine(V x, V x_weight, V y, V y_weight, V offset) {
  return x * x_weight + y * y_weight + offset;
}
SE2_FORMULA difference(V x, V y, V gain) { return finite_or<T>((x - y) * gain, V(T(0))); }
SE2_FORMULA kept(V fresh, V old, V keeps) { return if_below(V(T(0)), keeps, old, fresh); }
SE2_FORMULA is_within(V x, V most) {
  return if_below(most, x, V(T(0)), if_below(x, V(kEndless<T>), V(T(1)), V(T(0))));
}

SE2_FORMULA masses(V logs, V others, V weight, V factor) {
  return bounded_exp<T>(logs + others * weight) * factor;
}
SE2_FORMULA moment(V logs, V mass) { return finite_or<T>(logs, V(T(0))) * mass; }
SE2_FORMULA absolute_moment(V logs, V mass) { return abs(moment<T>(logs, mass)); }

SE2_FORMULA scaling(V measure, V log_factor, V logs, V power) {
  return finite_or<T>(logarithm<T>(measure) + log_factor + logs * power, V(-kEndless<T>));
}

SE2_FORMULA potential(V logs, V measure, V eps, V otherwise) {
  return if_below(logs, V(-Number<T>::huge), otherwise, (logs - logarithm<T>(measure)) * eps);
}

SE2_FORMULA plain_step(V x, V returned, V mean, V power, V share) {
  return difference<T>((mean - returned) * power, x, share);
}

SE2_FORMULA penalised_masses(V logs, V others, V weight, V returned) {
  return if_below(V(-kEndless<T>), returned, bounded_exp<T>(logs + others * weight), V(T(0)));
}

SE2_FORMULA defect(V wanted, V logs, V returned, V total, V weight) {
  const V gap = difference<T>(wanted, bounded_exp<T>(logs + returned) / total, weight);
  return if_below(abs(gap), V(T(1e-25)), V(T(0)), gap);
}

SE2_FORMULA mass_error(V gap, V total, V weight) { return gap + abs(total - V(T(1))) * weight; }

SE2_FORMULA pushed(V x, V defect, V wanted, V weight, V scale) {
  return x + defect / (wanted * weight * scale + abs(defect) + V(Number<T>::tiny));
}

SE2_FORMULA counted(V logs, V power, V weight) {
  return if_below(V(T(0)), weight, logs * power, V(-kEndless<T>));
}

SE2_FORMULA weighted_exp(V logs, V power, V weight, V top) {
  return weight * bounded_exp<T>(counted<T>(logs, power, weight) - top);
}

// Near 0, the series has the digits that the difference would lose.
SE2_FORMULA weighted_expm1(V logs, V power, V weight, V top) {
  const V x = counted<T>(logs, power, weight) - top, one = T(1);
  V series = one;
  for (int k = sizeof(T) == 4 ? 8 : 15; k > 1; --k) series = one + series * x * V(T(1) / T(k));
  return weight * if_below(abs(x), V(T(0.5)), x * series, bounded_exp<T>(x) - one);
}

// log(1 + x) is the log of the rounded sum, and the first term of what the rounding lost.
SE2_FORMULA log_mean(V top, V excess, V mean, V gain) {
  const V one = T(1), sum = one + excess, is_near = T(0.5);
  const V lost = if_below(is_near, mean, (excess - (sum - one)) / sum, V(T(0)));
  return (top + (logarithm<T>(if_below(is_near, mean, sum, mean)) + lost)) * gain;
}

SE2_FORMULA porous(V log_mass, V power, V offset, V log_volume) {
  const V one = T(1), t = floored<T>(offset + power * (log_mass - log_volume), V(T(-80)));
  const V softplus = if_below(t, V(T(20)), logarithm<T>(one + bounded_exp<T>(t)), t);
  V log_w = if_below(t, V(T(-5)), t, logarithm<T>(softplus));
  for (int k = 0; k < (sizeof(T) == 4 ? 3 : 5); ++k) {
    const V w = exp(log_w);
    log_w = log_w - (w + log_w - t) / (w + one);
  }
  const V sparse = log_mass - exp(log_w) / power, dense = log_volume + (log_w - offset) / power;
  return if_below(log_w, V(T(0)), sparse, dense);
}

SE2_FORMULA lowered_exp(V logs, V peak, V headroom, V least) {
  const V lowered = logs - (floored<T>(peak, V(-Number<T>::huge)) - headroom);
  const V mass = exp(floored<T>(lowered, V(T(sizeof(T) == 4 ? -87 : -708))));
  return if_below(mass, least, V(T(0)), mass);
}

SE2_FORMULA raised_log(V sum, V peak, V headroom, V trusted) {
  const V logs = logarithm<T>(sum) + (floored<T>(peak, V(-Number<T>::huge)) - headroom);
  return if_below(sum, trusted, V(-kEndless<T>), logs);
}

SE2_FORMULA log_share(V mass, V total, V log_count) {
  const V logs = logarithm<T>(mass) - logarithm<T>(total) + log_count;
  return if_below(logs, V(kEndless<T>), logs, V(T(0)));
}

#define SE2_ARGUMENTS_1(x) x(0)
#define SE2_ARGUMENTS_2(x) SE2_ARGUMENTS_1(x), x(1)
#define SE2_ARGUMENTS_3(x) SE2_ARGUMENTS_2(x), x(2)
#define SE2_ARGUMENTS_4(x) SE2_ARGUMENTS_3(x), x(3)
#define SE2_ARGUMENTS_5(x) SE2_ARGUMENTS_4(x), x(4)

}  // namespace se2cuda::SE2_LANES::formulas

#undef SE2_FORMULA
