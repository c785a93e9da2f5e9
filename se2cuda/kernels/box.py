"""The part of a map that holds two measures. A transport between them needs no other cell."""

import math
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

    places: tuple[Tensor, ...]  # [..., size] along the rows and columns, or a volume's three axes
    map_size: tuple[int, ...]

    @classmethod
    def around(cls, a: Tensor, b: Tensor, traits: Traits) -> "Box | None":
        """Return the box of the measures' supports, or None if the whole map will do as well."""
        size = a.shape[-3 if traits.has_depth else -2 :]
        if not traits.translates or size.numel() < SMALLEST_MAP or capturing(a):
            return None
        share = size.numel() / a.shape[-3:].numel()
        if not fits(int(2 * share * (a.nbytes + b.nbytes)), a.device):  # the solve will say so
            return None
        if not (a.numel() and b.numel()):
            return None
        supports = (
            x != 0 if traits.has_depth else x.amax(-3).logical_or(x.amin(-3))
            for x in (a.detach(), b.detach())
        )
        both = torch.stack(torch.broadcast_tensors(*supports)).view(torch.uint8)
        axes = range(-len(size), 0)
        each = [both.amax([k for k in axes if k != axis]) for axis in axes]
        lines = torch.cat(each, -1).cpu().numpy()  # the one read
        if not lines.any(-1).all():  # the gradient at a blank measure needs the whole map
            return None
        held = np.split(lines.any(0), np.cumsum(size[:-1]), -1)
        fewest = 1 + traits.has_depth  # one slice would pass for a plane, whose cells have no depth
        windows = [_window(line, fewest, traits.tabulated) for line in held]
        if math.prod(window.shape[-1] for window in windows) > LARGEST_SHARE * size.numel():
            return None
        return cls(tuple(upload(window, a.device) for window in windows), tuple(size))

    def _cells(self, field: Tensor) -> Tensor:
        """Return the index of the box in a field whose axes of the map are flattened."""
        flat = self.places[0]
        for places, size in zip(self.places[1:], self.map_size[1:], strict=True):
            flat = (flat[..., None] * size + places[..., None, :]).flatten(-2)
        if len(self.places) == 3:
            return flat
        return flat.unsqueeze(-2).expand(*flat.shape[:-1], field.shape[-3], -1)

    def crop(self, field: Tensor) -> Tensor:
        """Return a copy of the box of a field, for each problem."""
        cells = self._cells(field)
        spread = field.expand(*cells.shape[:-1], *self.map_size).flatten(-len(self.places))
        return spread.gather(-1, cells).unflatten(-1, [x.shape[-1] for x in self.places])

    def paste(self, inside: Tensor, outside: Tensor | float) -> Tensor:
        """Return a field on the map. A tensor for the outside is overwritten."""
        first = -len(self.places)
        if not isinstance(outside, Tensor):
            outside = inside.new_full((*inside.shape[:first], *self.map_size), outside)
        outside.flatten(first).scatter_(-1, self._cells(inside), inside.flatten(first))
        return outside


def _window(held: np.ndarray, fewest: int, few_sizes: bool) -> np.ndarray:
    """Return the places [..., size] of the shortest window that holds each line's true cells."""
    length = held.shape[-1]
    first, from_end = held.argmax(-1), held[..., ::-1].argmax(-1)
    size = int((length - from_end - first).max(initial=min(fewest, length)))
    if few_sizes:  # each new one would cost a table
        size = min(1 << (size - 1).bit_length(), length)
    return np.add.outer(np.minimum(first, length - size), np.arange(size))
