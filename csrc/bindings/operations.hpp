// Registers one device's kernels. Each function only binds its arguments into a Call, and `run`
// makes any number of those without the GIL. The caller keeps the tensors alive until then.
#pragma once

#include <functional>
#include <optional>

#include "bindings/operands.hpp"
#include "common/extended_api.hpp"

namespace se2cuda::bindings {

using Grid = std::array<int64_t, 5>;  // bytes of an element, batch, slices, height, width
using Gibbs = std::tuple<double, double, double, int64_t>;
using Bank = std::array<int64_t, 4>;

template <class T = void>
T* at(Address address) {
  return static_cast<T*>(address.pointer);
}
inline se2cuda_dtype dtype_of(int64_t bytes) {
  return bytes == 4 ? SE2CUDA_FLOAT32 : SE2CUDA_FLOAT64;
}
inline se2cuda_grid unpack(const Grid& g) { return {dtype_of(g[0]), g[1], g[2], g[3], g[4]}; }
inline se2cuda_bank unpack(const Bank& b) { return {b[0], b[1], b[2], b[3]}; }
inline se2cuda_gibbs unpack(const Gibbs& kernel) {
  const auto [along, across, turn, orientations] = kernel;
  return {along, across, turn, orientations};
}

struct Convolution {
  se2cuda_grid grid;
  Smoothing how;
  const void* input;
  void* output;
};

// A device may join a call with its neighbours, if it is told what the call is.
template <class Context>
struct Call {
  std::function<se2cuda_status(const Context*)> make;
  std::optional<Chainable> chainable = {};
  std::optional<Convolution> convolution = {};
};

template <class Context, class Operation>
Call<Context> call_of(const Operation& step) {
  Call<Context> call{[step](const Context* context) { return run(&step, context); }};
  if constexpr (std::is_constructible_v<Chainable, Operation>) call.chainable = step;
  return call;
}

template <class Context>
using Calls = std::vector<const Call<Context>*>;

// Raises what `work` returns.
template <class Work>
void without_the_gil(Work work) {
  se2cuda_status status;
  {
    py::gil_scoped_release released;
    status = work();
  }
  if (status == SE2CUDA_OK) return;
  // After an interruption, the signal handler's exception is already set.
  if (status != SE2CUDA_INTERRUPTED)
    PyErr_SetString(status == SE2CUDA_INVALID_ARGUMENT ? PyExc_ValueError
                    : status == SE2CUDA_OUT_OF_MEMORY  ? PyExc_MemoryError
                                                       : PyExc_RuntimeError,
                    se2cuda_last_error());
  throw py::error_already_set();
}

// Of function(&grid, &operation, others..., context).
template <class Context, class Function, class Operation, class... Others>
Call<Context> bound(Function function, const Grid& shape, Operation operation, Others... others) {
  return {[=, grid = unpack(shape)](const Context* context) {
    return function(&grid, &operation, others..., context);
  }};
}

// Device names its Context and its C functions, and has `run`.
template <class Device>
void register_operations(py::module_& module) {
  using Context = typename Device::Context;
  py::class_<Call<Context>>(module, "Call", py::module_local());
  module.def("run", Device::run);
  module.def("bind", [](const py::tuple& given) {
    const std::string_view name = Py_TYPE(given.ptr())->tp_name;
#define SE2_BIND(Operation) \
  if (name == #Operation) return call_of<Context>(read_operation<Operation>(given));
    SE2_OPERATIONS(SE2_BIND)
#undef SE2_BIND
    throw std::invalid_argument("there is no native operation named " + std::string(name));
  });

  // The first array holds elements or winners; an int32_t* passes for either.
  const auto bank_operation = [](auto function) {
    return [function](Grid grid, Bank bank, Address first, Address second, Address output) {
      return bound<Context>(function, grid, unpack(bank), at<int32_t>(first), at(second),
                            at(output));
    };
  };
  module.def("smooth", [](Grid grid, Gibbs gibbs, double depth, bool in_logs, bool rough,
                          double cut, double loosest, int64_t pair_list_words, bool searches,
                          int64_t resting_flags, Address resting, Address log_masses,
                          Address pair_lists, Address tables, Address input, Address output) {
    const Pruning pruning{
        cut,   loosest,     at(log_masses), at<int32_t>(pair_lists), pair_list_words, searches,
        rough, at(resting), resting_flags};
    const Smoothing how{unpack(gibbs), depth, in_logs, at(tables), pruning};
    Call<Context> call = bound<Context>([](auto... all) { return smooth(all...); }, grid, how,
                                        at(input), at(output));
    call.convolution = {unpack(grid), how, at(input), at(output)};
    return call;
  });
  module.def("table_log_apply", [](Grid grid, int64_t period, double steepest, Address costs,
                                   Address floors, Address input, Address output) {
    const se2cuda_table table{period, steepest, at(costs), at(floors)};
    return bound<Context>(Device::table_log_apply, grid, table, at(input), at(output));
  });
  module.def("line_pass", [](Grid grid, std::tuple<int64_t, double, double, double> lines,
                             bool in_logs, double depth, Address input, Address output) {
    const auto [outputs, input_step, output_step, gain] = lines;
    const se2cuda_lines pass{outputs, input_step, output_step, gain, in_logs};
    return bound<Context>(Device::line_pass, grid, pass, depth, at(input), at(output));
  });
  module.def("convolve", bank_operation(Device::convolve));
  module.def("bank_gradient", bank_operation(Device::bank_gradient));
  module.def("min_plus", [](Grid grid, Bank bank, bool dilate, Address weights, Address input,
                            Address winners, Address output) {
    return bound<Context>(Device::min_plus, grid, unpack(bank), int(dilate), at(weights), at(input),
                          at(output), at<int32_t>(winners));
  });
  module.def("min_plus_input_gradient", bank_operation(Device::min_plus_input_gradient));
  module.def("min_plus_bank_gradient", bank_operation(Device::min_plus_bank_gradient));
}

}  // namespace se2cuda::bindings
