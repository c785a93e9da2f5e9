// Registers one device's kernels: unpack, release the GIL, call. Arrays come as addresses, so the
// modules need no libtorch, and outlive a torch upgrade.
#pragma once

#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <array>

#include "se2cuda.h"

namespace se2cuda::bindings {

namespace py = pybind11;

using Address = uintptr_t;
using Grid = std::array<int64_t, 5>;  // bytes of an element, batch, slices, height, width
using Gibbs = std::tuple<double, double, double, int64_t>;
using Bank = std::array<int64_t, 4>;

template <class T = void>
T* at(Address address) {
  return reinterpret_cast<T*>(address);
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

template <class Function, class... Arguments>
void call(Function function, Arguments... arguments) {
  se2cuda_status status;
  {
    py::gil_scoped_release released;
    status = function(arguments...);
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

// Device names its C functions, and runs one with the context that its Options describe.
template <class Device>
void register_operations(py::module_& module) {
  using Options = typename Device::Options;

  const auto gibbs_operation = [](auto function) {
    return [function](Grid shape, Gibbs gibbs, double depth, Address input, Address output,
                      const Options& options) {
      const auto grid = unpack(shape);
      const auto kernel = unpack(gibbs);
      return Device::run(options, function, &grid, &kernel, depth, at(input), at(output));
    };
  };
  // The first array holds elements or winners; an int32_t* passes for either.
  const auto bank_operation = [](auto function) {
    return [function](Grid shape, Bank bank_shape, Address first, Address second, Address output,
                      const Options& options) {
      const auto grid = unpack(shape);
      const auto bank = unpack(bank_shape);
      return Device::run(options, function, &grid, &bank, at<int32_t>(first), at(second),
                         at(output));
    };
  };
  module.def("apply", gibbs_operation(Device::apply));
  module.def("log_apply", gibbs_operation(Device::log_apply));
  module.def("table_log_apply", [](Grid shape, int64_t period, double steepest,
                                   std::array<Address, 4> arrays, const Options& options) {
    const auto grid = unpack(shape);
    const se2cuda_table table{period, steepest, at(arrays[0]), at(arrays[1])};
    return Device::run(options, Device::table_log_apply, &grid, &table, at(arrays[2]),
                       at(arrays[3]));
  });
  module.def(
      "line_pass", [](Grid shape, std::tuple<int64_t, double, double, double> lines, bool in_logs,
                      double depth, Address input, Address output, const Options& options) {
        const auto grid = unpack(shape);
        const auto [outputs, input_step, output_step, gain] = lines;
        const se2cuda_lines pass{outputs, input_step, output_step, gain, in_logs};
        return Device::run(options, Device::line_pass, &grid, &pass, depth, at(input), at(output));
      });
  module.def("convolve", bank_operation(Device::convolve));
  module.def("bank_gradient", bank_operation(Device::bank_gradient));
  module.def("min_plus",
             [](Grid shape, Bank bank_shape, bool dilate, Address weights, Address input,
                Address output, Address winners, const Options& options) {
               const auto grid = unpack(shape);
               const auto bank = unpack(bank_shape);
               return Device::run(options, Device::min_plus, &grid, &bank, int(dilate), at(weights),
                                  at(input), at(output), at<int32_t>(winners));
             });
  module.def("min_plus_input_gradient", bank_operation(Device::min_plus_input_gradient));
  module.def("min_plus_bank_gradient", bank_operation(Device::min_plus_bank_gradient));
  module.def("rescale", [](std::array<int64_t, 4> shape, std::array<int64_t, 2> strides,
                           std::array<Address, 7> arrays, const Options& options) {
    const auto [scaling, smoothed, target, factor, weights, omega, error] = arrays;
    const se2cuda_rescaling step{dtype_of(shape[0]), shape[1],     shape[2],    shape[3],
                                 at(scaling),        at(smoothed), at(target),  strides[0],
                                 strides[1],         at(factor),   at(weights), at(omega),
                                 at(error)};
    return Device::run(options, Device::rescale, &step);
  });
}

}  // namespace se2cuda::bindings
