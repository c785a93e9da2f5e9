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

SE2_FORMULA reached(V log_convolved) {
  return if_below(V(-kEndless<T>), log_convolved, log_convolved, V(T(0)));
}

SE2_FORMULA same(V x) { return x; }
SE2_FORMULA product(V x, V y) { return x * y; }
SE2_FORMULA reciprocal(V x) { return V(T(1)) / x; }
SE2_FORMULA affine(V x, V x_weight, V y, V y_weight, V offset) {
  return x * x_weight + y * y_weight + offset;
}
SE2_FORMULA difference(V x, V y, V gain) { return finite_or<T>((x - y) * gain, V(T(0))); }
SE2_FORMULA is_faulty(V logs) { return if_below(logs, V(kEndless<T>), V(T(0)), V(T(1))); }

SE2_FORMULA masses(V logs, V others, V weight) { return bounded_exp<T>(logs + others * weight); }
SE2_FORMULA mass_gap(V logs, V others) {
  return abs(bounded_exp<T>(logs) - bounded_exp<T>(others));
}
SE2_FORMULA moment(V logs, V mass) { return finite_or<T>(logs, V(T(0))) * mass; }
SE2_FORMULA absolute_moment(V logs, V mass) { return abs(moment<T>(logs, mass)); }

SE2_FORMULA perturbed(V measure, V defect, V held, V gain, V least, V most) {
  const V share = defect * gain / held;
  const V known = if_below(V(T(-1)), abs(share), share, V(T(0)));
  return measure * capped<T>(floored<T>(V(T(1)) + known, least), most);
}

SE2_FORMULA penalised_masses(V log_measure, V log_scaling, V eps_over_rho) {
  const V logs = (log_measure - log_scaling) * eps_over_rho + log_measure;
  return bounded_exp<T>(finite_or<T>(logs, V(-kEndless<T>)));
}

SE2_FORMULA penalised_target(V log_convolved, V power, V logs, V weight) {
  return reached<T>(log_convolved) * power + logs * weight;
}

SE2_FORMULA balancing(V first_mass, V second_mass, V gain) {
  const V least = Number<T>::tiny / Number<T>::epsilon;
  const V ratio = floored<T>(first_mass, least) / floored<T>(second_mass, least);
  const V gap = logarithm<T>(capped<T>(floored<T>(ratio, least), V(T(1)) / least));
  return if_below(V(16 * Number<T>::epsilon), abs(gap), gap * gain, V(T(0)));
}

SE2_FORMULA counted(V log_convolved, V power, V weight) {
  return if_below(V(T(0)), weight, reached<T>(log_convolved) * power, V(-kEndless<T>));
}

SE2_FORMULA weighted_exp(V log_convolved, V power, V weight, V top) {
  return weight * bounded_exp<T>(counted<T>(log_convolved, power, weight) - top);
}

// Near 0, the series has the digits that the difference would lose.
SE2_FORMULA weighted_expm1(V log_convolved, V power, V weight, V top) {
  const V x = counted<T>(log_convolved, power, weight) - top, one = T(1);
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

SE2_FORMULA needed(V mass, V measure, V faintest) {
  return if_below(V(T(0)), measure, floored<T>(mass, faintest), V(T(0)));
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
#define SE2_ARGUMENTS_6(x) SE2_ARGUMENTS_5(x), x(5)

}  // namespace se2cuda::SE2_LANES::formulas

#undef SE2_FORMULA
