import importlib
import math
import os
from dataclasses import dataclass

import pytest
import torch
from emulator import BUILT, EmulatedCuda
from samples import SMALL_MULTIGRID

import se2cuda
from se2cuda import _cpu, backends
from se2cuda.solvers.engine import parameters

GPU = torch.cuda.is_available()
if not GPU:
    os.environ["TRITON_INTERPRET"] = "1"


def pytest_addoption(parser):
    parser.addoption("--heavy", action="store_true", help="interpret the large Triton cases too")


@dataclass
class Target:
    """A backend under test, and the device that it takes."""

    name: str
    device: str = "cpu"

    def kernel(self, *arguments, **options):
        return se2cuda.GibbsKernel(*arguments, backend=self.name, **options)

    def __call__(self, tensor):
        return tensor.to(self.device)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def always_multigrid(monkeypatch):
    """So that grids small enough for the dense answers take coarser ones too."""
    for name, value in SMALL_MULTIGRID.items():
        monkeypatch.setattr(parameters, name, value)


@pytest.fixture
def one_grid(monkeypatch):
    monkeypatch.setattr(parameters, "COARSEST_SIDE", math.inf)


@pytest.fixture(params=["avx512", "avx2", "baseline"])
def instruction_set(request, monkeypatch):
    return use_instruction_set(request.param, monkeypatch)


def use_instruction_set(name, monkeypatch):
    if name not in _cpu.instruction_sets():
        pytest.skip(f"this machine lacks {name}")
    monkeypatch.setenv("SE2CUDA_ISA", name)
    return Target("cpu")


@pytest.fixture
def emulated(monkeypatch):
    """Makes backend="cuda" take CPU tensors."""
    if BUILT is None:
        pytest.skip("the emulator is not built; `make test` builds it")
    backend = EmulatedCuda()
    monkeypatch.setitem(backends._verdicts, ("cuda", torch.device("cpu")), backend)
    return backend


@pytest.fixture
def triton(monkeypatch):
    """On a GPU, or else under the interpreter."""
    pytest.importorskip("triton")
    if GPU:
        return
    pytest.importorskip("triton", "3.7", "the interpreter of an older Triton has faults of its own")
    importlib.import_module("triton_interpreter").patch(monkeypatch)
    # So that small cases reach the tiling for large ones too.
    monkeypatch.setattr("se2cuda.backends.triton.PROGRAMS_TO_FILL", 4)


@pytest.fixture(params=["avx512", "avx2", "baseline", "reference", "emulated", "triton", "cuda"])
def target(request, monkeypatch):
    name = request.param
    if name == "emulated":
        request.getfixturevalue("emulated")
        return Target("cuda")
    if name == "triton":
        request.getfixturevalue("triton")
        if not GPU and request.node.get_closest_marker("heavy") and not request.config.option.heavy:
            pytest.skip("slow under Triton's interpreter; --heavy runs it")
    if name == "cuda" and not GPU:
        pytest.skip("needs a GPU")
    if name in ("cuda", "triton"):
        return Target(name, "cuda" if GPU else "cpu")
    return Target(name) if name == "reference" else use_instruction_set(name, monkeypatch)
