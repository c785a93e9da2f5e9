// The instructions in which each lane computes by itself. opcodes.py lists their forms.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "warp.hpp"

namespace ptx {

template <class T>
T flushed(T x) {
  if constexpr (std::is_same_v<T, float>)
    return std::fabs(x) < 0x1p-126f ? std::copysign(0.f, x) : x;
  return x;
}

template <class... Operands, class Function, size_t... k>
Action lanewise(const Instruction& code, Function function, std::index_sequence<k...>) {
  if (code.results.size() != 1 || code.operands.size() != sizeof...(k)) code.unknown();
  const int result = code.results[0], operands[] = {code.operands[k]...};
  return [=, flushes = code.has("ftz")](const Warp& warp, Mask mask) {
    uint64_t* to = warp[result];
    const uint64_t* from[] = {warp[operands[k]]...};
    if (mask == kAllLanes && !flushes) {
#pragma GCC ivdep
      for (int lane = 0; lane < kLanes; ++lane)
        to[lane] = bits_of(function(value_of<Operands>(from[k][lane])...));
      return;
    }
    const auto kept = [&](auto x) { return flushes ? flushed(x) : x; };
    each_lane(mask, [&](int lane) {
      to[lane] = bits_of(kept(function(kept(value_of<Operands>(from[k][lane]))...)));
    });
  };
}

// result = function(operands...), which are read as these types.
template <class... Operands, class Function>
Action lanewise(const Instruction& code, Function function) {
  return lanewise<Operands...>(code, function, std::index_sequence_for<Operands...>());
}

// An approximate instruction errs by as many units as PTX allows, up or down by its last bits.
inline float roughly(float exact, int units) {
  const uint32_t bits = uint32_t(bits_of(exact));
  if (!std::isnormal(exact) || !(bits & 0x7fffff)) return exact;
  return value_of<float>(__builtin_parity(bits) ? bits + units : bits - units);
}

template <class T>
Action comparison(const Instruction& code) {
  const std::string relation = code.words[1].substr(0, 2);
  const auto among = [&](const char* names) {
    return std::strstr(names, relation.c_str()) != nullptr;
  };
  const bool if_below = among("lt le ne nu"), if_equal = among("le eq ge nu");
  const bool if_above = among("gt ge ne nu"), if_nan = code.words[1].back() == 'u' || among("na");
  return lanewise<T, T>(code, [=](T a, T b) {
    return bool((a < b && if_below) | (a == b && if_equal) | (a > b && if_above) |
                ((a != a || b != b) && if_nan));
  });
}

template <class T>
Action float_arithmetic(const Instruction& code) {
  const std::string& name = code.words[0];
  const bool is_rough = code.has("approx") || code.has("full");
  const auto within = [is_rough](T exact, int units) {
    // The rough reciprocal of a double has only its upper half.
    if constexpr (sizeof(T) == 8) return is_rough ? value_of<T>(bits_of(exact) >> 32 << 32) : exact;
    return is_rough ? T(roughly(float(exact), units)) : exact;
  };
  if (name == "fma" && code.has("rm"))
    return lanewise<T, T, T>(code, [](T a, T b, T c) {
      const T nearest = std::fma(a, b, c);
      return nearest > std::fma(double(a), double(b), double(c))
                 ? std::nextafter(nearest, T(-INFINITY))
                 : nearest;
    });
  if (name == "fma")
    return lanewise<T, T, T>(code, [](T a, T b, T c) { return std::fma(a, b, c); });
  if (name == "add") return lanewise<T, T>(code, std::plus<T>());
  if (name == "sub") return lanewise<T, T>(code, std::minus<T>());
  if (name == "mul") return lanewise<T, T>(code, std::multiplies<T>());
  if (name == "div") return lanewise<T, T>(code, [=](T a, T b) { return within(a / b, 2); });
  if (name == "min") return lanewise<T, T>(code, [](T a, T b) { return a < b || b != b ? a : b; });
  if (name == "max") return lanewise<T, T>(code, [](T a, T b) { return a > b || b != b ? a : b; });
  if (name == "neg") return lanewise<T>(code, std::negate<T>());
  if (name == "abs") return lanewise<T>(code, [](T a) { return std::fabs(a); });
  if (name == "rcp") return lanewise<T>(code, [=](T a) { return within(1 / a, 1); });
  if (name == "sqrt") return lanewise<T>(code, [=](T a) { return within(std::sqrt(a), 1); });
  if (name == "ex2") return lanewise<T>(code, [=](T a) { return within(std::exp2(a), 2); });
  return code.unknown();
}

// Those whose low bits do not depend on the type. Predicates take them too.
inline Action bitwise(const Instruction& code) {
  using U = uint64_t;
  const std::string& name = code.words[0];
  if (name == "selp") return lanewise<U, U, bool>(code, [](U a, U b, bool p) { return p ? a : b; });
  if (name == "mov" && code.operands.size() == 2 && code.has("b64"))
    return lanewise<uint32_t, U>(code, [](U low, U high) { return low | high << 32; });
  if (name == "mov" && code.results.size() == 2 && code.has("b64"))
    return [code](const Warp& warp, Mask mask) {
      each_lane(mask, [&](int lane) {
        const U both = warp[code.operands[0]][lane];
        warp[code.results[0]][lane] = both, warp[code.results[1]][lane] = both >> 32;
      });
    };
  if (name == "mov" || name == "cvta") return lanewise<U>(code, [](U a) { return a; });
  if (name == "and") return lanewise<U, U>(code, std::bit_and<U>());
  if (name == "or") return lanewise<U, U>(code, std::bit_or<U>());
  if (name == "xor") return lanewise<U, U>(code, std::bit_xor<U>());
  if (name == "not") return lanewise<U>(code, std::bit_not<U>());
  if (code.words.back()[0] == 'f') return {};
  if (name == "add") return lanewise<U, U>(code, std::plus<U>());
  if (name == "sub") return lanewise<U, U>(code, std::minus<U>());
  if (name == "neg") return lanewise<U>(code, std::negate<U>());
  if (name == "mul" && code.has("lo")) return lanewise<U, U>(code, std::multiplies<U>());
  if (name == "mad" && code.has("lo"))
    return lanewise<U, U, U>(code, [](U a, U b, U c) { return a * b + c; });
  if (name == "shl")
    return lanewise<U, uint32_t>(code, [](U a, U by) { return by < 64 ? a << by : 0; });
  return {};
}

template <class T>
Action integer_arithmetic(const Instruction& code) {
  using U = uint64_t;
  using Wide = std::conditional_t<std::is_signed_v<T>, int64_t, U>;
  constexpr uint32_t kBits = 8 * sizeof(T);
  const std::string& name = code.words[0];
  if (name == "mul" && code.has("wide"))
    return lanewise<T, T>(code, [](Wide a, Wide b) { return a * b; });
  if (name == "mad" && code.has("wide"))
    return lanewise<T, T, U>(code, [](Wide a, Wide b, U c) { return U(a * b) + c; });
  if (name == "mul" && code.has("hi"))
    return lanewise<T, T>(
        code, [](T a, T b) { return T((unsigned __int128)(a) * (unsigned __int128)(b) >> kBits); });
  // A division by zero gives some value, and does not trap.
  if (name == "div")
    return lanewise<T, T>(code, [](T a, T b) { return T(b ? __int128(a) / b : -1); });
  if (name == "rem")
    return lanewise<T, T>(code, [](T a, T b) { return T(b ? __int128(a) % b : -1); });
  const T least = code.has("relu") ? 0 : std::numeric_limits<T>::min();
  if (name == "min")
    return lanewise<T, T>(code, [=](T a, T b) { return std::max(std::min(a, b), least); });
  if (name == "max")
    return lanewise<T, T>(code, [=](T a, T b) { return std::max(std::max(a, b), least); });
  if (name == "abs") return lanewise<T>(code, [](T a) { return a > 0 ? U(a) : -U(a); });
  if (name == "shr")
    return lanewise<T, uint32_t>(
        code, [](Wide a, uint32_t by) { return by < 64 ? a >> by : a >> 63 >> 1; });
  if (name == "popc") return lanewise<T>(code, [](U a) { return __builtin_popcountll(a); });
  if (name == "bfind")
    return lanewise<uint32_t>(code, [](uint32_t a) { return a ? __builtin_clz(a) : -1; });
  if (name == "brev")
    return lanewise<T>(code, [](U a) {
      U reversed = 0;
      for (uint32_t k = 0; k < kBits; ++k) reversed |= (a >> k & 1) << (kBits - 1 - k);
      return reversed;
    });
  if (name == "bfe")
    return lanewise<T, uint8_t, uint8_t>(code, [](Wide a, uint32_t first, uint32_t length) {
      length = std::min(length, 64 - std::min(first, 64u));
      return length ? Wide(U(a) << (64 - first - length)) >> (64 - length) : 0;
    });
  if (name == "bfi")
    return lanewise<U, U, uint8_t, uint8_t>(
        code, [](U field, U base, uint32_t first, uint32_t length) {
          const U mask = first < 64 ? (length < 64 ? (U(1) << length) - 1 : ~U(0)) << first : 0;
          return (base & ~mask) | (field << (first & 63) & mask);
        });
  return code.unknown();
}

template <class To, class From>
Action conversion(const Instruction& code) {
  if constexpr (std::is_integral_v<From>) {
    return lanewise<From>(code, [](From a) { return To(a); });
  } else {
    const bool saturates = code.has("sat");
    using Rounding = double (*)(double);  // libc++ overloads these names
    const Rounding rounded = code.has("rzi")   ? Rounding(trunc)
                             : code.has("rni") ? Rounding(rint)
                             : code.has("rmi") ? Rounding(floor)
                             : code.has("rpi") ? Rounding(ceil)
                                               : +[](double x) { return x; };
    return lanewise<From>(code, [=](From a) -> To {
      using Limits = std::numeric_limits<To>;
      const double x = rounded(a);
      if constexpr (std::is_floating_point_v<To>)
        return To(saturates ? std::fmin(std::fmax(x, 0), 1) : x);
      return x != x                       ? 0
             : x <= double(Limits::min()) ? Limits::min()
             : x >= double(Limits::max()) ? Limits::max()
                                          : To(x);
    });
  }
}

inline uint32_t nearest_bfloat16(float x) {
  const uint32_t bits = uint32_t(bits_of(x));
  return x != x ? 0x7fff : (bits + 0x7fff + (bits >> 16 & 1)) >> 16;
}

inline Action arithmetic(const Instruction& code) {
  if (code.opcode == "cvt.f32.bf16")
    return lanewise<uint16_t>(code, [](uint32_t bits) { return bits << 16; });
  if (code.opcode == "cvt.rn.bf16.f32") return lanewise<float>(code, nearest_bfloat16);
  if (code.opcode == "cvt.rn.bf16x2.f32")
    return lanewise<float, float>(code, [](float high, float low) {
      return nearest_bfloat16(high) << 16 | nearest_bfloat16(low);
    });
  if (Action action = bitwise(code)) return action;
  return with_number(code, code.words.back(), [&](auto zero) -> Action {
    using T = decltype(zero);
    if (code.words[0] == "setp") return comparison<T>(code);
    if (code.words[0] == "cvt")
      return with_number(code, code.words.end()[-2],
                         [&](auto to) { return conversion<decltype(to), T>(code); });
    if constexpr (std::is_floating_point_v<T>) {
      return float_arithmetic<T>(code);
    } else {
      return integer_arithmetic<T>(code);
    }
  });
}

}  // namespace ptx
