#include "checks.hpp"

struct Cpu {
  se2cuda_cpu_context context;

  SE2_FORWARD(cpu, apply)
  SE2_FORWARD(cpu, log_apply)
  SE2_FORWARD(cpu, convolve)
  SE2_FORWARD(cpu, bank_gradient)
  SE2_FORWARD(cpu, rescale)
};

int main() {
  for (int k = 0; const char* name = se2cuda_cpu_instruction_set(k); ++k) {
    std::printf("%s\n", name);
    checks::check_device(Cpu{{3, name, nullptr, nullptr}});
  }
  return checks::summary();
}
