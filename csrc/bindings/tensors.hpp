// Finds where a tensor's elements lie, without libtorch, so the modules outlive a torch upgrade.
#pragma once

#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <algorithm>
#include <array>

#include "common/status.hpp"

namespace se2cuda::bindings {

namespace py = pybind11;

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

// The start of two structures of DLPack 1.x, which is the array libraries' shared C interface.
namespace dlpack {

struct Tensor {
  char* data;
  int32_t device_type, device_index, axes;
  uint8_t type_code, bits;
  uint16_t lanes;
  const int64_t *shape, *strides;
  uint64_t byte_offset;
};

struct Exchange {
  uint32_t major_version, minor_version;
  void *older, *unused[3];
  int (*view)(void* object, Tensor* found);  // may be NULL
};

// Gives a view without a call into Python, if torch offers that.
inline bool view(py::handle tensor, Tensor& found) {
  static const Exchange* exchange;
  static bool is_known;  // the GIL guards both
  if (!is_known) {
    const py::object offer =
        py::getattr(py::type::handle_of(tensor), "__dlpack_c_exchange_api__", py::none());
    if (PyCapsule_IsValid(offer.ptr(), "dlpack_exchange_api"))
      exchange = offer.cast<py::capsule>().get_pointer<Exchange>();
    if (exchange && (exchange->major_version != 1 || !exchange->view)) exchange = nullptr;
    is_known = true;
  }
  if (exchange && exchange->view(tensor.ptr(), &found)) throw py::error_already_set();
  return exchange;
}

}  // namespace dlpack

// Returns NULL for None.
inline void* address_of(py::handle tensor) {
  if (tensor.is_none()) return nullptr;
  if (dlpack::Tensor seen; dlpack::view(tensor, seen)) return seen.data + seen.byte_offset;
  return reinterpret_cast<void*>(call(tensor, SE2_INTERNED(data_ptr)).cast<uintptr_t>());
}

struct Layout {
  using Axes = std::array<int64_t, 5>;

  void* data;
  int64_t element_size;
  Axes shape, strides;

  explicit Layout(py::handle fields) {
    constexpr auto kWanted = "fields must be [problems, members, slices, height, width]";
    if (dlpack::Tensor seen; dlpack::view(fields, seen)) {
      require(seen.axes == 5, kWanted);
      data = seen.data + seen.byte_offset, element_size = seen.bits / 8;
      std::copy_n(seen.shape, 5, shape.begin()), std::copy_n(seen.strides, 5, strides.begin());
      return;
    }
    const py::tuple sizes = fields.attr(SE2_INTERNED(shape));
    require(sizes.size() == 5, kWanted);
    data = address_of(fields);
    element_size = call(fields, SE2_INTERNED(element_size)).cast<int64_t>();
    shape = sizes.cast<Axes>(), strides = call(fields, SE2_INTERNED(stride)).cast<Axes>();
  }
};

}  // namespace se2cuda::bindings
