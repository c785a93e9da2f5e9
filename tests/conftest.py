import importlib
import os
from dataclasses import dataclass

import pretend_gpu
import pytest
import torch
from emulator import BUILT, EmulatedCuda
from gpus import Gpu
from ptx import for_cuda
from samples import no_earlier_solves

import se2cuda
from se2cuda import _cpu, backends

GPU = torch.cuda.is_available()
# JAX would take three quarters of a GPU's memory, in each process that imports it.
os.environ["JAX_PLATFORMS"] = "cpu"


def pytest_addoption(parser):
    parser.addoption(
        "--pretend-gpu",
        action="store_true",
        help="with -m gpu, run those tests on a simulated device that has the CPU's kernels",
    )


def on_gpu(name):
    """Return a fixture's parameter for this GPU backend. Without a GPU, only one stands in."""
    return pytest.param(name, marks=[pytest.mark.gpu] * (GPU or name == "cuda"))


def gpu_device(request, name):
    """Return the real device, or the simulated one if that was asked for, or else skip."""
    if name == "cuda" and request.config.getoption("--pretend-gpu"):
        return pretend_gpu.device()
    if not GPU:
        pytest.skip("needs a GPU")
    pytest.importorskip("triton" if name == "triton" else "se2cuda._cuda")
    return torch.device("cuda", 0)


@dataclass
class Target:
    """A backend under test, and the device that it takes."""

    name: str
    device: torch.device | str = "cpu"

    def kernel(self, *arguments, **options):
        return se2cuda.GibbsKernel(*arguments, backend=self.name, **options)

    def __call__(self, tensor):
        return tensor.to(self.device)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def by_itself():
    with no_earlier_solves():
        yield


@pytest.fixture
def ot():
    return pytest.importorskip("ot")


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
def executed_cuda(monkeypatch):
    """Makes backend="cuda" take CPU tensors, and execute nvcc's PTX."""
    if BUILT is None or not for_cuda.entries():
        pytest.skip("it needs the emulator, and a CUDA module with PTX")
    backend = for_cuda.ExecutedCuda()
    monkeypatch.setitem(backends._verdicts, ("cuda", torch.device("cpu")), backend)
    return backend


@pytest.fixture
def triton(request, monkeypatch):
    """On a GPU, or else by executing its PTX on CPU tensors."""
    pytest.importorskip("triton")
    if GPU:
        yield Target("triton", gpu_device(request, "triton"))
        return
    if BUILT is None:
        pytest.skip("the PTX machine is not built; `make test` builds it")
    # So that small cases reach the tiling for large ones too.
    monkeypatch.setattr("se2cuda.backends.triton.PROGRAMS_TO_FILL", 4)
    with importlib.import_module("ptx.for_triton").executed():
        yield Target("triton")


@pytest.fixture(
    params=[
        *("avx512", "avx2", "baseline", "reference", "emulated", "ptx"),
        *map(on_gpu, ("triton", "cuda")),
    ]
)
def target(request, monkeypatch):
    name = request.param
    if name in ("emulated", "ptx"):
        request.getfixturevalue("executed_cuda" if name == "ptx" else name)
        return Target("cuda")
    if name == "triton":
        return request.getfixturevalue("triton")
    if name == "cuda":
        return Target(name, gpu_device(request, name))
    return Target(name) if name == "reference" else use_instruction_set(name, monkeypatch)


@pytest.fixture(params=[*map(on_gpu, ("cuda", "triton"))] if GPU else [on_gpu("cuda"), "emulated"])
def gpu(request):
    if request.param == "emulated":
        request.getfixturevalue("emulated")
        return Gpu("cuda", torch.device("cpu"))
    return Gpu(request.param, gpu_device(request, request.param))
