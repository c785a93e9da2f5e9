"""Layers that change the height and the width of a field."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from se2cuda._inputs import count, positive
from se2cuda.compat.lietorch._common import as_input, returned


def reflection_pad_m2(x: Tensor, padding: int | Sequence[int]) -> Tensor:
    """Mirror the last two axes in their edges, by one width or by (before, after)."""
    widths = padding if isinstance(padding, Sequence) else (padding, padding)
    before, after = (count(width, "padding", 0) for width in widths)
    if x.dim() < 2 or max(before, after) > min(x.shape[-2:]):
        raise ValueError(f"a padding of {padding} is more than an input {list(x.shape)} can mirror")
    for axis in (-1, -2):
        first, last = x.narrow(axis, 0, before), x.narrow(axis, x.shape[axis] - after, after)
        x = torch.cat([first.flip(axis), x, last.flip(axis)], axis)
    return x


class ReflectionPadM2(torch.nn.Module):
    """`reflection_pad_m2` as a layer."""

    def __init__(self, padding: int | Sequence[int]) -> None:
        super().__init__()
        self.padding = padding

    def forward(self, x: Tensor) -> Tensor:
        return reflection_pad_m2(x, self.padding)

    def extra_repr(self) -> str:
        return str(self.padding)


class SpatialResampleM2(torch.nn.Module):
    """Interpolates to a size (H, W), or by a factor. mode is one of torch's for volumes."""

    def __init__(
        self,
        size: Sequence[int] | None = None,
        scale_factor: float | None = None,
        mode: str = "nearest",
    ) -> None:
        super().__init__()
        if (size is None) == (scale_factor is None):
            raise ValueError("give exactly one of size and scale_factor")
        self.size, self.scale_factor, self.mode = size, scale_factor, mode

    def forward(self, input: Tensor) -> Tensor:
        field, size = as_input(input), self.size
        if size is None:
            factor = positive(self.scale_factor, "scale_factor")
            size = [math.floor(side * factor) for side in field.shape[3:]]
        grid = field.shape[2], size[0], size[1]
        return returned(torch.nn.functional.interpolate(field, grid, mode=self.mode), input)
