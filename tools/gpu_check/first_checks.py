"""What to know first of a GPU: whether each backend is right, alone and on the demo."""

import functools
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import pytest
import torch
from PIL import Image
from torch import Tensor

import se2cuda
from gpu_check import demo, machine, plugin
from se2cuda.cli import doctor
from se2cuda.images.grid import barycenter_kernel

Record = Callable[[str, object], None]
SHARE = plugin.own_share()
BACKENDS = ["cpu"] if SHARE.device == "cpu" else ["cuda", "triton"]
ALLOWED_L1 = 0.01  # between two barycenters of mass 1, each solved to a residual of 1e-3


def skip_if_absent(backend: str) -> None:
    pytest.importorskip("triton" if backend == "triton" else f"se2cuda._{backend}")


@pytest.mark.parametrize("backend", ["cuda", "triton", "cpu"])
def test_doctor(record_property: Record, backend: str) -> None:
    skip_if_absent(backend)
    report = doctor.examine(backend, [] if SHARE.device == "cpu" else [torch.device("cuda", 0)])
    record_property("doctor", {"backend": backend} | report)
    assert "does_not_load" not in report, report["does_not_load"]
    assert not (faults := [run["failed"] for run in report["runs"] if "failed" in run]), faults
    if not report["runs"]:
        pytest.skip("it loads, and needs a GPU to run")


@functools.cache
def answer_of_the_cpu() -> Tensor:
    return se2cuda.image_barycenter(demo.drawings().double())


@pytest.mark.parametrize("backend", BACKENDS)
def test_demo(record_property: Record, backend: str) -> None:
    skip_if_absent(backend)
    ends = demo.drawings()
    usual, given = barycenter_kernel(ends.shape[-1], 16), ends.to(SHARE.device)
    kernel = se2cuda.GibbsKernel(usual.eps, usual.metric, spacing=usual.spacing, backend=backend)
    for _ in range(2):  # the first time includes the backend's check of itself
        start = time.perf_counter()
        middle = se2cuda.image_barycenter(given, kernel=kernel).cpu()
        seconds = time.perf_counter() - start
    error = (middle - answer_of_the_cpu()).abs().sum().item()
    record_property("demo", {"backend": backend, "seconds": seconds, "l1_error": error})
    row = torch.cat([ends[0], middle / middle.max(), ends[1]], 1)
    Image.fromarray((255 * (1 - row)).byte().numpy()).save(Path(SHARE.folder, "barycenter.png"))
    assert error < ALLOWED_L1


# Triton has several lanes store the same sum to shared memory, which racecheck would report.
@pytest.mark.parametrize(
    ("backend", "tool"), [*((name, "memcheck") for name in BACKENDS), ("cuda", "racecheck")]
)
def test_sanitizer(backend: str, tool: str) -> None:
    skip_if_absent(backend)
    command = [sys.executable, "-m", "gpu_check.demo", backend, SHARE.device]
    if backend != "cpu":  # a rehearsal runs the solve bare
        if backend not in BACKENDS or not (sanitizer := machine.cuda_tool("compute-sanitizer")):
            pytest.skip("needs a GPU, and compute-sanitizer")
        options = f"--tool {tool} --error-exitcode 1 --report-api-errors no --print-limit 5"
        command = [sanitizer, *options.split(), "--kernel-name", "kns=se2cuda", *command]
    # In torch's pool, an access just outside a tensor would be inside an allocation.
    environment = os.environ | {"PYTORCH_NO_CUDA_MEMORY_CACHING": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if "Device not supported" in (output := done.stdout + done.stderr):
        pytest.skip("compute-sanitizer does not support this device")
    assert done.returncode == 0, output
