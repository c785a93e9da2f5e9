"""Compiles every Triton kernel for NVIDIA's architectures and one of AMD's, with no GPU.

The launches of the first-use check go through Triton's own binder, so what is compiled here is
what a GPU would get.
"""

import contextlib
import functools
import tempfile
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch
import triton
from binaries import Build, read_builds
from triton.backends.compiler import GPUTarget

from se2cuda.backends import CHECKED_BATCHES, self_check
from se2cuda.backends.triton import TritonBackend, tables
from se2cuda.backends.triton.launch import (
    KERNELS,
    OLDEST_WITH_TENSOR_CORES,
    ON_TENSOR_CORES,
    Kernel,
)

TYPES = {torch.float32: "float", torch.float64: "double"}
AMD = GPUTarget("hip", "gfx942", 64)


class AbsentGpu(NamedTuple):
    """All that Triton asks of its driver before it launches."""

    target: GPUTarget

    def get_current_device(self) -> GPUTarget:
        return self.target  # Triton keeps its binaries apart by this

    def get_current_stream(self, _: GPUTarget) -> int:
        return 0

    def get_current_target(self) -> GPUTarget:
        return self.target


def compile_only(function: Any, target: GPUTarget, *arguments: Any, **keywords: Any) -> Any:
    """Return the binary that this launch would take on the target. Nothing runs."""
    driver = triton.runtime.driver
    # To ask for the present driver would start it, and fail without a GPU; so its state is kept.
    with mock.patch.dict(vars(driver)):
        driver.set_active(AbsentGpu(target))
        return function.run(*arguments, grid=(1,), warmup=True, **keywords)


@functools.cache
def checked_launches(dtype: torch.dtype) -> dict[str, list[tuple[Any, ...]]]:
    """The arguments that the first-use check gives each kernel. Nothing runs."""
    names = {kernel: name for name, kernel in KERNELS.items()}
    launches: dict[str, list[tuple[Any, ...]]] = {name: [] for name in KERNELS}

    def note(kernel: Kernel, _: int, arrays: tuple[torch.Tensor, ...], sizes: Any) -> None:
        launches[names[kernel]].append((*(array.new_empty(1) for array in arrays), 0, *sizes))

    with (
        mock.patch.object(Kernel, "_launch", note),
        mock.patch("se2cuda.backends.triton.launch._launching_on", contextlib.nullcontext),
        mock.patch.object(tables._kept, "get", lambda _, __, make: make()),
    ):
        for operation, batch in product(self_check.OPERATIONS.values(), CHECKED_BATCHES):
            operation(TritonBackend(), self_check.field_of(dtype).repeat(batch, 1, 1, 1))
    return launches


def compiled_for(name: str, dtype: torch.dtype, target: GPUTarget) -> Any:
    kernel = KERNELS[name]
    keywords = kernel.keywords(nvidia=target.backend == "cuda")
    variants = {
        compile_only(kernel.function, target, *arguments, **keywords)
        for arguments in checked_launches(dtype)[name]
    }
    if len(variants) != 1:
        raise RuntimeError(f"the first-use check launches {len(variants)} variants of {name}")
    return variants.pop()


def build_for_nvidia(job: tuple[str, torch.dtype, int]) -> Build:
    name, dtype, architecture = job
    compiled = compiled_for(name, dtype, GPUTarget("cuda", architecture, 32))
    if "tf32" in compiled.asm["ptx"]:
        raise RuntimeError(f"{name} uses TF32 on sm_{architecture}")
    with tempfile.TemporaryDirectory() as folder:
        cubin = Path(folder) / "kernel.cubin"
        cubin.write_bytes(compiled.asm["cubin"])
        (build,) = read_builds(cubin, architecture)
    return build._replace(
        name=f"{name}<{TYPES[dtype]}>",
        shared=compiled.metadata.shared,
        threads=32 * KERNELS[name].options["num_warps"],
    )


def _shared_on_amd(job: tuple[str, torch.dtype]) -> int:
    return int(compiled_for(*job, AMD).metadata.shared)


def _is_used(name: str, dtype: torch.dtype, architecture: int = OLDEST_WITH_TENSOR_CORES) -> bool:
    is_rough = dtype == torch.float32 and architecture >= OLDEST_WITH_TENSOR_CORES
    return is_rough or name not in ON_TENSOR_CORES


def compile_all(architectures: list[int]) -> list[Build]:
    with ProcessPoolExecutor() as pool:
        jobs = (job for job in product(KERNELS, TYPES, architectures) if _is_used(*job))
        return list(pool.map(build_for_nvidia, jobs))


def compile_for_amd() -> list[int]:
    """The shared memory of each kernel."""
    with ProcessPoolExecutor() as pool:
        jobs = (job for job in product(KERNELS, TYPES) if _is_used(*job))
        return list(pool.map(_shared_on_amd, jobs))
