"""The backends, and the choice among them."""

import functools
import warnings

import torch

from se2cuda.backends.cpu import CpuBackend
from se2cuda.backends.interface import Backend
from se2cuda.backends.reference import ReferenceBackend

NAMES = ("auto", "cpu", "cuda", "triton", "reference")
PREFERRED = {"cpu": ("cpu",)}


def check_name(name: str) -> None:
    if name not in NAMES:
        raise ValueError(f"backend must be one of {', '.join(map(repr, NAMES))}, not {name!r}")


@functools.cache
def load(name: str, device: torch.device) -> Backend:
    """The backend of this name, or an error that says why it cannot serve the device."""
    check_name(name)
    if name == "auto":
        return load(choose(device), device)
    if name == "reference":
        return ReferenceBackend()
    if name != "cpu":
        raise RuntimeError(f"backend {name!r} is not part of this build")
    if device.type != "cpu":
        raise ValueError(f"backend 'cpu' cannot take a tensor on {device}")
    return CpuBackend()


def choose(device: torch.device) -> str:
    """The name of the fastest backend that works on the device."""
    for name in PREFERRED.get(device.type, ()):
        try:
            load(name, device)
        except ImportError as error:
            warnings.warn(f"se2cuda falls back from backend {name!r}: {error}", stacklevel=2)
        else:
            return name
    return "reference"


def describe_backend(device: torch.device | str = "cpu") -> str:
    """What backend="auto" runs on this device, in words: for instance "cpu (avx2, 8 threads)"."""
    device = torch.empty(0, device=device).device
    name = choose(device)
    backend = load(name, device)
    if isinstance(backend, CpuBackend):
        return f"{name} ({backend.instruction_set}, {torch.get_num_threads()} threads)"
    return name
