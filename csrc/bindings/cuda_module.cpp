#include "bindings/operations.hpp"

namespace se2cuda::bindings {
namespace {

struct Cuda {
  using Context = se2cuda_cuda_context;

  // One stream runs the calls in turn, so they share a workspace, which allocate(bytes) gives.
  static void run(const Calls<Context>& calls, int device, uintptr_t stream_handle,
                  const py::function& allocate) {
    void* const stream = reinterpret_cast<void*>(stream_handle);
    size_t asked = 0, most = 0;
    Context context{device, stream, nullptr, 0, &asked};
    const auto make_all = [&] {
      for (const Call<Context>* call : calls) {
        if (const se2cuda_status status = call->make(&context)) return status;
        most = std::max(most, asked);
      }
      return SE2CUDA_OK;
    };
    without_the_gil(make_all);
    context = {device, stream, most ? address_of(allocate(most)) : nullptr, most, nullptr};
    without_the_gil(make_all);
  }

  static constexpr auto table_log_apply = se2cuda_cuda_table_log_apply;
  static constexpr auto line_pass = se2cuda_cuda_line_pass;
  static constexpr auto convolve = se2cuda_cuda_convolve;
  static constexpr auto bank_gradient = se2cuda_cuda_bank_gradient;
  static constexpr auto min_plus = se2cuda_cuda_min_plus;
  static constexpr auto min_plus_input_gradient = se2cuda_cuda_min_plus_input_gradient;
  static constexpr auto min_plus_bank_gradient = se2cuda_cuda_min_plus_bank_gradient;
};

}  // namespace

PYBIND11_MODULE(_cuda, module) {
  register_operations<Cuda>(module);
  module.def("write_tables", [](Grid grid, Gibbs gibbs, double depth, bool in_logs) {
    return bound<Cuda::Context>(write_tables, grid,
                                Smoothing{unpack(gibbs), depth, in_logs, nullptr});
  });
  module.def("versions", cuda_versions);
  module.attr("built_with") = SE2_CUDA_BUILD;
}

}  // namespace se2cuda::bindings
