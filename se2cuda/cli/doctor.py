"""`se2cuda doctor`: what is installed, what runs, whether it is right, and how fast."""

import platform
import statistics
import time
from collections.abc import Callable
from importlib import metadata

import torch
from torch import Tensor

from se2cuda import __version__, backends
from se2cuda.backends import self_check
from se2cuda.backends.cuda import CudaBackend
from se2cuda.kernels.gibbs import GibbsKernel

TIMED_SHAPE = (2, 16, 64, 64)


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _milliseconds(operation: Callable[[Tensor], Tensor], field: Tensor) -> float:
    times = []
    for _ in range(6):
        start = time.perf_counter()
        operation(field)[0, 0, 0, 0].item()  # waits for the device
        times.append(time.perf_counter() - start)
    return 1e3 * statistics.median(times[1:])


def _examine(name: str, gpus: list[torch.device]) -> bool:
    """Prints a line for each device. False if the backend loads, but fails on one."""
    try:
        backend, types = backends.create(name), backends.device_types(name)
    except Exception as error:  # a broken installation of Triton can raise anything
        print(f"{name}: does not load: {error}")
        return name != "cpu"
    if isinstance(backend, CudaBackend):
        print(f"{name}: built with {backend.module.built_with}")
    devices = [device for device in (torch.device("cpu"), *gpus) if device.type in types]
    if not devices:
        cause = "torch sees no GPU" if torch.version.cuda else "this torch is built without CUDA"
        print(f"{name}: loads, but cannot run: {cause}")
    healthy = True
    for device in devices:
        interpreted = name == "triton" and "cpu" in types
        try:
            batches = (1,) if device.type == "cpu" or interpreted else backends.CHECKED_BATCHES
            report = f"right to {self_check.worst_error(backend, device, batches):.1f} roundings"
            if not interpreted:
                kernel = GibbsKernel(2.0, (1, 1.5, 3), backend=name)
                field = torch.linspace(0, 1e3, TIMED_SHAPE[-1], device=device).sin()
                field = field.expand(TIMED_SHAPE).contiguous()
                report += f"; apply {_milliseconds(kernel.apply, field):.3g} ms"
                report += f", log_apply {_milliseconds(kernel.log_apply, field):.3g} ms"
        except Exception as error:
            report, healthy = f"FAILED: {error}", False
        print(f"{name} on {device}{' (interpreted)' * interpreted}: {report}")
    return healthy


def doctor() -> int:
    print(f"se2cuda {__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(f"torch {torch.__version__}, triton {_version('triton')}, numpy {_version('numpy')}")
    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    for gpu in gpus:
        major, minor = torch.cuda.get_device_capability(gpu)
        print(f"{gpu} is {torch.cuda.get_device_name(gpu)}, sm_{major}{minor}")
    print(f"Checked against the reference backend; timed on float32 {list(TIMED_SHAPE)}.\n")
    healthy = [_examine(name, gpus) for name in ("cpu", "cuda", "triton")]
    print()
    for device in (torch.device("cpu"), *gpus) if healthy[0] else ():
        print(f"auto on {device}: {backends.describe_backend(device)}")
    return int(not all(healthy))
