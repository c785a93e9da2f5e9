"""Makes the Triton backend take CPU tensors, by compiling for a GPU and executing the PTX."""

import contextlib
import functools
import struct
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from triton.backends.compiler import GPUTarget
from triton_builds import compile_only

from ptx import decode
from ptx.machine import Program
from se2cuda import backends
from se2cuda.backends.triton import TritonBackend, launch

Mutation = Callable[[str, str], str]  # of a kernel's name and its PTX


@functools.cache
def _program(ptx: str) -> Program:
    (entry,) = decode.entries(ptx).values()
    return Program(decode.Kernel(entry))


def _packed(value: float, parameter: decode.Parameter) -> bytes:
    if parameter.is_float:
        return struct.pack("f", value)
    return int(value).to_bytes(parameter.size, "little", signed=True)


@contextlib.contextmanager
def executed(
    architecture: int = 86, mutate: Mutation = lambda _, ptx: ptx
) -> Iterator[dict[tuple[str, torch.dtype], Program]]:
    """Serve backend="triton" within the block. It gives the programs that have been launched."""
    names, launched = {kernel: name for name, kernel in launch.KERNELS.items()}, {}

    def run(kernel: launch.Kernel, programs: int, arrays: tuple[Tensor, ...], sizes: Any) -> None:
        target, how = GPUTarget("cuda", architecture, 32), kernel.keywords(nvidia=True)
        compiled = compile_only(kernel.function, target, *arrays, 0, *sizes, **how)
        program = _program(mutate(names[kernel], compiled.asm["ptx"]))
        launched[names[kernel], arrays[0].dtype] = program
        values = *(array.data_ptr() for array in arrays), 0, *sizes
        arguments = list(map(_packed, values, program.kernel.parameters))
        threads = 32 * kernel.options["num_warps"]
        program.launch(programs, threads, compiled.metadata.shared, arguments, arrays)

    with (
        mock.patch.object(launch.Kernel, "_launch", run),
        mock.patch.object(launch, "_launching_on", contextlib.nullcontext),
        mock.patch.dict(backends._verdicts, {("triton", torch.device("cpu")): TritonBackend()}),
    ):
        yield launched
