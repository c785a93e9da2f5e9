"""Compiles every Triton kernel for every architecture, with no GPU."""

import inspect
import tempfile
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import triton
from binaries import Build, read_builds
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from se2cuda.backends.triton.launch import KERNELS

TYPES = {"fp32": "float", "fp64": "double"}


def _signature(name: str, dtype: str) -> dict[str, str]:
    """Arrays come before first_program. Integers are 32 bits wide, as at any usual size."""
    kernel = KERNELS[name]
    signature, kind = {}, "*" + dtype
    for parameter in inspect.signature(kernel.function.fn).parameters.values():
        kind = "i32" if parameter.name == "first_program" else kind
        signature[parameter.name] = (
            "constexpr"
            if parameter.name in kernel.constants
            else "fp32"
            if parameter.annotation is triton.language.float32
            else "i64"
            if parameter.name.endswith("_bits")
            else "*i32"
            if parameter.name == "winners"
            else kind
        )
    return signature


def compile_one(job: tuple[str, str, int]) -> Build:
    name, dtype, architecture = job
    kernel = KERNELS[name]
    source = ASTSource(kernel.function, _signature(name, dtype), kernel.constants)
    compiled = triton.compile(source, GPUTarget("cuda", architecture, 32), kernel.options)
    if "tf32" in compiled.asm["ptx"]:
        raise RuntimeError(f"{name} uses TF32 on sm_{architecture}")
    with tempfile.TemporaryDirectory() as folder:
        cubin = Path(folder) / "kernel.cubin"
        cubin.write_bytes(compiled.asm["cubin"])
        (build,) = read_builds(cubin, architecture)
    return build._replace(
        name=f"{name}<{TYPES[dtype]}>",
        shared=compiled.metadata.shared,
        threads=32 * kernel.options["num_warps"],
    )


def compile_all(architectures: list[int]) -> list[Build]:
    with ProcessPoolExecutor() as pool:
        return list(pool.map(compile_one, product(KERNELS, TYPES, architectures)))
