"""Queues a backend's launches, so that a whole cycle is one call, and replays those that repeat.

While launches are queued, their outputs hold nothing yet. Code that would compute on those with
torch, or read them, calls `flush` first.
"""

import contextlib
import itertools
import math
import operator
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")
Runner = Callable[[list[Any], torch.device], None]  # makes a backend's launches in turn


class _Queue:
    def __init__(self, recorder: "Recorder") -> None:
        self.recorder = recorder  # that lends scratch
        # Each with its runner, and with the tensors whose addresses it holds.
        self.launches: list[tuple[Runner, Any, Any]] = []
        self.flushes = 0


class _Thread(threading.local):
    queue: _Queue | None = None


_thread = _Thread()


def submit(runner: Runner, launch: Any, tensors: Any, device: torch.device) -> None:
    """Make the launch now, or else queue it and keep its tensors alive."""
    if (queue := _thread.queue) is None:
        runner([launch], device)
    else:
        queue.launches += ((runner, launch, tensors),)


def flush() -> None:
    """Make the launches that are queued. Work that calls this is never replayed."""
    if (queue := _thread.queue) is not None:
        launches, queue.launches = queue.launches, []
        queue.flushes += 1
        for runner, theirs in itertools.groupby(launches, operator.itemgetter(0)):
            runner([launch for _, launch, _ in theirs], queue.recorder.device)


@contextlib.contextmanager
def paused() -> Iterator[None]:
    """Launch at once within this block, ahead of the queue. That suits a lasting table."""
    queue, _thread.queue = _thread.queue, None
    try:
        yield
    finally:
        _thread.queue = queue


def scratch(like: Tensor, shape: Sequence[int]) -> Tensor:
    """Return an uninitialised tensor. If launches are queued, later work may be lent it again."""
    queue = _thread.queue
    return like.new_empty(shape) if queue is None else queue.recorder.lend(like, tuple(shape))


class Recorder:
    """Remembers the launches of some work, all of which shares a few buffers as its scratch."""

    def __init__(self, device: torch.device, field_size: int) -> None:
        self.device, self._field_size = device, field_size
        self._recordings: dict[Hashable, tuple[list[Any], Any]] = {}
        self._buffers: dict[tuple[int, torch.dtype], Tensor] = {}
        self._views: dict[tuple[int, torch.dtype, tuple[int, ...]], Tensor] = {}
        self._lent = 0

    def run(self, key: Hashable, work: Callable[..., T], *arguments: Any) -> T:
        """Queue the launches of work(*arguments), and make them when the outermost work ends.

        A key other than None promises the same launches and the same result as the last time. A
        result that is scratch holds until the next work takes any.
        """
        if (queue := _thread.queue) is None:
            _thread.queue = _Queue(self)
            try:
                result = self.run(key, work, *arguments)
                flush()
            finally:
                _thread.queue = None
            return result
        if key in self._recordings:
            launches, result = self._recordings[key]
            queue.launches += launches
            return result
        outer, lent, flushes, first = queue.recorder, self._lent, queue.flushes, len(queue.launches)
        queue.recorder = self
        try:
            result = work(*arguments)
        finally:
            queue.recorder, self._lent = outer, lent
        if key is not None and queue.flushes == flushes:
            self._recordings[key] = queue.launches[first:], result
        return result

    def lend(self, like: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Return the next buffer of the present work, in this shape."""
        slot, self._lent = (self._lent, like.dtype), self._lent + 1
        if (key := (*slot, shape)) not in self._views:
            size = math.prod(shape)
            room = self._buffers[slot].numel() if slot in self._buffers else -1
            if room < size:  # recordings keep the old one, so it grows by doubling
                self._buffers[slot] = like.new_empty(max(size, min(2 * room, self._field_size)))
            self._views[key] = self._buffers[slot][:size].view(shape)
        return self._views[key]
