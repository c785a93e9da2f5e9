"""A case is a piece of work with its right answer; a contender is a way to do it."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

CONTENDERS = defaultdict(dict)
IN_TF32 = set()  # the names of those that run with it, and only on a GPU
TF32_TOLERANCE = 2e-3  # it keeps 10 bits of each factor


@dataclass(eq=False)
class Case:
    work: str  # apply, log_apply, distance, barycenter, loss, flow, or one on the plane
    name: str
    kernel: Any
    make_input: Callable[[], torch.Tensor]
    judge: Callable[["Case", torch.Tensor], Callable[[torch.Tensor], float]]  # gives the error
    tolerance: float
    marks: tuple[str, ...] = ()  # for pytest
    threads: int | None = None
    tolerance_of_peers: float | None = None  # if they cannot be told how far to go
    side: int | None = None  # for the plot of time against side

    def __str__(self):
        return f"{self.work}: {self.name}"


class DoesNotApply(Exception):
    """Raised by a contender that cannot take a case at all, with the reason."""


def contender(name, *works, uses_cudnn=False):
    """Registers prepare(case, input), which returns the function to time. That returns the answer.

    input is on the device under test. Whatever prepare does is not timed. One that uses cuDNN is
    timed on a GPU both in float32 and in TF32, which is torch's default there.
    """

    def register(prepare):
        for work in works:
            CONTENDERS[work][name] = prepare
            if uses_cudnn:
                CONTENDERS[work][f"{name}, TF32"] = prepare
                IN_TF32.add(f"{name}, TF32")
        return prepare

    return register


def own_name(backend):
    """Return the name of se2cuda as a contender, with backend "auto" or "triton"."""
    return "se2cuda, Triton" if backend == "triton" else "se2cuda"


def require(condition, reason):
    if not condition:
        raise DoesNotApply(reason)
