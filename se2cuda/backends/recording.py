"""Queues a backend's launches, so that several steps are one call, and replays those that repeat.

While launches are queued, their outputs hold nothing yet. Code that would compute on those with
torch, or read them, calls `flush` first.
"""

import contextlib
import itertools
import math
import mmap
import operator
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from se2cuda.backends import formulas
from se2cuda.backends.formulas import Formula, Value
from se2cuda.backends.interface import Backend
from se2cuda.backends.operations import Cellwise

T = TypeVar("T")
Runner = Callable[[list[Any], torch.device], None]  # makes a backend's launches in turn
Allocate = Callable[[Tensor, Sequence[int]], Tensor]  # as `Tensor.new_empty`
Chunk = slice | None  # some members, or all
MANY_MEMBERS = 128  # from which memory counts for more than time, unless their fields are tiny
CELLS_AT_ONCE_ON_A_CPU, CELLS_AT_ONCE_ON_A_GPU = 1 << 19, 1 << 25


class _Queue:
    def __init__(self, recorder: "Recorder") -> None:
        self.recorder = recorder  # that lends scratch
        # Each with its runner, and with the tensors whose addresses it holds.
        self.launches: list[tuple[Runner, Any, Any]] = []
        self.flushes = 0


class _Thread(threading.local):
    queue: _Queue | None = None
    allocate: Allocate = staticmethod(Tensor.new_empty)  # the scratch that is not lent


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
            runner([*map(operator.itemgetter(1), theirs)], queue.recorder.device)


@contextlib.contextmanager
def paused() -> Iterator[None]:
    """Launch at once within this block, ahead of the queue. That suits a lasting table."""
    queue, _thread.queue = _thread.queue, None
    try:
        yield
    finally:
        _thread.queue = queue


@contextlib.contextmanager
def allocating_by(allocate: Allocate) -> Iterator[None]:
    """Within this block, take scratch from there whenever launches are not queued."""
    earlier, _thread.allocate = _thread.allocate, allocate
    try:
        yield
    finally:
        _thread.allocate = earlier


def scratch(like: Tensor, shape: Sequence[int]) -> Tensor:
    """Return an uninitialised tensor. If launches are queued, later work may be lent it again."""
    if (queue := _thread.queue) is None:
        return _thread.allocate(like, shape)
    lender = queue.recorder
    key, lender.lent = (lender.lent, like.dtype, *shape), lender.lent + 1
    if key not in lender.buffers:
        lender.buffers[key] = like.new_empty(shape)
    return lender.buffers[key]


def zeros(backend: Backend, like: Tensor, shape: Sequence[int]) -> Tensor:
    """Return new fields of zeros. A CPU kernel fills large ones, since it asks for huge pages."""
    if not like.is_cpu or math.prod(shape) <= CELLS_AT_ONCE_ON_A_CPU:
        return like.new_zeros(shape)
    fields = like.new_empty(shape)
    with paused():
        backend.perform(Cellwise(formulas.same, fields.view(1, 1, 1, 1, -1), (0.0,)))
    return fields


def untouched_zeros(shape: Sequence[int], device: torch.device) -> Tensor:
    """Return int32 zeros. On a CPU, only the pages that come to be written take memory."""
    if device.type != "cpu" or math.prod(shape) <= CELLS_AT_ONCE_ON_A_CPU:
        return torch.zeros(shape, dtype=torch.int32, device=device)
    pages = mmap.mmap(-1, 4 * math.prod(shape), access=mmap.ACCESS_COPY)
    return torch.frombuffer(pages, dtype=torch.int32).view(shape)


def _bundled(launches: list[Any], device: torch.device) -> list[Any]:
    """Return the launches as one, if their runner can make them so.

    A runner that gains by this has the method `bundle`, and says when in `uses_before_a_bundle`.
    """
    runners, own, tensors = zip(*launches, strict=True)
    if len(set(runners)) > 1 or (one := runners[0].bundle(list(own), device)) is None:
        return launches
    return [(runners[0], one, tensors)]


class Recorder:
    """Remembers the launches of some work, all of which shares a few buffers as its scratch."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        # Each with its result, and the replays until its launches are bundled, or 0 for never.
        self._recordings: dict[Hashable, tuple[list[Any], Any, int]] = {}
        self.buffers: dict[tuple[Any, ...], Tensor] = {}  # by turn, type and shape
        self.lent = 0  # the buffers that the present work has taken

    def __enter__(self) -> None:
        """Queue all launches until the block ends, and then make them in one call."""
        _thread.queue, self.lent = _Queue(self), 0

    def __exit__(self, error: object, *_: object) -> None:
        try:
            if error is None:
                flush()
        finally:
            _thread.queue = None

    def run(self, key: Hashable, work: Callable[..., T], *arguments: Any) -> T:
        """Queue the launches of work(*arguments), or those that it had the last time with this key.

        A result that is scratch holds until the next work takes any.
        """
        if (queue := _thread.queue) is None:
            with self:
                return self.run(key, work, *arguments)
        if key in self._recordings:
            launches, result, uses_left = self._recordings[key]
            if uses_left:
                self._recordings[key] = launches, result, uses_left - 1
            if uses_left == 1:
                launches[:] = _bundled(launches, self.device)
            queue.launches += launches
            return result
        lent, flushes, first = self.lent, queue.flushes, len(queue.launches)
        result, self.lent = work(*arguments), lent
        if queue.flushes == flushes:
            launches = queue.launches[first:]
            runner = launches[0][0] if launches else None
            self._recordings[key] = launches, result, getattr(runner, "uses_before_a_bundle", 0)
        return result


def fields_at_once(field_shape: Sequence[int], device: torch.device) -> int:
    """Return enough for a call's overhead not to count, and few enough to bound the temporaries."""
    cells = CELLS_AT_ONCE_ON_A_CPU if device.type == "cpu" else CELLS_AT_ONCE_ON_A_GPU
    return max(cells // math.prod(field_shape), 1)


def are_many(count: int, field_shape: Sequence[int], device: torch.device) -> bool:
    return count >= max(MANY_MEMBERS, fields_at_once(field_shape, device))


def members(chunk: Chunk, *fields: Tensor) -> Sequence[Tensor]:
    """Return a chunk of each field [problems, members, ...], unless the members share it."""
    return fields if chunk is None else [x if x.shape[1] == 1 else x[:, chunk] for x in fields]


def is_recorded_at(like: Tensor) -> bool:
    """Return whether work on such fields is recorded, with scratch that lasts."""
    return like.numel() <= fields_at_once((), like.device)


def _at_once(_: Hashable, work: Callable[..., T], *arguments: Any) -> T:
    return work(*arguments)


class Workspace:
    """Computes on fields of the size and type of a given one, with no torch.

    Within `with work.queue`, launches are made in one call, and `recorded` is `Recorder.run`. But
    if the fields are large, memory counts for more than calls do, and each launch is made at once.
    """

    def __init__(self, backend: Backend, like: Tensor) -> None:
        self.backend, self._empty = backend, like.new_empty
        recorder, is_small = Recorder(like.device), is_recorded_at(like)
        self.queue = recorder if is_small else contextlib.nullcontext()
        self.recorded = recorder.run if is_small else _at_once
        self._buffers: dict[tuple[Any, ...], Tensor] = {}

    def compute(self, formula: Formula, output: Tensor, *arguments: Value) -> Tensor:
        """Evaluate the formula as `Cellwise` does, and return the output."""
        self.backend.perform(Cellwise(formula, output, arguments))
        return output

    def buffer(self, name: str, shape: Sequence[int]) -> Tensor:
        """Return the lasting tensor of this name and shape, which is uninitialised at first."""
        if (key := (name, *shape)) not in self._buffers:
            self._buffers[key] = self._empty(shape)
        return self._buffers[key]
