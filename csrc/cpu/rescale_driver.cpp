#include <numeric>
#include <vector>

#include "common/integers.hpp"
#include "cpu/dispatch.hpp"
#include "cpu/drivers.hpp"
#include "cpu/parallel.hpp"

namespace se2cuda::cpu {

template <class T>
void run_rescale(const se2cuda_rescaling& step, const se2cuda_cpu_context& context) {
  constexpr int64_t kCellsPerTask = 8192;
  const int64_t rows = step.problems * step.members, parts = ceil_div(step.cells, kCellsPerTask);
  const T* factors = static_cast<const T*>(step.target_factor);
  const auto rescale = kernels<T>(context).rescale;
  std::vector<double> errors(rows * parts);
  Team(context, rows * parts, 50.0 * rows * step.cells).run(rows * parts, [&](int64_t task, int) {
    const int64_t row = task / parts, first = task % parts * kCellsPerTask;
    const int64_t problem = row / step.members, member = row % step.members;
    const T* target = static_cast<const T*>(step.target) + problem * step.target_problem_stride +
                      member * step.target_member_stride;
    errors[task] =
        rescale({static_cast<T*>(step.log_scaling) + row * step.cells + first,
                 static_cast<const T*>(step.log_smoothed) + row * step.cells + first,
                 target + first, smaller(kCellsPerTask, step.cells - first), !factors,
                 factors ? factors[row] : T(1), static_cast<const T*>(step.omega)[problem]});
  });
  for (int64_t row = 0; row < rows; ++row) {
    const double* first = errors.data() + row * parts;
    static_cast<T*>(step.error)[row] = T(std::accumulate(first, first + parts, 0.0));
  }
}

template void run_rescale<float>(const se2cuda_rescaling&, const se2cuda_cpu_context&);
template void run_rescale<double>(const se2cuda_rescaling&, const se2cuda_cpu_context&);

}  // namespace se2cuda::cpu
