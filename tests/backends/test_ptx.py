"""Executes what Triton and nvcc made of every kernel, and shows that faults in it are caught."""

import contextlib
import importlib
import os
import re
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
import torch
from emulator import BUILT
from packaging.version import Version
from ptx import decode, for_cuda
from ptx.machine import Fault, Program
from test_rescale import Rescaling

import se2cuda
from se2cuda import backends
from se2cuda.backends import self_check

pytestmark = pytest.mark.skipif(BUILT is None, reason="`make test` builds the PTX machine")
triton = pytest.importorskip("triton", "3.6")
for_triton = importlib.import_module("ptx.for_triton")
instruction_counts = importlib.import_module("instruction_counts")
launch = importlib.import_module("se2cuda.backends.triton.launch")
CPU = torch.device("cpu")


def needs_nvcc():
    if not for_cuda.entries():
        pytest.skip("it needs a CUDA module with PTX")


@pytest.mark.parametrize("dtype", self_check.DTYPES)
@pytest.mark.parametrize("architecture", [80, 86, 90])  # their float64 products all differ
def test_every_triton_kernel_is_executed_and_right(architecture, dtype, monkeypatch):
    monkeypatch.setattr("se2cuda.backends.triton.PROGRAMS_TO_FILL", 2)
    monkeypatch.setattr("se2cuda.backends.triton.shear_plan.WORK_OF_A_LAUNCH", 1e5)
    tables = importlib.import_module("se2cuda.backends.triton.tables")
    monkeypatch.setattr(tables, "_kept", type(tables._kept)(8))
    with for_triton.executed(architecture) as launched:
        assert self_check.worst_error(backends.load("triton", CPU), CPU, (1, 2), (dtype,)) < 16
    unused = launch.ON_TENSOR_CORES if dtype == torch.float64 else ()
    assert {name for name, _ in launched} == set(launch.KERNELS) - {*unused}


def assert_rescales(backend, dtype):
    """Only C programs call this kernel, so the first-use check leaves it out."""
    scaling, convolved, masses = torch.rand(3, 1, 2, 1, 1, 37, dtype=dtype)
    error, right = masses[..., :1].clone(), (scaling + convolved).exp().sub(masses).abs().sum(4)
    backend.perform(Rescaling(scaling, convolved, masses.log(), 1.0, error, None, None))
    torch.testing.assert_close((scaling, error[..., 0]), (masses.log() - convolved, right))


@pytest.mark.parametrize("dtype", self_check.DTYPES)
def test_every_cuda_kernel_is_executed_and_right(dtype):
    needs_nvcc()
    backend, idle = (for_cuda.ExecutedCuda(multiprocessors) for multiprocessors in (2, 132))
    assert self_check.worst_error(backend, CPU, (1, 5), (dtype,)) < 16
    assert self_check.worst_error(idle, CPU, (1,), (dtype,)) < 16
    assert_rescales(backend, dtype)
    letter = "f" if dtype == torch.float32 else "d"
    built = {name for name in for_cuda.entries() if re.search("[a-z]I([fd])", name)[1] == letter}
    assert {*backend.launched, *idle.launched} == built


def test_the_executor_leaves_triton_its_own_driver():
    driver, real = triton.runtime.driver, mock.Mock()
    with mock.patch.dict(vars(driver)):
        driver.set_active(real)
        with for_triton.executed():
            se2cuda.GibbsKernel(2.0, backend="triton").apply(torch.ones(2, 3, 4))
        assert driver.active is real


@pytest.mark.parametrize("dtype", self_check.DTYPES)
def test_the_kernel_that_measures_the_peak_does_the_work_that_it_counts(dtype):
    peak, rounds = importlib.import_module("gpu_peak"), 3
    sums = -torch.rand(peak.LANES, dtype=dtype)
    arguments, right = (sums, rounds, peak.LANES, peak.UNROLLED), sums.double().clone()
    target = for_triton.GPUTarget("cuda", 90, 32)
    compiled = for_triton.compile_only(peak.spin, target, *arguments, num_warps=peak.WARPS)
    program = Program(decode.Kernel(*decode.entries(compiled.asm["ptx"]).values()))
    packed = [sums.data_ptr().to_bytes(8, "little"), rounds.to_bytes(4, "little")]
    program.launch(1, 32 * peak.WARPS, 0, packed, [sums])
    for _ in range(rounds * peak.UNROLLED):
        right += right * right
    torch.testing.assert_close(sums, right.to(dtype))
    fused = program.take_counts()[f"fma.rn.f{8 * dtype.itemsize}"]
    assert 32 * fused == peak.LANES * rounds * peak.UNROLLED


def one_instruction(opcode, *operands):
    """Return the 32 bits that it gives for these constants."""
    ptx = f""".entry probe(.param .u64 to) {{
        ld.param.u64 %rd1, [to];
        {opcode} %r1, {", ".join(map(str, operands))};
        st.global.b32 [%rd1], %r1;
        ret;
    }}"""
    result = torch.zeros(1, dtype=torch.int32)
    address = result.data_ptr().to_bytes(8, "little")
    Program(decode.Kernel(decode.entries(ptx)["probe"])).launch(1, 32, 0, [address], [result])
    return result.item()


@pytest.mark.parametrize(("a", "b"), [(-3, 5), (-3, -7), (4, 2)])
@pytest.mark.parametrize("choose", [min, max])
def test_relu_clamps_at_zero(choose, a, b):
    assert one_instruction(f"{choose.__name__}.s32", a, b) == choose(a, b)
    assert one_instruction(f"{choose.__name__}.relu.s32", a, b) == max(choose(a, b), 0)


@pytest.mark.parametrize(
    "opcode",
    [
        "add.sat.s32",
        "add.cc.u32",
        "add.rz.f32",
        "min.xorsign.abs.f32",
        "max.NaN.f32",
        "mul.novel.lo.s32",
        "xor.novel.b32",
        "setp.lt.and.s32",
        "setp.lo.u32",
        "cvt.rn.relu.f32.f64",
        "ld.volatile.global.u32",
        "redux.sync.max.abs.s32",
    ],
)
def test_an_unknown_modifier_raises(opcode):
    with pytest.raises(Fault, match=f"lacks the instruction {opcode}"):
        one_instruction(opcode, 1, 2)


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
def mutated(compiler, change, kernel=None):
    """Gives a backend, and an operation whose kernel uses shared memory and has been changed."""
    kernel = kernel or ("bank_gradient" if compiler == "triton" else "7stencil")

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
        self_check.worst_error(backend, CPU, (4,), (torch.float32,))


@pytest.mark.parametrize("compiler", ["triton", "nvcc"])
def test_wrong_arithmetic_gives_wrong_values(compiler):
    without_sums = each(r"fma\.rn\.f32(\s+[^,]+,[^,]+,[^,]+),[^;]+;", r"mul.f32\1;")
    with mutated(compiler, without_sums) as backend, pytest.raises(RuntimeError, match="off by"):
        self_check.worst_error(backend, CPU, (1,), (torch.float32,))


MATRIX_MUTANTS = {
    "no barrier": (each(BARRIER, ""), "race|unwritten"),
    "two pieces of a matrix swapped": (
        each(r"(ldmatrix\S*x4\S*\s+\{)\s*(%\w+), (%\w+)", r"\1\3, \2"),
        "rough stencil .* off by",
    ),
    "a row half a row on": (each(r"(ldmatrix[^;]*\[%\w+)\]", r"\1+8]"), "misaligned"),
    "two operands of a product swapped": (
        each(r"(mma\.sync\S*\s+\{[^}]*\},\s*\{[^}]*\},\s*\{)\s*(%\w+), (%\w+)", r"\1\3, \2"),
        "rough stencil .* off by",
    ),
}


@pytest.mark.parametrize("name", MATRIX_MUTANTS)
@pytest.mark.parametrize("compiler", ["triton", "nvcc"])
def test_a_mutant_on_tensor_cores_is_caught(compiler, name, monkeypatch):
    change, complaint = MATRIX_MUTANTS[name]
    rough = {"rough stencil": self_check.OPERATIONS["rough stencil"]}
    monkeypatch.setattr(self_check, "OPERATIONS", rough)
    with (
        mutated(compiler, change, "tensor_stencil") as backend,
        pytest.raises(RuntimeError, match=complaint),
    ):
        self_check.worst_error(backend, CPU, (1,), (torch.float32,))


@pytest.mark.parametrize("compiler", ["cuda", "triton"])
def test_a_small_stencil_takes_under_2000_instructions_for_each_cell(compiler):
    needs_nvcc()
    case = next(iter(instruction_counts.CASES.values()))
    assert getattr(instruction_counts, f"in_{compiler}")(case) < 2000


@pytest.mark.skipif(
    Version(triton.__version__) < Version("3.7") and Version(np.__version__) >= Version("2.4"),
    reason="this Triton's interpreter does not work with this NumPy",
)
def test_the_interpreter_still_serves_cpu_tensors():
    code = """if True:
        import torch, se2cuda
        f = torch.rand(2, 3, 4)
        found, right = (se2cuda.GibbsKernel(2.0, backend=b).apply(f) for b in ("triton", "cpu"))
        torch.testing.assert_close(found, right)"""
    run = subprocess.run([sys.executable, "-c", code], env={**os.environ, "TRITON_INTERPRET": "1"})
    assert run.returncode == 0
