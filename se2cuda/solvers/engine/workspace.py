"""The buffers, the recordings and the one read of a problem's cycles."""

import enum
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from se2cuda._traffic import resident
from se2cuda.backends import recording
from se2cuda.backends.formulas import Formula, Value
from se2cuda.backends.interface import Backend
from se2cuda.backends.operations import Cellwise

T = TypeVar("T")


def fields_at_once(field_shape: Sequence[int], device: torch.device) -> int:
    """Return enough for a call's overhead not to count, and few enough to bound the temporaries."""
    cells = 1 << 19 if device.type == "cpu" else 1 << 25
    return max(cells // math.prod(field_shape), 1)


class Reading(enum.IntEnum):
    """A number for each plan, which a cycle may leave for the host."""

    WEIGHT = 0  # of the plan's error in the residual
    ERROR_OF_V = enum.auto()  # before that side's latest step
    ERROR_OF_U = enum.auto()
    ERROR_OF_D = enum.auto()  # that debiasing has left
    MASS_OF_V = enum.auto()  # that the side asks for
    MASS_OF_U = enum.auto()
    MOMENT_OF_V = enum.auto()  # the sum of its log-scaling, under that marginal
    MOMENT_OF_U = enum.auto()
    SIZE_OF_V = enum.auto()  # the same of its absolute value
    SIZE_OF_U = enum.auto()
    LACKING = enum.auto()  # the sum of the defect
    HELD = enum.auto()  # the plan's mass within some truncation
    FAULTS = enum.auto()  # the cells in which an energy gave NaN or +inf


def _at_once(_: Hashable, work: Callable[..., T], *arguments: Any) -> T:
    return work(*arguments)


class Workspace:
    """Computes on fields [problems, members, slices, H, W] of one type, with no torch.

    If it has a `field_size`, its buffers last and its launches are recorded. A large problem has
    none: memory counts for more there than calls do, so each launch is made at once.
    """

    def __init__(self, backend: Backend, like: Tensor, field_size: int = 0) -> None:
        """Prepare the buffers. like holds a number for each plan, [problems, members, 1, 1, 1]."""
        self.backend, self._like, self.is_lasting = backend, like, field_size > 0
        # As `Recorder.run`: all launches within the outermost one are one call.
        self.recorded = recording.Recorder(like.device, field_size).run if field_size else _at_once
        self._kept: dict[Hashable, Tensor] = {}
        self.readings: Sequence[Tensor] = ()  # by `Reading`, once they are open

    def compute(self, formula: Formula, output: Tensor, *arguments: Value) -> Tensor:
        """Evaluate the formula as `Cellwise` does, and return the output."""
        self.backend.perform(Cellwise(formula, output, arguments))
        return output

    def buffer(self, name: str, shape: Sequence[int]) -> Tensor:
        """Return an uninitialised tensor. The next one of this name and shape may be the same."""
        if not self.is_lasting:
            return self._like.new_empty(shape)
        if (name, shape) not in self._kept:
            self._kept[name, shape] = self._like.new_empty(shape)
        return self._kept[name, shape]

    def dense(self, values: Tensor, grid: Sequence[int]) -> Tensor:
        """Return values that broadcast to the grid as one field. They must outlive this object."""
        if (key := id(values)) not in self._kept:
            self._kept[key] = values.to(self._like.dtype).expand(1, 1, *grid).contiguous()
        return self._kept[key]

    def numbers(self, values: Sequence[float]) -> Tensor:
        """Return one for each problem on the device. They must not be changed."""
        dtype = np.float32 if self._like.dtype == torch.float32 else np.float64
        return resident(np.array(values, dtype).reshape(-1, 1, 1, 1, 1), self._like.device)

    def by_problem(self, values: Sequence[float]) -> Value:
        """Return them as an operand. If they are all alike, that needs no upload."""
        return float(values[0]) if {*values} == {values[0]} else self.numbers(values)

    def open_readings(self, weights: Tensor) -> None:
        """Make room for the readings, which all start as these weights [problems, members]."""
        self._readings = self._like.new_empty(len(Reading), *weights.shape).copy_(weights)
        self.readings = self._readings[..., None, None, None].unbind()

    def unread(self) -> Tensor:
        """Return the readings, [reading, problems, members], where they are."""
        recording.flush()
        return self._readings

    def read(self) -> np.ndarray:
        """Return them on the host, in one transfer, since a GPU idles during each."""
        return self.unread().cpu().numpy().astype(np.float64)
