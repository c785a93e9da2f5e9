// Lets the Python tests set up and watch the emulated machine, through ctypes.
#include "cuda_runtime.h"

#define SE2_EXPORT extern "C" __attribute__((visibility("default")))

SE2_EXPORT void emulator_configure(int multiprocessors, int max_grid) {
  emulator::machine = {};
  emulator::machine.multiprocessors = multiprocessors;
  emulator::machine.max_grid = max_grid;
}

SE2_EXPORT int emulator_launches() { return int(emulator::machine.launches); }
SE2_EXPORT int emulator_blocks() { return int(emulator::machine.blocks); }
SE2_EXPORT int emulator_kernels() { return int(emulator::machine.kernels.size()); }
SE2_EXPORT void emulator_set_driver(int version) { emulator::machine.driver_version = version; }
SE2_EXPORT void emulator_set_architecture(int number) { emulator::machine.architecture = number; }
SE2_EXPORT void emulator_only_count() { emulator::machine.runs_kernels = false; }
SE2_EXPORT void emulator_hand_over(decltype(emulator::Machine::hand_over) launch) {
  emulator::machine.hand_over = launch;
}
