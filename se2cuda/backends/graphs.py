"""Makes launches that repeat into a CUDA graph, for a backend that makes each from Python."""

import functools
import threading
from collections.abc import Callable

import torch

from se2cuda._inputs import capturing_on


@functools.cache
def _side_stream(device: torch.device) -> torch.cuda.Stream:
    return torch.cuda.Stream(device)  # the default stream cannot be captured


def can_capture(device: torch.device) -> bool:
    """Return whether a capture could disturb nothing.

    While one lasts, torch refuses to draw random numbers on that device in any other thread.
    """
    return device.type == "cuda" and not capturing_on(device) and threading.active_count() == 1


def captured(launch_all: Callable[[], None], device: torch.device) -> Callable[[], None]:
    """Return a function that makes the same launches, which must allocate nothing.

    `torch.cuda.graph` would first wait for the device, and empty the allocator's cache.
    """
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.stream(_side_stream(device)):
        graph.capture_begin(capture_error_mode="thread_local")
        try:
            launch_all()
        finally:
            graph.capture_end()
    return graph.replay
