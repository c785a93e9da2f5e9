"""`se2cuda doctor`: what is installed, what runs, whether it is right, and how fast."""

import json
import platform
import statistics
import time
from collections.abc import Callable, Iterator
from importlib import metadata
from typing import Any

import torch
from torch import Tensor

from se2cuda import __version__, backends
from se2cuda.backends import self_check
from se2cuda.backends.cuda import CudaBackend, version_name
from se2cuda.cli.output import print_what_can_be_shown
from se2cuda.kernels.gibbs import GibbsKernel
from se2cuda.solvers.sinkhorn import sinkhorn_divergence

TIMED_SHAPE = (2, 16, 64, 64)
SHIFT = (9, 12)  # of a bump, in rows and columns; an isotropic divergence is then its square
ALLOWED_ERROR = 1e-3  # of that divergence, as a share
Report = dict[str, Any]


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _milliseconds(operation: Callable[[], Tensor]) -> float:
    times = []
    for _ in range(4):
        start = time.perf_counter()
        operation().flatten()[0].item()  # waits for the device
        times.append(time.perf_counter() - start)
    return 1e3 * statistics.median(times[1:])


def _solved_and_timed(name: str, device: torch.device, dtype: torch.dtype) -> Report:
    turns, y, x = (torch.arange(size, device=device, dtype=dtype) for size in TIMED_SHAPE[1:])
    bump = (turns[:, None, None].cos() - ((y[:, None] - 26) ** 2 + (x - 24) ** 2) / 32).exp()
    ends = torch.stack([bump, bump.roll(SHIFT, (1, 2))]) / bump.sum()
    round_kernel, kernel = (GibbsKernel(2.0, (1, w, 3), backend=name) for w in (1, 1.5))

    def solve() -> Tensor:
        return sinkhorn_divergence(ends[0], ends[1], round_kernel, max_iter=500)

    error = abs(solve().item() / sum(step**2 for step in SHIFT) - 1)
    if not error <= ALLOWED_ERROR:
        raise RuntimeError(f"a whole solve is off by {error:.2g} of its value")
    logs = ends.log()
    return {
        "solve_error": error,
        "solve_ms": _milliseconds(solve),
        "apply_ms": _milliseconds(lambda: kernel.apply(ends)),
        "log_apply_ms": _milliseconds(lambda: kernel.log_apply(logs)),
    }


def examine(name: str, gpus: list[torch.device]) -> Report:
    """Return whether a backend loads, and how right and how fast it is on each device."""
    try:
        backend, types = backends.create(name), backends.device_types(name)
    except Exception as error:  # a broken installation of Triton can raise anything
        return {"does_not_load": str(error), "runs": []}
    report: Report = {"interpreted": name == "triton" and "cpu" in types, "runs": []}
    if isinstance(backend, CudaBackend):
        driver = backend.module.versions()[1]
        report |= {
            "built_with": backend.module.built_with,
            "driver": version_name(driver) if driver else "none",
        }
    for device in (device for device in (torch.device("cpu"), *gpus) if device.type in types):
        batches = (
            (1,) if device.type == "cpu" or report["interpreted"] else backends.CHECKED_BATCHES
        )
        for dtype in self_check.DTYPES:
            run: Report = {"device": str(device), "type": str(dtype).removeprefix("torch.")}
            try:
                run["roundings"] = self_check.worst_error(backend, device, batches, (dtype,))
                if not report["interpreted"]:  # which would take hours
                    run |= _solved_and_timed(name, device, dtype)
            except Exception as error:
                run["failed"] = str(error)
            report["runs"].append(run)
    return report


def _report() -> Report:
    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    found = {name: examine(name, gpus) for name in ("cpu", "cuda", "triton")}
    runs = [run for backend in found.values() for run in backend["runs"]]
    devices = (torch.device("cpu"), *gpus) if found["cpu"]["runs"] else ()
    return {
        "se2cuda": __version__,
        "python": platform.python_version(),
        "platform": platform.platform(),
        "torch": str(torch.__version__),
        "torch_cuda": torch.version.cuda or torch.version.hip,
        "triton": _version("triton"),
        "numpy": _version("numpy"),
        "gpus": {
            str(gpu): "{}, sm_{}{}".format(
                torch.cuda.get_device_name(gpu), *torch.cuda.get_device_capability(gpu)
            )
            for gpu in gpus
        },
        "timed_shape": TIMED_SHAPE,
        "backends": found,
        "auto": {str(device): backends.describe_backend(device) for device in devices},
        "healthy": bool(devices) and not any("failed" in run for run in runs),
    }


def _outcome(run: Report) -> str:
    if "failed" in run:
        return f"FAILED: {run['failed']}"
    line = f"right to {run['roundings']:.1f} roundings"
    if "solve_ms" in run:
        line += f"; apply {run['apply_ms']:.3g} ms, log_apply {run['log_apply_ms']:.3g} ms"
        line += f"; a solve {run['solve_ms']:.0f} ms, right to {run['solve_error']:.0e}"
    return line


def _lines(report: Report) -> Iterator[str]:
    yield "se2cuda {se2cuda}, Python {python}, {platform}".format(**report)
    yield "torch {torch}, triton {triton}, numpy {numpy}".format(**report)
    for device, model in report["gpus"].items():
        yield f"{device} is {model}"
    yield (
        f"Checked against the reference backend and a closed form; timed on {list(TIMED_SHAPE)}.\n"
    )
    for name, backend in report["backends"].items():
        if "built_with" in backend:
            yield f"{name}: built with {backend['built_with']}; driver: {backend['driver']}"
        if "does_not_load" in backend:
            yield f"{name}: does not load: {backend['does_not_load']}"
        elif not backend["runs"]:
            cause = (
                "torch sees no GPU" if report["torch_cuda"] else "this torch is built without CUDA"
            )
            yield f"{name}: loads, but cannot run: {cause}"
        for run in backend["runs"]:
            how = " (interpreted)" * backend["interpreted"]
            yield f"{name} on {run['device']}{how}: {_outcome(run)} ({run['type']})"
    yield ""
    for device, description in report["auto"].items():
        yield f"auto on {device}: {description}"


def doctor(as_json: bool = False) -> int:
    """Print the report, and return the exit status."""
    report = _report()
    text = json.dumps(report, indent=2) if as_json else "\n".join(_lines(report))
    print_what_can_be_shown(text + "\n")
    return int(not report["healthy"])
