"""Time, memory, and the limit of the machine."""

import contextlib
import ctypes
import functools
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch


def finished(job, device):
    """A GPU returns before its work is done, so this waits."""
    result = job()
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return result


def seconds(job):
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


@contextlib.contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count or before)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _status(key):
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(key))


def with_peak_memory(job, device):
    """The result, and the most bytes that the job added; None where the system cannot tell."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        return finished(job, device), torch.cuda.max_memory_allocated(device) - before
    try:
        ctypes.CDLL(None).malloc_trim(0)  # or freed pages would be reused unseen
        Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    except (AttributeError, OSError):
        return job(), None
    before = _status("VmRSS")
    return job(), _status("VmHWM") - before


@functools.cache
def _spinner():
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("fma_peak.c"), f"{folder}/peak.so"
        flags = "-O2", "-march=native", "-ffp-contract=fast", "-shared", "-fPIC"
        subprocess.run(["cc", *flags, source, "-o", library], check=True)
        spin = ctypes.CDLL(library).spin
    spin.argtypes, spin.restype = [ctypes.c_float], ctypes.c_double
    return spin


def fma_peak(device, dtype):
    """Multiply-adds a second: in registers on all threads, or in a large product on a GPU."""
    if device.type == "cuda":
        matrix = torch.rand(4096, 4096, device=device, dtype=dtype)
        return 4096**3 / min(
            seconds(lambda: finished(lambda: matrix @ matrix, device)) for _ in range(4)
        )
    spin, count = _spinner(), torch.get_num_threads()
    with ThreadPoolExecutor(count) as pool:
        best = min(seconds(lambda: list(pool.map(spin, [0.5] * count))) for _ in range(3))
    return count * spin(0.5) / best * 4 / dtype.itemsize
