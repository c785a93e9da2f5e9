"""Records a backend's launches, so that many steps of the same Python code become one call.

While something is recorded, backends note their launches and run none. The code must therefore
not compute with torch on what those give; where it would, it calls `eager_only` first.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor


@dataclass(eq=False)
class Recording:
    launches: list[Any] = field(default_factory=list)
    arrays: list[Any] = field(default_factory=list)  # kept alive, since a launch holds addresses
    runner: Any = None  # runner(recordings, device) makes their launches in turn
    result: Any = None
    number: int = field(default_factory=itertools.count().__next__)  # unlike an id, never reused
    graphs: dict[Any, Any] = field(default_factory=dict)  # of runs that start here, for the runner


class _NotRecordable(Exception):
    pass


_active: ContextVar[Recording | None] = ContextVar("recording", default=None)


@contextlib.contextmanager
def _into(recording: Recording | None) -> Iterator[None]:
    token = _active.set(recording)
    try:
        yield
    finally:
        _active.reset(token)


def paused() -> contextlib.AbstractContextManager[None]:
    """For what is made once, and not in each replay."""
    return _into(None)


def eager_only() -> None:
    if _active.get() is not None:
        raise _NotRecordable


def noted(launch: Any, arrays: Sequence[Tensor | None], runner: Callable[..., None]) -> bool:
    """False if nothing is being recorded, and the launch is to be made now."""
    if (recording := _active.get()) is None:
        return False
    recording.launches.append(launch)
    recording.arrays += arrays
    recording.runner = runner
    return True


def record(work: Callable[[], Any]) -> Recording | None:
    """None if the work needs torch between its launches. Either way, none has been made."""
    recording = Recording()
    with _into(recording), contextlib.suppress(_NotRecordable):
        recording.result = work()
        return recording
    return None


def replay(recordings: Sequence[Recording], device: torch.device) -> None:
    """All are of one backend."""
    recordings[0].runner(recordings, device)
