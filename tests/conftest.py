from dataclasses import dataclass

import pytest
import torch

import se2cuda
from se2cuda import _cpu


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


@pytest.fixture(params=["avx512", "avx2", "baseline"])
def instruction_set(request, monkeypatch):
    return use_instruction_set(request.param, monkeypatch)


def use_instruction_set(name, monkeypatch):
    if name not in _cpu.instruction_sets():
        pytest.skip(f"this machine lacks {name}")
    monkeypatch.setenv("SE2CUDA_ISA", name)
    return Target("cpu")


@pytest.fixture(params=["avx512", "avx2", "baseline", "reference"])
def target(request, monkeypatch):
    if request.param == "reference":
        return Target("reference")
    return use_instruction_set(request.param, monkeypatch)
