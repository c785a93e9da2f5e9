"""Takes some problems out of a batch, and puts them back."""

import contextlib
import copy
from collections.abc import Iterator
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from se2cuda._traffic import resident

T = TypeVar("T", bound="PerProblem")


class PerProblem:
    """Each tensor, array or PerProblem among its attributes has the problems on its first axis."""

    @contextlib.contextmanager
    def part(self: T, rows: list[int]) -> Iterator[T]:
        """These problems, whose changes are then taken over."""
        part = self.select(rows)
        yield part
        if part is not self:
            self._assign(rows, part)

    def select(self: T, rows: list[int]) -> T:
        """Rows are in order. All of them give this object itself, and any fewer a copy."""
        if len(rows) == self._problems():
            return self
        part = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, PerProblem):
                setattr(part, name, value.select(rows))
            elif isinstance(value, Tensor):
                setattr(part, name, value.index_select(0, _index(rows, value)))
            elif isinstance(value, np.ndarray):
                setattr(part, name, value[rows])
        return part

    def _assign(self: T, rows: list[int], part: T) -> None:
        """Writes to no tensor, since some are the caller's. Takes on the type of the part."""
        for name, value in vars(part).items():
            mine = getattr(self, name)
            if isinstance(value, PerProblem):
                mine._assign(rows, value)
            elif isinstance(value, Tensor):
                dtype = torch.promote_types(mine.dtype, value.dtype)
                merged = mine.to(dtype).index_copy(0, _index(rows, value), value.to(dtype))
                setattr(self, name, merged)
            elif isinstance(value, np.ndarray):
                setattr(self, name, mine.copy())
                getattr(self, name)[rows] = value

    def _problems(self) -> int:
        return next(
            value._problems() if isinstance(value, PerProblem) else len(value)
            for value in vars(self).values()
            if isinstance(value, PerProblem | Tensor | np.ndarray)
        )


def _index(rows: list[int], like: Tensor) -> Tensor:
    return resident(np.array(rows), like.device)
