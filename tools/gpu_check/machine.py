"""The hardware and the software that a check runs on."""

import importlib.util
import os
import platform
import shutil
import subprocess
import sys
import warnings
from importlib import metadata
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
REHEARSED = "9.0+PTX"  # an H100, with the PTX that a rehearsal executes
GPU_STATE = "name,driver_version,clocks.max.sm,clocks.max.memory,power.limit,utilization.gpu"


def why_no_gpu() -> str:
    """Return the cause if torch sees none, or else an empty string."""
    if not importlib.util.find_spec("torch"):
        return f"{sys.executable} has no torch to find one with, and PYTHON names no other"
    import torch

    with warnings.catch_warnings(record=True) as caught:  # such as that of too old a driver
        if torch.cuda.is_available():
            return ""
    if not (torch.version.cuda or torch.version.hip):
        return f"torch {torch.__version__} is built without CUDA"
    return " ".join(str(caught[0].message).split()) if caught else "torch sees none"


def architectures(device: str) -> str:
    """Return those of the present GPUs, as TORCH_CUDA_ARCH_LIST takes them; AMD's have none."""
    import torch

    if device == "cpu":
        return REHEARSED
    gpus = range(0 if torch.version.hip else torch.cuda.device_count())
    return ";".join(sorted({"{}.{}".format(*torch.cuda.get_device_capability(k)) for k in gpus}))


def cuda_tool(name: str) -> str | None:
    """Return the path of a program of the CUDA toolkit, which is often not on the PATH."""
    homes = (os.environ.get("CUDA_HOME"), os.environ.get("CUDA_PATH"), "/usr/local/cuda")
    folders = os.pathsep.join(f"{home}/bin" for home in homes if home)
    return shutil.which(name) or shutil.which(name, path=folders)


def cores() -> int:
    """Return how many this process may use."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def _printed(*command: str | None) -> str | None:
    """Return what a program prints, or None if it is absent or fails."""
    try:
        done = subprocess.run([*map(str, command)], capture_output=True, text=True, timeout=20)
    except (OSError, subprocess.TimeoutExpired):
        return None
    return None if done.returncode else done.stdout.strip()


def described(device: str) -> dict[str, Any]:
    """Return what a reader of the figures must know. It names no person, host or path."""
    import cpuinfo
    import torch

    installed = {(each.name or "").lower(): each.version for each in metadata.distributions()}
    nvcc = _printed(os.environ.get("CUDACXX") or cuda_tool("nvcc"), "--version")
    found = {
        "device": device,
        "commit": _printed("git", "-C", str(ROOT), "describe", "--always", "--dirty"),
        "system": platform.platform(),
        "processor": cpuinfo.get_cpu_info().get("brand_raw"),
        "cores": cores(),
        "python": platform.python_version(),
        "torch": str(torch.__version__),
        "triton": installed.get("triton"),
        "nvcc": nvcc and nvcc.splitlines()[-1],
    }
    if device == "cpu":
        return found
    gpu = torch.cuda.get_device_properties(0)
    return found | {
        "gpu": gpu.name,
        "architecture": f"sm_{gpu.major}{gpu.minor}",
        "multiprocessors": gpu.multi_processor_count,
        "memory_bytes": gpu.total_memory,
        "l2_bytes": gpu.L2_cache_size,
        "cudnn": torch.backends.cudnn.version(),
        "nvidia_smi": _printed("nvidia-smi", f"--query-gpu={GPU_STATE}", "--format=csv"),
    }
