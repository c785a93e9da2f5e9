#include "cpu/dispatch.hpp"

#include <cstring>
#include <stdexcept>
#include <string>
#include <vector>

namespace se2cuda::cpu {

#define SE2_DECLARE(name)                      \
  namespace name {                             \
  extern const InstructionSet kInstructionSet; \
  }
SE2_DECLARE(avx512)
SE2_DECLARE(avx2)
SE2_DECLARE(baseline)

namespace {

std::vector<const InstructionSet*> detect() {
  std::vector<const InstructionSet*> sets;
#ifdef SE2_X86_BUILDS
  // These also ask whether the operating system saves the registers.
  const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (has_avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl"))
    sets.push_back(&avx512::kInstructionSet);
  if (has_avx2) sets.push_back(&avx2::kInstructionSet);
#endif
  sets.push_back(&baseline::kInstructionSet);
  return sets;
}

// Filled as the library loads: a lazy guard could be held by another thread across a fork.
const std::vector<const InstructionSet*> kSupported = detect();

}  // namespace

const InstructionSet& instruction_set(const se2cuda_cpu_context& context) {
  if (!context.instruction_set) return *kSupported.front();
  std::string names;
  for (const InstructionSet* set : kSupported) {
    if (!std::strcmp(set->name, context.instruction_set)) return *set;
    names += std::string(names.empty() ? "" : ", ") + set->name;
  }
  throw std::invalid_argument("instruction set '" + std::string(context.instruction_set) +
                              "' is not one that this machine runs: " + names);
}

}  // namespace se2cuda::cpu

const char* se2cuda_cpu_instruction_set(int index) {
  const auto& sets = se2cuda::cpu::kSupported;
  return index >= 0 && size_t(index) < sets.size() ? sets[index]->name : nullptr;
}
