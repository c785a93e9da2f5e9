// Reads the operands of a call from Python objects. Tensors are seen only through their Python
// attributes, so the modules need no libtorch, and outlive a torch upgrade.
#pragma once

#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <array>
#include <string>

#include "common/operations.hpp"
#include "common/status.hpp"

namespace se2cuda::bindings {

namespace py = pybind11;

// Where a tensor's elements start, or NULL for None.
struct Address {
  void* pointer;
};

// A name that is interned once. Making it anew, or a bound method, would cost more than the call.
#define SE2_INTERNED(name)                                           \
  [] {                                                               \
    static PyObject* const text = PyUnicode_InternFromString(#name); \
    return py::handle(text);                                         \
  }()

inline py::object call(py::handle object, py::handle method) {
  PyObject* result = PyObject_CallMethodNoArgs(object.ptr(), method.ptr());
  if (!result) throw py::error_already_set();
  return py::reinterpret_steal<py::object>(result);
}

inline void* address_of(py::handle tensor) {
  if (tensor.is_none()) return nullptr;
  return reinterpret_cast<void*>(call(tensor, SE2_INTERNED(data_ptr)).cast<uintptr_t>());
}

inline void read(py::handle given, bool& flag) { flag = given.cast<bool>(); }
inline void read(py::handle given, int64_t& number) { number = given.cast<int64_t>(); }

inline void read(py::handle given, Operand& x) {
  if (given.is_none() || PyFloat_Check(given.ptr()) || PyLong_Check(given.ptr())) {
    x = {nullptr, 0, 1, 1, 1, 1, 1, 0, 0, given.is_none() ? 0 : given.cast<double>()};
    return;
  }
  const py::tuple sizes = given.attr(SE2_INTERNED(shape));
  require(sizes.size() == 5, "fields must be [problems, members, slices, height, width]");
  const auto shape = sizes.cast<std::array<int64_t, 5>>();
  const auto strides = call(given, SE2_INTERNED(stride)).cast<std::array<int64_t, 5>>();
  int64_t dense = 1;
  for (int axis = 4; axis > 1; dense *= shape[axis--])
    require(shape[axis] == 1 || strides[axis] == dense || !shape[0] || !shape[1],
            "fields must be dense over their cells");
  x = {address_of(given),
       call(given, SE2_INTERNED(element_size)).cast<int64_t>(),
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
  const auto name = function.attr(SE2_INTERNED(__name__)).cast<std::string>();
#define SE2_MATCH(own, arity) \
  if (name == #own) return void(formula = Formula::own);
  SE2_FORMULAS(SE2_MATCH)
#undef SE2_MATCH
  throw std::invalid_argument("there is no native formula named " + name);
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
