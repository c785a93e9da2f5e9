#include <dlfcn.h>
#include <unistd.h>

#include <cstdlib>

#include "bindings/operations.hpp"
#include "cpu/parallel.hpp"

namespace se2cuda::bindings {
namespace {

const pid_t kLoadingProcess = getpid();

// torch's OpenMP threads spin for a while after each of its operations, and would take the cores
// from threads of our own; so they are lent the work. They do not survive a fork.
const auto kOpenMP =
    reinterpret_cast<decltype(se2cuda_cpu_context::run_team)>(dlsym(RTLD_DEFAULT, "GOMP_parallel"));

// Python handles signals on its main thread alone, so a call on any other asks only once.
thread_local bool may_have_signals;

int signal_raised() {
  if (!may_have_signals) return 0;
  py::gil_scoped_acquire held;
  if (PyErr_CheckSignals()) return 1;
  try {
    const auto main_thread = py::module_::import("threading").attr("main_thread")();
    may_have_signals =
        main_thread.attr("ident").cast<unsigned long>() == PyThread_get_thread_ident();
  } catch (py::error_already_set& raised) {  // by a signal that came meanwhile
    raised.restore();
    return 1;
  }
  return 0;
}

struct Cpu {
  using Context = se2cuda_cpu_context;

  static void run(const Calls<Context>& calls, int threads) {
    may_have_signals = true;
    const char* named = std::getenv("SE2CUDA_ISA");
    const std::string instruction_set = named ? named : "";
    const se2cuda_cpu_context context{
        threads, instruction_set.empty() ? nullptr : instruction_set.c_str(),
        getpid() == kLoadingProcess ? kOpenMP : nullptr, signal_raised};
    without_the_gil([&] {
      cpu::Poller poller(context);  // each call may be too short to poll by itself
      for (const Call<Context>* call : calls) {
        if (poller.interrupted()) return SE2CUDA_INTERRUPTED;
        if (const se2cuda_status status = call->make(&context)) return status;
      }
      return SE2CUDA_OK;
    });
  }

  static constexpr auto table_log_apply = se2cuda_cpu_table_log_apply;
  static constexpr auto line_pass = se2cuda_cpu_line_pass;
  static constexpr auto convolve = se2cuda_cpu_convolve, bank_gradient = se2cuda_cpu_bank_gradient;
  static constexpr auto min_plus = se2cuda_cpu_min_plus;
  static constexpr auto min_plus_input_gradient = se2cuda_cpu_min_plus_input_gradient;
  static constexpr auto min_plus_bank_gradient = se2cuda_cpu_min_plus_bank_gradient;
};

}  // namespace

PYBIND11_MODULE(_cpu, module) {
  register_operations<Cpu>(module);
  module.def("best_pairs", [](const py::tuple& given) {
    return call_of<Cpu::Context>(read_operation<BestPairs>(given));
  });
  py::module_ memory = module.def_submodule("memory");
  py::class_<cpu::Pages>(memory, "Pages", py::buffer_protocol())
      .def(py::init<size_t>())
      .def_buffer([](const cpu::Pages& pages) {
        return py::buffer_info(static_cast<uint8_t*>(pages.data()), py::ssize_t(pages.size()));
      });
  memory.attr("large_array") = cpu::kLargeArray;
  memory.def("start_reusing_pages", cpu::start_reusing_pages);
  memory.def("stop_reusing_pages", cpu::stop_reusing_pages);
  module.def("instruction_sets", [] {
    std::vector<std::string> names;
    while (const char* name = se2cuda_cpu_instruction_set(int(names.size()))) names.push_back(name);
    return names;
  });
}

}  // namespace se2cuda::bindings
