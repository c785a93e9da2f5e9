// The state of a warp, and one instruction as the decoder lists it.
#pragma once

#include <cstdint>
#include <cstring>
#include <functional>
#include <stdexcept>
#include <string>
#include <type_traits>
#include <vector>

namespace ptx {

using Mask = uint32_t;  // a bit for each lane
constexpr int kLanes = 32;
constexpr Mask kAllLanes = ~Mask{};
enum { kThreadIndex, kBlockIndex, kBlockSize };  // the special registers

// Something that a GPU would trap on, or silently get wrong.
struct Fault : std::runtime_error {
  using std::runtime_error::runtime_error;
};

// A value of any type lies in the low bits of its lane.
struct alignas(64) Register {
  uint64_t lane[kLanes];
};

template <class T>
T value_of(uint64_t bits) {
  if constexpr (std::is_same_v<T, bool>) return bits & 1;
  std::conditional_t<sizeof(T) == 4, uint32_t, uint64_t> low = bits;
  T value;
  std::memcpy(&value, &low, sizeof value);
  return value;
}

// A signed integer is extended, since it may be loaded into a wider register.
template <class T>
uint64_t bits_of(T value) {
  if constexpr (std::is_integral_v<T>) return uint64_t(value);
  std::conditional_t<sizeof(T) == 4, uint32_t, uint64_t> bits = 0;
  std::memcpy(&bits, &value, sizeof value);
  return bits;
}

template <class Visit>
void each_lane(Mask mask, Visit visit) {
  for (; mask; mask &= mask - 1) visit(__builtin_ctz(mask));
}

class Memory;

struct Warp {
  Register* registers;
  int number;  // in its block
  const char* parameters;
  Memory *global, *shared;

  uint64_t* operator[](int k) const { return registers[k].lane; }
};

using Action = std::function<void(const Warp&, Mask)>;

struct Instruction {
  std::string opcode;
  std::vector<std::string> words;  // of the opcode, between its dots
  int guard;
  bool negated;
  int64_t offset;
  std::vector<int> results, operands, targets;

  bool has(const char* modifier) const {
    for (const std::string& word : words)
      if (word == modifier) return true;
    return false;
  }

  [[noreturn]] Action unknown() const {
    throw Fault("the machine lacks the instruction " + opcode);
  }
};

// Returns make(T{}) for the type of this name.
template <class Make>
Action with_integer(const Instruction& code, const std::string& type, Make make) {
  if (type == "s8") return make(int8_t{});
  if (type == "s16") return make(int16_t{});
  if (type == "s32") return make(int32_t{});
  if (type == "s64") return make(int64_t{});
  if (type == "u8" || type == "b8") return make(uint8_t{});
  if (type == "u16" || type == "b16") return make(uint16_t{});
  if (type == "u32" || type == "b32") return make(uint32_t{});
  if (type == "u64" || type == "b64") return make(uint64_t{});
  return code.unknown();
}

template <class Make>
Action with_number(const Instruction& code, const std::string& type, Make make) {
  return type == "f32"   ? make(float{})
         : type == "f64" ? make(double{})
                         : with_integer(code, type, make);
}

}  // namespace ptx
