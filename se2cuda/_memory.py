"""Refuses a job that cannot fit, before it starts."""

from pathlib import Path

import psutil
import torch

from se2cuda._inputs import capturing_on

UNCHECKED = 1 << 27  # asking costs more than a small job does
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available(device: torch.device) -> int:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    free: int = psutil.virtual_memory().available
    for path in map(Path, CONTAINER_LIMITS):
        if path.is_file() and (limit := path.read_text().strip()).isdigit():
            free = min(free, max(int(limit) - psutil.Process().memory_info().rss, 0))
    if hasattr(psutil, "RLIMIT_AS"):  # the limit of `ulimit -v`
        process = psutil.Process()
        if (space := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            free = min(free, max(space - process.memory_info().vms, 0))
    return free


def fits(size: int, device: torch.device) -> bool:
    return size <= UNCHECKED or capturing_on(device) or size <= available(device)


def require_memory(name: str, size: int, device: torch.device) -> None:
    if not fits(size, device):
        raise MemoryError(
            f"{name} needs at least {size / 1e9:,.1f} GB of memory on {device}, and "
            f"{available(device) / 1e9:,.1f} GB is available"
        )
