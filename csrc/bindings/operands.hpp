// Reads the operands of a call from Python objects.
#pragma once

#include <string>
#include <string_view>

#include "bindings/tensors.hpp"
#include "common/operations.hpp"
#include "common/status.hpp"

namespace se2cuda::bindings {

// Where a tensor's elements start, or NULL for None.
struct Address {
  void* pointer;
};

inline void read(py::handle given, bool& flag) { flag = given.cast<bool>(); }
inline void read(py::handle given, int64_t& number) { number = given.cast<int64_t>(); }

inline void read(py::handle given, Operand& x) {
  if (given.is_none() || PyFloat_Check(given.ptr()) || PyLong_Check(given.ptr())) {
    x = {nullptr, 0, 1, 1, 1, 1, 1, 0, 0, given.is_none() ? 0 : given.cast<double>()};
    return;
  }
  const auto [data, element_size, shape, strides] = Layout(given);
  int64_t dense = 1;
  for (int axis = 4; axis > 1; dense *= shape[axis--])
    require(shape[axis] == 1 || strides[axis] == dense || !shape[0] || !shape[1],
            "fields must be dense over their cells");
  x = {data,
       element_size,
       shape[0],
       shape[1],
       shape[2],
       shape[3],
       shape[4],
       strides[0] * (shape[0] > 1),
       strides[1] * (shape[1] > 1),
       0};
}

inline void read(py::handle given, Arguments& arguments) {
  const auto items = given.cast<py::tuple>();
  require(items.size() <= kMostArguments, "the formula has too many arguments");
  arguments.count = int(items.size());
  for (int k = 0; k < arguments.count; ++k) read(items[k], arguments.at[k]);
}

inline void read(py::handle function, Formula& formula) {
  const py::object text = function.attr(SE2_INTERNED(__name__));
  const auto name = text.cast<std::string_view>();
#define SE2_MATCH(own, arity) \
  if (name == #own) return void(formula = Formula::own);
  SE2_FORMULAS(SE2_MATCH)
#undef SE2_MATCH
  throw std::invalid_argument("there is no native formula named " + std::string(name));
}

// Returns the operation that a named tuple declares.
template <class Operation>
Operation read_operation(const py::tuple& given) {
  Operation step{};
  std::apply(
      [&](auto&... operands) {
        require(given.size() == sizeof...(operands), "the operation has other operands");
        size_t k = 0;
        (read(given[k++], operands), ...);
      },
      step.operands());
  return step;
}

}  // namespace se2cuda::bindings

template <>
struct pybind11::detail::type_caster<se2cuda::bindings::Address> {
  PYBIND11_TYPE_CASTER(se2cuda::bindings::Address, const_name("Tensor | None"));

  bool load(handle tensor, bool) {
    value.pointer = se2cuda::bindings::address_of(tensor);
    return true;
  }
};
