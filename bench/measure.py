"""Time, memory, and the limit of the machine."""

import contextlib
import ctypes
import functools
import importlib.util
import statistics
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch
from devices import cache_bytes, is_gpu, waiting

HEAD_START = 4_000_000  # cycles of a GPU, or about 2 ms


def seconds(job):
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def seconds_by_events(job, device, rounds):
    """Return the median time of a job on a GPU's own clock, from a cold cache.

    The GPU is kept waiting while the host queues the launches. So Python's time counts only after
    the job has read something back.
    """
    gpu, times = torch.get_device_module(device), []
    sweeper = torch.empty(4 * cache_bytes(device), dtype=torch.uint8, device=device)
    for _ in range(rounds):
        start, end = (gpu.Event(enable_timing=True) for _ in range(2))
        sweeper.zero_()
        gpu._sleep(HEAD_START)
        start.record()
        job()
        end.record()
        gpu.synchronize(device)
        times.append(start.elapsed_time(end) / 1e3)
    return statistics.median(times)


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
    if is_gpu(device):
        gpu = torch.get_device_module(device)
        gpu.reset_peak_memory_stats(device)
        before = gpu.memory_allocated(device)
        return waiting(job, device)(), gpu.max_memory_allocated(device) - before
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
    """Return the multiply-adds a second in registers, or None on a GPU without Triton."""
    if is_gpu(device):
        if device.type != "cuda" or not importlib.util.find_spec("triton"):
            return None
        job, count = importlib.import_module("gpu_peak").spinner(device, dtype)
        return count / seconds_by_events(job, device, 3)  # the median leaves out the compiling
    spin, count = _spinner(), torch.get_num_threads()
    with ThreadPoolExecutor(count) as pool:
        best = min(seconds(lambda: list(pool.map(spin, [0.5] * count))) for _ in range(3))
    return count * spin(0.5) / best * 4 / dtype.itemsize
