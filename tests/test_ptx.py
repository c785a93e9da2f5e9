"""Executes what Triton and nvcc made of every kernel, and shows that faults in it are caught."""

import contextlib
import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from emulator import BUILT
from ptx import for_cuda
from ptx.machine import Fault

from se2cuda import backends
from se2cuda.backends import self_check

pytestmark = pytest.mark.skipif(BUILT is None, reason="`make test` builds the PTX machine")
pytest.importorskip("triton", "3.7")
for_triton = importlib.import_module("ptx.for_triton")
instruction_counts = importlib.import_module("instruction_counts")
KERNELS = importlib.import_module("se2cuda.backends.triton.launch").KERNELS
CPU = torch.device("cpu")


def needs_nvcc():
    if not for_cuda.entries():
        pytest.skip("it needs a CUDA module with PTX for sm_75")


@pytest.mark.parametrize("dtype", self_check.DTYPES)
@pytest.mark.parametrize("architecture", [80, 86])  # the first has matrix instructions for float64
def test_every_triton_kernel_is_executed_and_right(architecture, dtype, monkeypatch):
    monkeypatch.setattr("se2cuda.backends.triton.PROGRAMS_TO_FILL", 2)
    monkeypatch.setattr("se2cuda.backends.triton.shear_plan.WORK_OF_A_LAUNCH", 1e5)
    tables = importlib.import_module("se2cuda.backends.triton.tables")
    monkeypatch.setattr(tables, "_kept", type(tables._kept)(8))
    with for_triton.executed(architecture) as launched:
        assert self_check.worst_error(backends.load("triton", CPU), CPU, (1, 2), (dtype,)) < 16
    assert {name for name, _ in launched} == set(KERNELS)


@pytest.mark.parametrize("dtype", self_check.DTYPES)
def test_every_cuda_kernel_is_executed_and_right(dtype):
    needs_nvcc()
    backend = for_cuda.ExecutedCuda(multiprocessors=2)
    assert self_check.worst_error(backend, CPU, (1, 5), (dtype,)) < 16
    letter = "f" if dtype == torch.float32 else "d"
    built = {name for name in for_cuda.entries() if re.search("[a-z]I([fd])", name)[1] == letter}
    assert set(backend.launched) == built and 2 * len(built) == len(for_cuda.entries())


def each(pattern, replacement):
    def change(ptx):
        changed, count = re.subn(pattern, replacement, ptx)
        assert count, f"nothing matches {pattern}"
        return changed

    return change


def stores_moved_by(size):
    return each(r"(st\.global\S*\s+\[)\s*(%\w+)(?: \+ 0)?\s*\]", rf"\1\2+{size}]")


BARRIER = r"bar\.sync\s+0;"
MUTANTS = {
    "no barrier": (each(BARRIER, ""), "race|unwritten"),
    "a barrier for a few threads": (
        each(BARRIER, "setp.lt.u32 %p9999, %tid.x, 40; @%p9999 bar.sync 0;"),
        "divergence",
    ),
    "a store one cell on": (stores_moved_by(4), "out of bounds|race"),
    "a store half a cell on": (stores_moved_by(2), "misaligned"),
}


@contextlib.contextmanager
def mutated(compiler, change):
    """Gives a backend, and an operation whose kernel uses shared memory and has been changed."""
    kernel = "bank_gradient" if compiler == "triton" else "7stencil"

    def mutate(name, ptx):
        return change(ptx) if kernel in name else ptx

    if compiler == "triton":
        with for_triton.executed(mutate=mutate):
            yield backends.load("triton", CPU)
    else:
        needs_nvcc()
        yield for_cuda.ExecutedCuda(mutate=mutate)


@pytest.mark.parametrize("name", MUTANTS)
@pytest.mark.parametrize("compiler", ["triton", "nvcc"])
def test_a_mutant_is_caught(compiler, name):
    change, complaint = MUTANTS[name]
    with mutated(compiler, change) as backend, pytest.raises(Fault, match=complaint):
        self_check.worst_error(backend, CPU, (1,), (torch.float32,))


@pytest.mark.parametrize("compiler", ["triton", "nvcc"])
def test_wrong_arithmetic_gives_wrong_values(compiler):
    without_sums = each(r"fma\.rn\.f32(\s+[^,]+,[^,]+,[^,]+),[^;]+;", r"mul.f32\1;")
    with mutated(compiler, without_sums) as backend, pytest.raises(RuntimeError, match="off by"):
        self_check.worst_error(backend, CPU, (1,), (torch.float32,))


@pytest.mark.parametrize("column", ["CUDA", "Triton"])
def test_the_stencils_keep_to_the_share_of_the_manual(column):
    """Another release of a compiler may move a count a little."""
    needs_nvcc()
    name, case = next(iter(instruction_counts.CASES.items()))
    page = (Path(__file__).parents[1] / "docs/gpu.md").read_text()
    cells = re.search(rf"^\| {name} \| (.*) \|$", page, re.MULTILINE)[1].split(" | ")
    count = getattr(instruction_counts, f"in_{column.lower()}")(case)
    assert int(cells[0]) == case.useful()
    assert count < 1.15 * int(cells[1 if column == "CUDA" else 3])


def test_the_interpreter_still_serves_cpu_tensors():
    code = """if True:
        import torch, se2cuda
        f = torch.rand(2, 3, 4)
        found, right = (se2cuda.GibbsKernel(2.0, backend=b).apply(f) for b in ("triton", "cpu"))
        torch.testing.assert_close(found, right)"""
    run = subprocess.run([sys.executable, "-c", code], env={**os.environ, "TRITON_INTERPRET": "1"})
    assert run.returncode == 0
