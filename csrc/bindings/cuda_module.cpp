#include "bindings/operations.hpp"

namespace se2cuda::bindings {
namespace {

struct Cuda {
  using Context = se2cuda_cuda_context;
  using Place = Calls<Context>::const_iterator;

  // Makes the call at this place with any that can share its launches, and moves past them.
  static se2cuda_status make_some(Place& place, Place end, const Context& context) {
    const Call<Context>& call = **place++;
    const auto next = [&] {
      return place < end && (*place)->chainable ? &*(*place)->chainable : nullptr;
    };
    if (call.chainable) {
      std::vector<const Chainable*> steps{&*call.chainable};
      for (; next() && element_size(*next()) == element_size(*steps[0]); ++place)
        steps.push_back(next());
      return run_chained(steps.data(), steps.size(), &context);
    }
    const Cellwise* following = std::get_if<Cellwise>(next());
    if (!call.convolution || !following) return call.make(&context);
    auto [grid, how, input, output] = *call.convolution;
    Sequel sequel{*following};
    how.sequel = &sequel;
    const se2cuda_status status = smooth(&grid, &how, input, output, &context);
    place += sequel.is_made;
    return status;
  }

  // One stream runs the calls in turn, so they share a workspace, which allocate(bytes) gives.
  static void run(const Calls<Context>& calls, int device, uintptr_t stream_handle,
                  const py::function& allocate) {
    void* const stream = reinterpret_cast<void*>(stream_handle);
    size_t asked = 0, most = 0;
    Context context{device, stream, nullptr, 0, &asked};
    const auto make_all = [&] {
      for (Place place = calls.begin(); place < calls.end();) {
        if (const se2cuda_status status = make_some(place, calls.end(), context)) return status;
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
  module.def("write_tables", [](Grid grid, Gibbs gibbs, double depth, bool in_logs, bool rough) {
    Smoothing how{unpack(gibbs), depth, in_logs, nullptr};
    how.pruning.rough = rough;
    return bound<Cuda::Context>(write_tables, grid, how);
  });
  module.def("versions", cuda_versions);
  module.attr("built_with") = SE2_CUDA_BUILD;
}

}  // namespace se2cuda::bindings
