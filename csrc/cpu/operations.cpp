// Hands each declared operation to the build for the chosen instruction set.
#include "common/drivers.hpp"
#include "cpu/dispatch.hpp"

namespace se2cuda::cpu {

#define SE2_DISPATCH(Operation)                                 \
  template <class T>                                            \
  void perform(const Operation& step, const Context& context) { \
    kernels<T>(context).perform_##Operation(step, context);     \
  }                                                             \
  SE2_INSTANTIATE_PERFORM(Operation)
SE2_OPERATIONS(SE2_DISPATCH)

}  // namespace se2cuda::cpu
