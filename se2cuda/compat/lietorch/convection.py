"""Convection, which moves each channel along the group by a learned step."""

import torch
from torch import Tensor

from se2cuda import ops
from se2cuda._inputs import count
from se2cuda.compat.lietorch._common import angle_step, operands, returned

# Interpolation reaches one cell before the grid, and a further cell of zeros ends each side.
BEFORE, AFTER = 2, 1


def _taps(fraction: Tensor) -> Tensor:
    """Return the weights [..., 3] of the previous cell, this one and the next."""
    return torch.stack([torch.zeros_like(fraction), 1 - fraction, fraction], -1)


def convection_m2(input: Tensor, g0: Tensor) -> Tensor:
    """Move each channel by its row (theta, y, x) of g0 [C, 3], in the frame of each orientation.

    Values are interpolated trilinearly, with zeros outside the image.
    """
    field, g0 = operands(input, g0, "g0", ("C", "3"))
    batch, channels, orientations, height, width = field.shape
    theta0, y0, x0 = g0[..., None].unbind(1)
    # The fractions of a cell make a convolution of eight taps, and the whole cells a gather.
    slices, step = torch.arange(orientations, device=field.device), angle_step(orientations)
    turn = -theta0 / step
    part_turn = turn - turn.floor()
    cos, sin = ((slices + part_turn) * step).cos(), ((slices + part_turn) * step).sin()
    aspect = max(int(height) - 1, 1) / max(int(width) - 1, 1)
    dy, dx = aspect * x0 * sin + y0 * cos, y0 * sin / aspect - x0 * cos
    bank = (
        _taps(part_turn)[..., None, None]
        * _taps(dy - dy.floor())[:, :, None, :, None]
        * _taps(dx - dx.floor())[:, :, None, None]
    )
    padded = torch.nn.functional.pad(field, (BEFORE, AFTER, BEFORE, AFTER))
    between = ops.group_conv_adjoint(padded, bank, "auto")

    sources = (slices + turn.detach().floor().long()) % orientations

    def whole(shift: Tensor, size: int) -> Tensor:
        cells = shift.detach().floor().gather(1, sources).clamp(-size - BEFORE, size).long()
        places = cells[..., None] + torch.arange(size, device=field.device)
        return places.clamp(-BEFORE, size - 1 + AFTER) + BEFORE

    rows = sources[..., None] * padded.shape[3] + whole(dy, height)
    places = rows[..., None] * padded.shape[4] + whole(dx, width)[:, :, None]
    moved = between.flatten(2).gather(2, places.view(1, channels, -1).expand(batch, -1, -1))
    return returned(moved.view(field.shape), input)


class ConvectionM2(torch.nn.Module):
    """`convection_m2` with a learned `g0`, which starts at zero."""

    def __init__(self, channels: int, parameter_dtype: torch.dtype = torch.float32) -> None:
        super().__init__()
        self.channels, self.parameter_dtype = count(channels, "channels"), parameter_dtype
        self.g0 = torch.nn.Parameter(torch.zeros(channels, 3, dtype=parameter_dtype))

    def reset_parameters(self) -> None:
        torch.nn.init.zeros_(self.g0)

    def forward(self, input: Tensor) -> Tensor:
        return convection_m2(input, self.g0)

    def extra_repr(self) -> str:
        return str(self.channels)
