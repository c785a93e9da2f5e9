"""What goes between the host and a device. A GPU stands idle while the host waits for either."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from se2cuda._inputs import capturing_on
from se2cuda._transforms import made_plainly

T = TypeVar("T")
KEPT_UPLOADS = 64

# A graph holds only addresses, and nothing tells when it is gone.
_used_by_graphs: dict[int, Any] = {}


def upload(numbers: Any, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Copy a list, an array or a host tensor to the device, without waiting for its queue."""
    host = torch.as_tensor(numbers, dtype=dtype, device="cpu")
    if capturing_on(device):
        raise RuntimeError(
            "nothing can be uploaded while a CUDA graph is captured; make the same call once before"
        )
    if device.type == "cuda":
        host = host.pin_memory()
    return host.to(device, non_blocking=device.type != "mps")


class Resident(Generic[T]):
    """The latest few constants that were made for a device. None of them may be changed.

    Each is a tensor, or a tuple with some. It may be used on any stream, and in a captured graph.
    """

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._recent: dict[tuple[Hashable, torch.device], tuple[T, Any, Any]] = {}

    def on(self, device: torch.device) -> dict[Hashable, T]:
        with self._lock:
            return {key: entry[0] for (key, at), entry in self._recent.items() if at == device}

    def get(self, key: Hashable, device: torch.device, make: Callable[[], T]) -> T:
        place, capturing = (key, device), capturing_on(device)
        stream = torch.cuda.current_stream(device) if device.type == "cuda" else None
        if (entry := self._recent.get(place)) is None:
            value = made_plainly(make)
            if capturing:  # it belongs to the graph, and holds nothing until that is replayed
                return value
            entry = value, stream, stream and stream.record_event()
        with self._lock:
            self._recent.pop(place, None)
            self._recent[place] = entry
            if len(self._recent) > self._size:
                del self._recent[next(iter(self._recent))]
        value, maker, made = entry
        if capturing:
            _used_by_graphs[id(value)] = value
        elif stream is not None and stream != maker:
            stream.wait_event(made)
            for part in value if isinstance(value, tuple) else (value,):
                if isinstance(part, Tensor):
                    part.record_stream(stream)
        return value


_uploads: Resident[Tensor] = Resident(KEPT_UPLOADS)
# What a capture needs from the call before it. That call's own numbers must not push it out.
_inputs: Resident[Tensor] = Resident(KEPT_UPLOADS)


def resident(numbers: np.ndarray, device: torch.device, *, is_input: bool = False) -> Tensor:
    """Return a few numbers on the device, uploading them only once.

    The result must not be changed.
    """
    if device.type == "cpu":
        return torch.from_numpy(numbers)
    key = numbers.tobytes(), numbers.shape, numbers.dtype

    def make() -> Tensor:
        if numbers.size and numbers.min() == numbers.max():  # a fill can be captured
            return torch.full_like(torch.from_numpy(numbers), numbers.flat[0].item(), device=device)
        return upload(numbers, device)

    return (_inputs if is_input else _uploads).get(key, device, make)
