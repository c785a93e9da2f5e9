// The instructions in which all lanes of a warp meet.
#pragma once

#include <algorithm>
#include <cmath>

#include "memory.hpp"

namespace ptx {

inline void require_all_lanes(const Warp& warp, int members) {
  if (Mask(warp[members][0]) != kAllLanes) throw Fault("the machine lacks partial warp operations");
}

inline Action shuffle(const Instruction& code) {
  const bool is_butterfly = code.has("bfly");
  if (!is_butterfly && !code.has("idx")) code.unknown();
  return [=](const Warp& warp, Mask) {
    require_all_lanes(warp, code.operands[3]);
    if (uint32_t(warp[code.operands[2]][0]) != kLanes - 1) code.unknown();
    const Register given = warp.registers[code.operands[0]];
    for (int lane = 0; lane < kLanes; ++lane) {
      const int source = (warp[code.operands[1]][lane] ^ lane * is_butterfly) % kLanes;
      warp[code.results[0]][lane] = given.lane[source];
      if (code.results.size() > 1) warp[code.results[1]][lane] = true;
    }
  };
}

// Every lane gets join(...join(first, lane 0's value, 0)..., lane 31's value, 31).
template <class T, class Join>
Action reduction(const Instruction& code, T first, Join join) {
  return [=](const Warp& warp, Mask) {
    require_all_lanes(warp, code.operands[1]);
    T total = first;
    for (int lane = 0; lane < kLanes; ++lane)
      total = join(total, value_of<T>(warp[code.operands[0]][lane]), lane);
    std::fill_n(warp[code.results[0]], kLanes, bits_of(total));
  };
}

// Eight lanes each name a row of 16 bytes of a matrix, and each four lanes get one row.
inline Action load_matrices(const Instruction& code) {
  if (code.has("trans")) code.unknown();
  return [=](const Warp& warp, Mask) {
    const Register rows = warp.registers[code.operands[0]];
    for (size_t matrix = 0; matrix < code.results.size(); ++matrix) {
      for (int lane = 0; lane < kLanes; ++lane) {
        const uint32_t row = rows.lane[8 * matrix + lane / 4] + code.offset;
        warp.shared->require_aligned(row, 16);
        warp[code.results[matrix]][lane] =
            warp.shared->load(kLanes * warp.number + lane, row + lane % 4 * 4, 4);
      }
    }
  };
}

// D = A B + C in float64, for A of 8 x 4. Lane 4 r + k has A[r, k], B[k, r], and C[r, 2 k + 0 and
// 1].
inline Action multiply_matrices(const Instruction& code) {
  if (!code.has("m8n8k4") || !code.has("f64")) code.unknown();
  return [=](const Warp& warp, Mask) {
    const Register a = warp.registers[code.operands[0]], b = warp.registers[code.operands[1]];
    for (int lane = 0; lane < kLanes; ++lane) {
      for (int half = 0; half < 2; ++half) {
        const int row = lane / 4, column = 2 * (lane % 4) + half;
        double sum = value_of<double>(warp[code.operands[2 + half]][lane]);
        for (int k = 0; k < 4; ++k)
          sum = std::fma(value_of<double>(a.lane[4 * row + k]),
                         value_of<double>(b.lane[4 * column + k]), sum);
        warp[code.results[half]][lane] = bits_of(sum);
      }
    }
  };
}

// Returns nothing for any other kind of instruction.
inline Action collective(const Instruction& code) {
  const std::string& name = code.words[0];
  if (code.opcode == "bar.warp.sync")
    return [=](const Warp& warp, Mask) { require_all_lanes(warp, code.operands[0]); };
  if (name == "shfl") return shuffle(code);
  if (name == "ldmatrix") return load_matrices(code);
  if (name == "mma") return multiply_matrices(code);
  if (name == "vote" && code.has("ballot"))
    return reduction(code, Mask{},
                     [](Mask votes, Mask vote, int lane) { return votes | (vote & 1) << lane; });
  if (name != "redux") return {};
  if (code.has("add"))
    return reduction(code, 0u, [](uint32_t a, uint32_t b, int) { return a + b; });
  if (code.has("min") && code.has("s32"))
    return reduction(code, INT32_MAX, [](int a, int b, int) { return std::min(a, b); });
  if (code.has("max") && code.has("s32"))
    return reduction(code, INT32_MIN, [](int a, int b, int) { return std::max(a, b); });
  return code.unknown();
}

}  // namespace ptx
