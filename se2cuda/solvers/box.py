"""The part of a map that holds two measures. A transport between them needs no other cell."""

from typing import NamedTuple

import torch
from torch import Tensor

from se2cuda._inputs import capturing
from se2cuda._memory import fits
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
        supports = [(x.detach().amax(-3) != 0) | (x.detach().amin(-3) != 0) for x in (a, b)]
        # The slopes at a blank measure depend on the whole map.
        if not all(s.numel() and s.flatten(-2).any(-1).all() for s in supports):
            return None
        held = supports[0] | supports[1]
        rows, columns = (_window(held.any(axis), traits.tabulated) for axis in (-1, -2))
        is_small = rows.shape[-1] * columns.shape[-1] <= LARGEST_SHARE * height * width
        return cls(rows, columns, (height, width)) if is_small else None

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


def _window(held: Tensor, few_sizes: bool) -> Tensor:
    """Return the places [..., size] of the shortest window that holds each line's true cells."""
    length = held.shape[-1]
    first, from_end = (line.byte().argmax(-1) for line in (held, held.flip(-1)))
    size = int((length - from_end - first).max())
    if few_sizes:  # each new one would cost a table
        size = min(1 << (size - 1).bit_length(), length)
    return first.clamp_max(length - size)[..., None] + torch.arange(size, device=held.device)
