"""The CUDA sources and their binding, built against tests/native/emulator."""

from ptx.for_cuda import EMULATED as BUILT
from ptx.for_cuda import load_emulated

from se2cuda.backends.cuda import CudaBackend

__all__ = ["BUILT", "EmulatedCuda"]


class EmulatedCuda(CudaBackend):
    def __init__(self):
        module, self.machine = load_emulated()
        self.machine.emulator_configure(2, 37)
        super().__init__(module)

    def place(self, device):
        return 0, 0
