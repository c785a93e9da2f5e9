"""A case is a piece of work with its right answer; a contender is a way to do it."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

CONTENDERS = defaultdict(dict)


@dataclass
class Case:
    work: str  # apply, log_apply, distance, barycenter, flow, or one on the plane
    name: str
    kernel: Any
    make_input: Callable[[], torch.Tensor]
    judge: Callable[["Case", torch.Tensor], Callable[[torch.Tensor], float]]  # gives the error
    tolerance: float
    quick: bool = False
    threads: int | None = None
    tolerance_of_peers: float | None = None  # if they cannot be told how far to go
    side: int | None = None  # for the plot of time against side

    def __str__(self):
        return f"{self.work}: {self.name}"


class DoesNotApply(Exception):
    """Raised by a contender that cannot take a case at all, with the reason."""


def contender(name, *works):
    """Registers prepare(case, input), which returns the function to time. That returns the answer.

    input is on the device under test. Whatever prepare does is not timed.
    """

    def register(prepare):
        for work in works:
            CONTENDERS[work][name] = prepare
        return prepare

    return register


def require(condition, reason):
    if not condition:
        raise DoesNotApply(reason)
