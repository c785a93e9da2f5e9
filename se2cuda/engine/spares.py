"""Keeps the launches of small solves, for the next problem of the same form.

Recording them takes longer than making them. They hold addresses, so a spare has its own copy of a
dual, and each new problem is copied into that. Nothing else passes from one solve to the next.
"""

import copy
import dataclasses
import threading
from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from se2cuda.engine.duals import Dual
from se2cuda.engine.nest import Nest

LARGEST_SHARED = 1 << 18  # bytes of x; a larger solve spends under a tenth of its time on recording
ROOM, LEAST_ROOM = 4, 0.5  # for all spares, and what the smallest takes, in times the largest


class Spare(NamedTuple):
    key: Hashable
    nest: Nest
    tensors: list[Tensor]  # of its dual, in the order of `_form`


class Spares:
    """The latest few nests whose x has up to this many bytes. A solve has one to itself."""

    def __init__(self, largest: int) -> None:
        self.largest, self._lock = largest, threading.Lock()
        self._idle: dict[Hashable, Spare] = {}

    def take(self, dual: Dual, tol: float) -> Spare | None:
        """Return one that holds this problem, or None if its launches could serve no other."""
        like, tensors = dual.own.masses, list[Tensor]()
        if like.nbytes > self.largest or not dual.may_recur:
            return None
        launched, others = _fields(dual)
        stream = torch.cuda.current_stream(like.device) if like.is_cuda else None
        place = like.device, stream, torch.is_inference_mode_enabled()
        key = type(dual), dual.domain.key, tol, place, _form([*launched.values()], tensors)
        with self._lock:
            spare = self._idle.pop(key, None)
        if spare:
            for own, given in zip(spare.tensors, tensors, strict=True):
                own.copy_(given)
            vars(spare.nest.dual).update(others)
            return spare
        twin, copies = copy.copy(dual), list[Tensor]()
        vars(twin).update({name: copied(value) for name, value in launched.items()})
        _form([*_fields(twin)[0].values()], copies)
        return Spare(key, Nest(twin, tol, recurs=True), copies)

    def give_back(self, spare: Spare) -> None:
        """Keep it for the next solve, which may begin at once on another thread."""
        with self._lock:
            self._idle[spare.key] = spare
            while sum(map(self._room_of, self._idle.values())) > ROOM:
                del self._idle[next(iter(self._idle))]

    def _room_of(self, spare: Spare) -> float:
        return max(spare.nest.dual.own.masses.nbytes / self.largest, LEAST_ROOM)


SHARED = Spares(LARGEST_SHARED)


def _fields(dual: Dual) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the values that its launches depend on, and the others."""
    launched, others = dict[str, Any](), dict[str, Any]()
    for field in dataclasses.fields(dual):
        (launched if field.compare else others)[field.name] = getattr(dual, field.name)
    return launched, others


def _form(values: Any, tensors: list[Tensor]) -> Hashable:
    """Return nested sequences with a shape and a type for each tensor, which is put in the list."""
    form = list[Hashable]()
    for value in values:
        if isinstance(value, Tensor):
            tensors.append(value)
            form += value.shape, value.dtype
        else:
            form.append(_form(value, tensors) if isinstance(value, (tuple, list)) else value)
    return tuple(form)


def copied(value: Any) -> Any:
    """Return the value with a copy of each tensor, also of those in nested sequences."""
    if isinstance(value, (tuple, list)):
        return getattr(value, "_make", type(value))(map(copied, value))
    return value.clone() if isinstance(value, Tensor) else value
