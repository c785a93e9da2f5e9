"""What a benchmark must do otherwise on a GPU: wait, outgrow the cache, and replay graphs."""

import math
import time
from collections.abc import Callable
from typing import Any

import torch

CACHES_A_FIELD = 2  # so that an input and its output push each other out


def is_gpu(device):
    return device.type != "cpu"


def waiting(job, device):
    """Return the job with a wait at its end, since a GPU returns before its work is done."""
    if not is_gpu(device):
        return job
    wait = torch.get_device_module(device).synchronize

    def finished():
        result = job()
        wait(device)
        return result

    return finished


def cache_bytes(device):
    """Return the size of a GPU's L2 cache."""
    return torch.get_device_module(device).get_device_properties(device).L2_cache_size


def beyond_the_cache(shape, device, dtype=torch.float32):
    """Return the shape, on a GPU with a batch so large that a field does not fit in the cache."""
    if not is_gpu(device):
        return shape
    least = CACHES_A_FIELD * cache_bytes(device) / (math.prod(shape[1:]) * dtype.itemsize)
    return max(shape[0], math.ceil(least)), *shape[1:]


def cudnn(tf32):
    """Return a context in which cuDNN searches for its fastest algorithm, with or without TF32."""
    return torch.backends.cudnn.flags(enabled=True, benchmark=True, allow_tf32=tf32)


def as_graph(work, device):
    """Return a function that does the work again: on a GPU, by replaying a CUDA graph of it.

    It is run once first. It may read nothing back, and a replay overwrites its last result.
    """
    if not is_gpu(device):
        return work
    gpu = torch.get_device_module(device)
    work()
    graph = gpu.CUDAGraph()
    with gpu.graph(graph):
        result = work()

    def replay():
        graph.replay()
        return result

    # The graph holds only the addresses of what the work uses.
    replay.work = work
    return replay


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """Return the result and the seconds of one call, for work that is too slow to repeat."""
    start = time.perf_counter()
    return work(), time.perf_counter() - start
