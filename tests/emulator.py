"""The CUDA sources and their binding, built against tests/native/emulator."""

import ctypes
import importlib.util
from pathlib import Path

from se2cuda.backends.cuda import CudaBackend

BUILT = next((Path(__file__).parents[1] / "build/editable/tests/native").glob("_cuda.*"), None)


class EmulatedCuda(CudaBackend):
    def __init__(self):
        spec = importlib.util.spec_from_file_location("emulated._cuda", BUILT)
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        self.machine = ctypes.CDLL(str(BUILT))
        self.machine.emulator_configure(2, 37)
        super().__init__(module)

    def place(self, device):
        return 0, 0
