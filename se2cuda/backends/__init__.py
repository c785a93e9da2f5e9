"""The backends, and the choice among them."""

from importlib import import_module
from typing import cast

import torch

from se2cuda._inputs import capturing_on, warn_the_caller
from se2cuda.backends import self_check
from se2cuda.backends.by_type import ByType
from se2cuda.backends.cpu import CpuBackend
from se2cuda.backends.cuda import CudaBackend
from se2cuda.backends.interface import Backend
from se2cuda.backends.recording import paused
from se2cuda.backends.reference import ReferenceBackend

NAMES = ("auto", "cpu", "cuda", "triton", "reference")
PREFERRED = {"cpu": ("cpu",), "cuda": ("cuda", "triton")}
# Each is under three times the last, so that one reaches each tiling, on a GPU of any size.
CHECKED_BATCHES: tuple[int, ...] = (1, 14, 40, 100, 250, 600)
REFERENCE_COST = (
    "The reference backend visits every pair of cells, so a solve takes hundreds of times as long, "
    "and more on a large grid. Move the tensors to the CPU, which is likely to be faster; or "
    "install se2cuda where nvcc is found, or Triton 3.2 or later. `se2cuda doctor` tells more"
)

# What came of each first use: a backend, or why there is none.
Verdict = Backend | Exception
_verdicts: dict[tuple[str, torch.device], Verdict] = {}


def check_name(name: str) -> None:
    if name not in NAMES:
        raise ValueError(f"backend must be one of {', '.join(map(repr, NAMES))}, not {name!r}")


def create(name: str) -> Backend:
    """Return a new backend of this name, which has not been checked yet."""
    if name == "triton":
        backend: Backend = import_module("se2cuda.backends.triton").TritonBackend()
        return backend
    return (
        CpuBackend() if name == "cpu" else CudaBackend() if name == "cuda" else ReferenceBackend()
    )


def device_types(name: str) -> tuple[str, ...]:
    """Return the types of device on which a backend runs, or none if it runs anywhere."""
    if name == "triton" and import_module("se2cuda.backends.triton.launch").INTERPRETED:
        return ("cpu", "cuda")
    return {"cpu": ("cpu",), "cuda": ("cuda",), "triton": ("cuda",)}.get(name, ())


def load(name: str, device: torch.device) -> Backend:
    """Return the backend of this name, or raise an error that says why it cannot be used."""
    verdict = _verdict(name, device)
    if isinstance(verdict, Exception):
        raise RuntimeError(str(verdict)) from verdict.__cause__
    return verdict


def _verdict(name: str, device: torch.device) -> Verdict:
    verdict = _verdicts.get((name, device))
    if verdict is None:
        check_name(name)
        verdict = _fastest(device) if name == "auto" else _first_use(name, device)
        if not capturing_on(device):  # nothing could be checked, so the next use is a first again
            _verdicts[name, device] = verdict
    return verdict


def _refusal(name: str, where: object, cause: Exception) -> Exception:
    refusal = RuntimeError(f"backend {name!r} cannot run on {where}: {cause}")
    refusal.__cause__ = cause
    return refusal


def _joined(verdicts: list[Verdict]) -> Verdict:
    """Return one verdict for all types of tensor, from a verdict for each."""
    if verdicts[0] is verdicts[1]:
        return verdicts[0]
    return cast(Backend, ByType(dict(zip(self_check.DTYPES, verdicts, strict=True))))


def _first_use(name: str, device: torch.device) -> Verdict:
    try:
        backend = create(name)
    except Exception as error:  # a broken installation of Triton can raise anything
        return _refusal(name, device, error)
    if device.type not in (device_types(name) or (device.type,)):
        raise ValueError(f"backend {name!r} cannot take a tensor on {device}")
    if name == "reference" or device.type == "cpu" or capturing_on(device):
        return backend
    faults = {}
    for dtype in self_check.DTYPES:
        try:
            with paused():
                self_check.worst_error(backend, device, CHECKED_BATCHES, (dtype,))
        except torch.OutOfMemoryError:
            raise  # that says nothing of the backend
        except Exception as error:
            faults[dtype] = error
    if len(faults) == len(self_check.DTYPES):
        return _refusal(name, device, faults[torch.float32])
    return _joined(
        [
            _refusal(name, f"{device} in {dtype}", faults[dtype]) if dtype in faults else backend
            for dtype in self_check.DTYPES
        ]
    )


def _in_type(name: str, device: torch.device, dtype: torch.dtype) -> Verdict:
    verdict = _verdict(name, device)
    return verdict.backends[dtype] if isinstance(verdict, ByType) else verdict


def choose(device: torch.device, dtype: torch.dtype) -> tuple[str, list[str]]:
    """Return the name of the fastest backend that works, and why each faster one does not."""
    causes: list[str] = []
    for name in PREFERRED.get(device.type, ()):
        if not isinstance(verdict := _in_type(name, device, dtype), Exception):
            return name, causes
        causes.append(str(verdict))
    return "reference", causes


def _fastest(device: torch.device) -> Verdict:
    """Return the fastest backend that works.

    Warn of each that does not, and of what the reference costs.
    """
    chosen = {dtype: choose(device, dtype) for dtype in self_check.DTYPES}
    messages = [
        f"se2cuda falls back, since {cause}" for _, causes in chosen.values() for cause in causes
    ]
    if slow := [str(dtype) for dtype, (name, _) in chosen.items() if name == "reference"]:
        messages.append(
            f"se2cuda has no kernels for {' and '.join(slow)} on {device}. {REFERENCE_COST}"
        )
    for message in dict.fromkeys(messages):
        warn_the_caller(message, RuntimeWarning)
    return _joined([_in_type(name, device, dtype) for dtype, (name, _) in chosen.items()])


def describe_backend(device: torch.device | str = "cpu") -> str:
    """Return in words what backend="auto" runs on this device, such as "cpu (avx2, 8 threads)"."""
    device = torch.empty(0, device=device).device
    name, wide = (choose(device, dtype)[0] for dtype in self_check.DTYPES)
    backend = load("auto", device)
    name += f", and {wide} in float64" * (wide != name)
    if isinstance(backend, CpuBackend):
        return f"{name} ({backend.instruction_set}, {torch.get_num_threads()} threads)"
    return f"{name} ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else name
