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

// Of 8 x 8 numbers of 16 bits.
inline void transpose(Register& matrix) {
  const Register given = matrix;
  for (int lane = 0; lane < kLanes; ++lane) {
    const auto at = [&](int row) {
      return given.lane[4 * row + lane / 8] >> lane / 4 % 2 * 16 & 0xffff;
    };
    matrix.lane[lane] = at(lane % 4 * 2) | at(lane % 4 * 2 + 1) << 16;
  }
}

// Eight lanes each name a row of 16 bytes of a matrix, and each four lanes hold one row,
// or else one column.
inline Action move_matrices(const Instruction& code) {
  const bool loads = code.words[0] == "ldmatrix", transposes = code.has("trans");
  const std::vector<int> matrices =
      loads ? code.results : std::vector(code.operands.begin() + 1, code.operands.end());
  return [=](const Warp& warp, Mask) {
    const Register rows = warp.registers[code.operands[0]];
    if (!loads) warp.shared->begin_store();
    for (size_t matrix = 0; matrix < matrices.size(); ++matrix) {
      for (int lane = 0; lane < kLanes; ++lane) {
        const int thread = kLanes * warp.number + lane;
        const uint32_t row = rows.lane[8 * matrix + lane / 4] + code.offset;
        uint64_t& held = warp[matrices[matrix]][lane];
        warp.shared->require_aligned(row, 16);
        if (loads)
          held = warp.shared->load(thread, row + lane % 4 * 4, 4);
        else
          warp.shared->store(thread, row + lane % 4 * 4, 4, held);
      }
      if (transposes) transpose(warp.registers[matrices[matrix]]);
    }
  };
}

// D = A B + C in float64, in pieces of 8 x 4 for A, 4 x 8 for B and 8 x 8 for C. Of each piece,
// lane 4 r + k has A[r, k], B[k, r], and C[r, 2 k + 0 and 1]. The pieces of A go down, then across.
inline Action multiply_matrices(const Instruction& code) {
  const int down = code.has("m8n8k4") ? 1 : 2, across = code.has("m8n8k4") ? 1 : 4;
  const int first_b = down * across, first_c = first_b + across;
  return [=](const Warp& warp, Mask) {
    const auto at = [&](int k, int lane) { return value_of<double>(warp[code.operands[k]][lane]); };
    Register sums[4];  // a result may be an operand too
    for (int result = 0; result < 2 * down; ++result) {
      for (int lane = 0; lane < kLanes; ++lane) {
        const int row = lane / 4, column = 2 * (lane % 4) + result % 2;
        double sum = at(first_c + result, lane);
        for (int k = 0; k < 4 * across; ++k)
          sum = std::fma(at(k / 4 * down + result / 2, 4 * row + k % 4),
                         at(first_b + k / 4, 4 * column + k % 4), sum);
        sums[result].lane[lane] = bits_of(sum);
      }
    }
    for (int result = 0; result < 2 * down; ++result)
      warp.registers[code.results[result]] = sums[result];
  };
}

// D = A B + C, for A of 16 x 16 and B of 16 x 8 in bfloat16. The pieces of A are 8 x 8, and a
// register holds two neighbours along k; all else is as above. A tensor core truncates its sum.
inline Action multiply_short_matrices(const Instruction& code) {
  return [=](const Warp& warp, Mask) {
    float a[16][16], b[8][16];
    for (int k = 0; k < 2 * kLanes; ++k) {
      const int lane = k / 2, row = lane / 4, column = k % 8;
      const auto half = [&](int operand) {
        return value_of<float>(uint32_t(warp[code.operands[operand]][lane]) >> 16 * (k % 2) << 16);
      };
      for (int piece = 0; piece < 4; ++piece)
        a[row + piece % 2 * 8][column + piece / 2 * 8] = half(piece);
      b[row][column] = half(4), b[row][column + 8] = half(5);
    }
    for (int lane = 0; lane < kLanes; ++lane) {
      double sums[4];  // a result may be an operand too
      for (int result = 0; result < 4; ++result) {
        const float *row = a[lane / 4 + result / 2 * 8], *column = b[lane % 4 * 2 + result % 2];
        sums[result] = value_of<float>(warp[code.operands[6 + result]][lane]);
        for (int k = 0; k < 16; ++k) sums[result] += double(row[k]) * column[k];
      }
      for (int result = 0; result < 4; ++result) {
        const float nearest = float(sums[result]);
        const bool is_over = std::fabs(nearest) > std::fabs(sums[result]);
        warp[code.results[result]][lane] = bits_of(nearest) - is_over;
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
  if (name == "ldmatrix" || name == "stmatrix") return move_matrices(code);
  if (name == "mma")
    return code.has("bf16") ? multiply_short_matrices(code) : multiply_matrices(code);
  if (name == "vote")
    return reduction(code, Mask{},
                     [](Mask votes, Mask vote, int lane) { return votes | (vote & 1) << lane; });
  if (name != "redux") return {};
  if (code.has("add"))
    return reduction(code, 0u, [](uint32_t a, uint32_t b, int) { return a + b; });
  if (code.has("min"))
    return reduction(code, INT32_MAX, [](int a, int b, int) { return std::min(a, b); });
  return reduction(code, INT32_MIN, [](int a, int b, int) { return std::max(a, b); });
}

}  // namespace ptx
