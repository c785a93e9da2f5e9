"""The backends, and the choice among them."""

import warnings
from importlib import import_module

import torch

from se2cuda._inputs import capturing_on
from se2cuda.backends import self_check
from se2cuda.backends.cpu import CpuBackend
from se2cuda.backends.cuda import CudaBackend
from se2cuda.backends.interface import Backend
from se2cuda.backends.reference import ReferenceBackend

NAMES = ("auto", "cpu", "cuda", "triton", "reference")
PREFERRED = {"cpu": ("cpu",), "cuda": ("cuda", "triton")}
CHECKED_BATCHES = (1, 128, 600)

# What came of each first use: a backend, or why there is none.
_verdicts: dict[tuple[str, torch.device], Backend | Exception] = {}


def check_name(name: str) -> None:
    if name not in NAMES:
        raise ValueError(f"backend must be one of {', '.join(map(repr, NAMES))}, not {name!r}")


def create(name: str) -> Backend:
    """A backend that has not run yet."""
    if name == "triton":
        backend: Backend = import_module("se2cuda.backends.triton").TritonBackend()
        return backend
    return (
        CpuBackend() if name == "cpu" else CudaBackend() if name == "cuda" else ReferenceBackend()
    )


def device_types(name: str) -> tuple[str, ...]:
    """Where a backend runs; empty for anywhere."""
    if name == "triton" and import_module("se2cuda.backends.triton.launch").INTERPRETED:
        return ("cpu", "cuda")
    return {"cpu": ("cpu",), "cuda": ("cuda",), "triton": ("cuda",)}.get(name, ())


def load(name: str, device: torch.device) -> Backend:
    """The backend of this name, or an error that says why it cannot serve the device."""
    verdict = _verdicts.get((name, device))
    if verdict is None:
        check_name(name)
        verdict = load(choose(device), device) if name == "auto" else _first_use(name, device)
        if not capturing_on(device):  # nothing could be checked, so the next use is a first again
            _verdicts[name, device] = verdict
    if isinstance(verdict, Exception):
        raise RuntimeError(f"backend {name!r} cannot run on {device}: {verdict}") from verdict
    return verdict


def _first_use(name: str, device: torch.device) -> Backend | Exception:
    try:
        backend = create(name)
    except Exception as error:  # a broken installation of Triton can raise anything
        return error
    if device.type not in (device_types(name) or (device.type,)):
        raise ValueError(f"backend {name!r} cannot take a tensor on {device}")
    if name != "reference" and device.type != "cpu" and not capturing_on(device):
        try:
            self_check.worst_error(backend, device, CHECKED_BATCHES)
        except torch.OutOfMemoryError:
            raise  # that says nothing of the backend
        except Exception as error:
            return error
    return backend


def choose(device: torch.device) -> str:
    """The name of the fastest backend that works on the device. Warns of each that does not."""
    for name in PREFERRED.get(device.type, ()):
        try:
            load(name, device)
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            warnings.warn(f"se2cuda falls back, since {error}", RuntimeWarning, stacklevel=2)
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
    return f"{name} ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else name
