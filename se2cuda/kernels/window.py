"""The part of a map that paths can reach. A map that a robot has drawn is mostly margin."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from se2cuda._memory import require_memory

LARGEST_SHARE = 0.75  # of the map's area; a larger window saves less than its copies cost


class Window(NamedTuple):
    """A rectangle of a map. Unless it is the whole map, it has a line that no path reaches."""

    top: int
    left: int
    height: int
    width: int
    map_height: int
    map_width: int

    @classmethod
    def whole(cls, height: int, width: int) -> "Window":
        return cls(0, 0, height, width, height, width)

    @classmethod
    def around(cls, cells: np.ndarray, least: int) -> "Window":
        """Return one around the true cells, whose sides are this long if the map's are."""

        def span(held: np.ndarray) -> tuple[int, int]:
            first = max(int(held.argmax()) - 1, 0)
            last = len(held) - max(int(held[::-1].argmax()) - 1, 0)
            size = min(max(last - first, least), len(held))
            return min(first, len(held) - size), size

        (top, height), (left, width) = span(cells.max(1)), span(cells.max(0))
        if height * width > LARGEST_SHARE * cells.size:
            return cls.whole(*cells.shape)
        return cls(top, left, height, width, *cells.shape)

    @property
    def is_whole(self) -> bool:
        return (self.height, self.width) == (self.map_height, self.map_width)

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.top + self.height), slice(self.left, self.left + self.width)

    def crop(self, field: Tensor) -> Tensor:
        return field if self.is_whole else field[(..., *self.slices)].contiguous()

    def paste(self, inside: Tensor, outside: float | None = None) -> Tensor:
        """Return a field on the whole map, by default with what it has where no path reaches."""
        if self.is_whole:
            return inside
        shape = *inside.shape[:-2], self.map_height, self.map_width
        size = math.prod(shape) * inside.element_size()
        require_memory("a result on the whole map", size, inside.device)
        field, corner = inside.new_empty(shape), 0 if self.top or self.left else -1
        field[...] = inside[..., corner, corner, None, None] if outside is None else outside
        field[(..., *self.slices)] = inside
        return field

    def paste_flat(self, inside: Tensor) -> Tensor:
        """Return fields that are laid flat along their last axis, with 0 on the rest of the map."""
        if self.is_whole:
            return inside
        return self.paste(inside.unflatten(-1, (-1, self.height, self.width)), 0).flatten(-3)

    def cells_inside(self, cells: Tensor) -> Tensor:
        """Return the numbers within it of cells that are counted through a field on the map."""
        lines, columns = cells // self.map_width, cells % self.map_width - self.left
        k, rows = lines // self.map_height, lines % self.map_height - self.top
        return (k * self.height + rows) * self.width + columns

    def cells_on_the_map(self, cells: Tensor) -> Tensor:
        lines, columns = cells // self.width, cells % self.width + self.left
        k, rows = lines // self.height, lines % self.height + self.top
        return (k * self.map_height + rows) * self.map_width + columns
