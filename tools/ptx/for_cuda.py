"""A CUDA backend for CPU tensors, whose kernels are the PTX that nvcc put into the real module.

The host's side is the emulator's build of the same sources, which hands each launch over.
"""

import ctypes
import functools
import importlib.util
import subprocess
from collections.abc import Callable
from types import ModuleType
from typing import Any, cast

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from ptx import decode
from ptx.machine import BUILT, Program
from se2cuda.backends.cuda import CudaBackend

EMULATED = next(BUILT.parent.glob("_cuda.*"), None)
_Launch = ctypes.CFUNCTYPE(
    None, ctypes.c_void_p, ctypes.c_int, ctypes.c_int, ctypes.POINTER(ctypes.c_void_p)
)


def load_emulated() -> tuple[ModuleType, ctypes.CDLL]:
    """Return the emulator's module, and the same library for its controls."""
    spec = importlib.util.spec_from_file_location("emulated._cuda", EMULATED)
    assert spec and spec.loader
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module, ctypes.CDLL(str(EMULATED))


@functools.cache
def entries() -> dict[str, decode.Entry]:
    """Return each kernel of the real module by its mangled name, or none if that was not built."""
    module = importlib.util.find_spec("se2cuda._cuda")
    if not (module and module.origin and importlib.util.find_spec("triton")):  # it brings cuobjdump
        return {}
    return decode.entries(importlib.import_module("binaries").read_ptx(module.origin))


@functools.cache
def _names() -> dict[int, str]:
    """Return the name of each kernel, by its address in the emulator."""
    rows = map(str.split, subprocess.check_output(["nm", str(EMULATED)], text=True).splitlines())
    places = {row[2]: int(row[0], 16) for row in rows if len(row) == 3}
    known = ctypes.cast(load_emulated()[1].emulator_hand_over, ctypes.c_void_p).value or 0
    return {known + places[name] - places["emulator_hand_over"]: name for name in entries()}


@functools.cache
def _program(name: str, mutate: Callable[[str, str], str]) -> Program:
    entry = entries()[name]
    return Program(decode.Kernel(entry._replace(body=mutate(name, entry.body))))


class Module:
    """Stands in for the module, to know which tensors each call may touch."""

    def __init__(self, multiprocessors: int, mutate: Callable[[str, str], str]) -> None:
        self._module, self._controls = load_emulated()
        self._multiprocessors, self._mutate = multiprocessors, mutate
        self.versions, self.launched = self._module.versions, dict[str, Program]()

    def __getattr__(self, name: str) -> Any:
        def bind(*arguments: Any) -> tuple[Any, list[Tensor]]:
            tensors = [x for x in tree_leaves(arguments) if isinstance(x, Tensor)]
            return getattr(self._module, name)(*arguments), tensors

        return bind

    def run(self, calls: list[Any], device: int, stream: int, allocate: Callable[..., Any]) -> None:
        self.hand_over(calls, Program.launch, allocate)

    def hand_over(
        self,
        calls: list[Any],
        execute: Callable[..., None],
        allocate: Callable[[int], Tensor] = lambda size: torch.empty(size, dtype=torch.uint8),
    ) -> None:
        """Make the calls, and give each launch to a function like `Program.launch`."""
        errors, tensors = [], [tensor for _, own in calls for tensor in own]

        def poisoned(size: int) -> Tensor:
            tensors.append(allocate(size).fill_(255))
            return tensors[-1]

        def launch(kernel: int, blocks: int, threads: int, places: Any) -> None:
            try:
                self.launched[_names()[kernel]] = program = _program(_names()[kernel], self._mutate)
                sizes = (parameter.size for parameter in program.kernel.parameters)
                arguments = [ctypes.string_at(places[k], size) for k, size in enumerate(sizes)]
                execute(program, blocks, threads, 0, arguments, tensors)
            except Exception as error:  # it cannot pass through the emulator
                errors.append(error)

        self._controls.emulator_configure(self._multiprocessors, 2**31 - 1)
        self._controls.emulator_hand_over(callback := _Launch(launch))
        try:
            self._module.run([call for call, _ in calls], 0, 0, poisoned)
        finally:
            self._controls.emulator_hand_over(None)
            del callback
        if errors:
            raise errors[0]


def _same(_: str, ptx: str) -> str:
    return ptx


class ExecutedCuda(CudaBackend):
    def __init__(self, multiprocessors: int = 2, mutate: Callable[[str, str], str] = _same) -> None:
        """mutate gets a kernel's mangled name and its PTX."""
        super().__init__(cast(ModuleType, module := Module(multiprocessors, mutate)))
        self.launched = module.launched

    def place(self, device: torch.device) -> tuple[int, int]:
        return 0, 0
