"""The part of a map that holds two measures. A transport between them needs no other cell."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from se2cuda._inputs import capturing
from se2cuda._memory import fits
from se2cuda._traffic import upload
from se2cuda.kernels.protocol import Traits

SMALLEST_MAP = 48 * 48  # a smaller one is solved sooner than its box is found
LARGEST_SHARE = 0.5  # of the map's area; a larger box saves less than going back to the map costs


class Box(NamedTuple):
    """A window of one size for a whole batch, which each problem has in its own place."""

    rows: Tensor  # [..., height]
    columns: Tensor  # [..., width]
    map_size: tuple[int, int]

    @classmethod
    def around(cls, a: Tensor, b: Tensor, traits: Traits) -> "Box | None":
        """Return the box of the measures' supports, or None if the whole map will do as well."""
        height, width = a.shape[-2:]
        if not traits.translates or height * width < SMALLEST_MAP or capturing(a):
            return None
        if not fits(2 * (a.nbytes + b.nbytes) // a.shape[-3], a.device):  # the solve will say so
            return None
        if not (a.numel() and b.numel()):
            return None
        supports = torch.broadcast_tensors(
            *(x.amax(-3).logical_or(x.amin(-3)) for x in (a.detach(), b.detach()))
        )
        both = torch.stack(supports)
        lines = torch.cat([both.any(-1), both.any(-2)], -1).cpu().numpy()  # the one read
        if not lines.any(-1).all():  # the gradient at a blank measure needs the whole map
            return None
        rows, columns = (
            _window(held, traits.tabulated) for held in np.split(lines.any(0), [height], -1)
        )
        if rows.shape[-1] * columns.shape[-1] > LARGEST_SHARE * height * width:
            return None
        return cls(upload(rows, a.device), upload(columns, a.device), (height, width))

    def _cells(self, slices: int) -> Tensor:
        """Return the index of the box in each flattened slice, [..., slices, cells]."""
        flat = (self.rows[..., None] * self.map_size[1] + self.columns[..., None, :]).flatten(-2)
        return flat.unsqueeze(-2).expand(*flat.shape[:-1], slices, -1)

    def crop(self, field: Tensor) -> Tensor:
        """Return a copy of the box of a field, for each problem."""
        cells = self._cells(field.shape[-3])
        spread = field.expand(*cells.shape[:-1], *self.map_size).flatten(-2)
        return spread.gather(-1, cells).unflatten(-1, (self.rows.shape[-1], -1))

    def paste(self, inside: Tensor, outside: Tensor | float) -> Tensor:
        """Return a field on the map. A tensor for the outside is overwritten."""
        if not isinstance(outside, Tensor):
            outside = inside.new_full((*inside.shape[:-2], *self.map_size), outside)
        outside.flatten(-2).scatter_(-1, self._cells(inside.shape[-3]), inside.flatten(-2))
        return outside


def _window(held: np.ndarray, few_sizes: bool) -> np.ndarray:
    """Return the places [..., size] of the shortest window that holds each line's true cells."""
    length = held.shape[-1]
    first, from_end = held.argmax(-1), held[..., ::-1].argmax(-1)
    size = int((length - from_end - first).max())
    if few_sizes:  # each new one would cost a table
        size = min(1 << (size - 1).bit_length(), length)
    return np.add.outer(np.minimum(first, length - size), np.arange(size))
