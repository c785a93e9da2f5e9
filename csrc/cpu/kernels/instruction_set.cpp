// Built once per instruction set, with SE2_ISA as its name. Kernels use nothing inline from the
// standard library, since the linker would keep one copy of it for all of the builds.
#include "cpu/kernels/bank_gradient.hpp"
#include "cpu/kernels/cellwise.hpp"
#include "cpu/kernels/hop.hpp"
#include "cpu/kernels/lines.hpp"
#include "cpu/kernels/log_sum.hpp"
#include "cpu/kernels/min_plus.hpp"
#include "cpu/kernels/pose_sum.hpp"
#include "cpu/kernels/quasi_newton.hpp"
#include "cpu/kernels/rescale.hpp"
#include "cpu/kernels/sheared.hpp"
#include "cpu/kernels/stencil.hpp"
#include "cpu/kernels/table_sum.hpp"
#include "cpu/kernels/transfers.hpp"

#define SE2_PERFORM(Operation) perform<T>,
#define SE2_QUOTE(name) #name
#define SE2_NAME(name) SE2_QUOTE(name)

namespace se2cuda::cpu::SE2_ISA {

template <class T>
constexpr Kernels<T> kKernels{stencil<T>,
                              bank_gradient<T>,
                              min_plus<T>,
                              build_tree<T>,
                              log_sum<T>,
                              table_sum<T>,
                              line_pass<T>,
                              kLineStrip<T>,
                              kShearCost<T>,
                              find_peak<T>,
                              pad_slice<T>,
                              sheared_sum<T>,
                              SE2_CPU_OPERATIONS(SE2_PERFORM)};

extern const InstructionSet kInstructionSet{SE2_NAME(SE2_ISA), kGroup, kKernels<float>,
                                            kKernels<double>};

}  // namespace se2cuda::cpu::SE2_ISA
