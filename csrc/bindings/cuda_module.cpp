#include "bindings/operations.hpp"

namespace se2cuda::bindings {
namespace {

struct Cuda {
  // Device, stream, and a function that returns the address of a workspace of a given size.
  using Options = std::tuple<int, Address, py::function>;

  template <class Function, class... Arguments>
  static void run(const Options& options, Function function, Arguments... arguments) {
    const auto& [device, stream, allocate] = options;
    size_t bytes = 0;
    se2cuda_cuda_context context{device, at(stream), nullptr, 0, &bytes};
    call(function, arguments..., &context);
    context = {device, at(stream), bytes ? at(allocate(bytes).template cast<Address>()) : nullptr,
               bytes, nullptr};
    call(function, arguments..., &context);
  }

  static constexpr auto apply = se2cuda_cuda_apply, log_apply = se2cuda_cuda_log_apply;
  static constexpr auto table_log_apply = se2cuda_cuda_table_log_apply;
  static constexpr auto line_pass = se2cuda_cuda_line_pass;
  static constexpr auto convolve = se2cuda_cuda_convolve;
  static constexpr auto bank_gradient = se2cuda_cuda_bank_gradient;
  static constexpr auto min_plus = se2cuda_cuda_min_plus;
  static constexpr auto min_plus_input_gradient = se2cuda_cuda_min_plus_input_gradient;
  static constexpr auto min_plus_bank_gradient = se2cuda_cuda_min_plus_bank_gradient;
  static constexpr auto rescale = se2cuda_cuda_rescale;
};

}  // namespace

PYBIND11_MODULE(_cuda, module) {
  register_operations<Cuda>(module);
  module.attr("built_with") = SE2_CUDA_BUILD;
}

}  // namespace se2cuda::bindings
