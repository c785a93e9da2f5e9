"""Launches a decoded kernel on the machine of machine.cpp, with tensors as its global memory."""

import collections
import ctypes
import functools
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ptx.decode import Kernel
from ptx.opcodes import is_implemented

_BUILD = os.environ.get("SE2CUDA_BUILD") or Path(__file__).parents[2] / "build/editable"
BUILT = Path(_BUILD, "tests/native/libptx_machine.so")


class Fault(RuntimeError):
    """A kernel did something that a GPU would trap on, or silently get wrong."""


@functools.cache
def _library() -> ctypes.CDLL:
    library, address, number = ctypes.CDLL(str(BUILT)), ctypes.c_void_p, ctypes.c_int
    library.ptx_load.restype, library.ptx_fault.restype = address, ctypes.c_char_p
    text, flag = ctypes.c_char_p, ctypes.c_bool
    library.ptx_launch.argtypes = (
        address,
        *[number] * 3,
        text,
        address,
        number,
        *[address] * 3,
        flag,
    )
    return library


def _regions(tensors: Iterable[Tensor], tables: list[np.ndarray]) -> np.ndarray:
    """Return the address and size of the memory that they span, with overlaps joined."""
    spans = [(table.ctypes.data, table.ctypes.data + table.nbytes) for table in tables]
    for x in filter(Tensor.numel, tensors):
        last = sum((size - 1) * stride for size, stride in zip(x.shape, x.stride(), strict=True))
        spans.append((x.data_ptr(), x.data_ptr() + (last + 1) * x.element_size()))
    regions: list[list[int]] = []
    for start, end in sorted(spans):
        if regions and start < regions[-1][1]:
            regions[-1][1] = max(end, regions[-1][1])
        else:
            regions.append([start, end])
    return np.array([(start, end - start) for start, end in regions], np.uint64)


class Program:
    """A kernel that is ready to run."""

    def __init__(self, kernel: Kernel) -> None:
        for opcode in dict.fromkeys(instruction.opcode for instruction in kernel.instructions):
            if not is_implemented(opcode):
                raise Fault(f"{kernel.name}: the machine lacks the instruction {opcode}")
        self.kernel, self._handle = kernel, _library().ptx_load(kernel.listing().encode())
        if not self._handle:
            raise Fault(f"{kernel.name}: {_library().ptx_fault().decode()}")
        self.executed = np.zeros(len(kernel.instructions), np.int64)  # by how many warps, so far

    def launch(
        self,
        blocks: int,
        threads: int,
        shared_bytes: int,
        arguments: list[bytes],
        tensors: Iterable[Tensor],
        timing: tuple[int | None, int | None, bool] = (None, None, True),
    ) -> None:
        """Run it. It may touch only these tensors. Parameters without an argument are zero."""
        kernel, last = self.kernel, self.kernel.parameters[-1]
        parameters = bytearray(last.offset + last.size)
        for (offset, size, _), argument in zip(kernel.parameters, arguments, strict=False):
            parameters[offset : offset + size] = argument
        regions = _regions(tensors, kernel.tables)
        shape = blocks, threads, shared_bytes + kernel.shared_bytes
        memory = bytes(parameters), regions.ctypes.data, len(regions), self.executed.ctypes.data
        place = _library().ptx_launch(self._handle, *shape, *memory, *timing)
        if place >= 0:
            where = f"{kernel.name}, instruction {place} ({kernel.instructions[place].opcode})"
            raise Fault(f"{_library().ptx_fault().decode()}: {where}")

    def time(self, sample: list[int], *launch: Any, writes: bool = False) -> np.ndarray:
        """Run only these blocks, and return their loads. The rest is as for `launch`."""
        blocks, loads = np.array(sample, np.int32), np.empty((len(sample), 5))
        threads, shared_bytes, arguments, tensors = launch
        timing = blocks.ctypes.data, loads.ctypes.data, writes
        self.launch(len(sample), threads, shared_bytes, arguments, tensors, timing)
        return loads

    def take_counts(self) -> collections.Counter[str]:
        """Return how often a warp has run each opcode since the last call."""
        counts = collections.Counter[str]()
        for instruction, count in zip(
            self.kernel.instructions, self.executed.tolist(), strict=True
        ):
            counts[instruction.opcode] += count
        self.executed[:] = 0
        return +counts
