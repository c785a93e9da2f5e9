#include "operation_checks.hpp"

struct Cpu {
  se2cuda_cpu_context context;

  template <class Function, class... Arguments>
  se2cuda_status run(Function function, Arguments... arguments) {
    return function(arguments..., &context);
  }

  SE2_FORWARD_ALL(cpu)
};

int main() {
  for (int k = 0; const char* name = se2cuda_cpu_instruction_set(k); ++k) {
    std::printf("%s\n", name);
    const Cpu cpu{{3, name, nullptr, nullptr}};
    checks::check_device(cpu);
    checks::check_operations(cpu);
  }
  return checks::summary();
}
