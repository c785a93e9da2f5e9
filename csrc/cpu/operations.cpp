// Hands each declared operation to the build for the chosen instruction set.
#include "common/drivers.hpp"
#include "common/status.hpp"
#include "cpu/dispatch.hpp"
#include "cpu/pages.hpp"

namespace se2cuda::cpu {
namespace {

int64_t span_in_bytes(const Operand& x) {
  if (!x.problems || !x.members) return 0;
  const int64_t last = (x.problems - 1) * x.problem_stride + (x.members - 1) * x.member_stride;
  return (last + cells_of(x)) * x.element_size;
}

}  // namespace

#define SE2_DISPATCH(Operation)                                      \
  template <class T>                                                 \
  void perform(const Operation& step, const Context& context) {      \
    prefer_huge_pages(step.output.data, span_in_bytes(step.output)); \
    kernels<T>(context).perform_##Operation(step, context);          \
  }                                                                  \
  SE2_INSTANTIATE_PERFORM(Operation)
SE2_CPU_OPERATIONS(SE2_DISPATCH)

}  // namespace se2cuda::cpu

se2cuda_status se2cuda::run(const BestPairs* step, const se2cuda_cpu_context* context) {
  return guarded(SE2CUDA_FLOAT64,
                 [&](auto) { validate(*step), cpu::perform<double>(*step, *context); });
}
