"""Carries fields [..., H, W] between a grid and the one with twice its spacing.

The two grids are concentric, so both transfers commute with mirrors and quarter turns. Along an
even axis a coarse cell lies between two fine ones, and along an odd axis on every other one.
"""

import torch
from torch import Tensor


def coarse_size(size: int) -> int:
    return (size + 1) // 2


def new_coarse(like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Zeros on the coarser grid."""
    return like.new_zeros(*like.shape[:-2], *map(coarse_size, like.shape[-2:]), dtype=dtype)


def restrict(masses: Tensor) -> Tensor:
    """Shares each mass between the coarse cells around it, by distance. The total is kept."""
    return _restrict_axis(_restrict_axis(masses, -2), -1)


def prolong(values: Tensor, height: int, width: int, *, extrapolate: bool = True) -> Tensor:
    """Interpolates linearly. Finite wherever the cells that `restrict` would feed are.

    A potential is too steep to be held constant towards the border. But only if it is held so is
    this the transpose of `restrict`.
    """
    return _prolong_axis(_prolong_axis(values, -1, width, extrapolate), -2, height, extrapolate)


def _along(field: Tensor, axis: int, start: int, stop: int | None = None, step: int = 1) -> Tensor:
    cells = slice(start, stop, step)
    return field[..., cells] if axis == -1 else field[..., cells, :]


def _restrict_axis(masses: Tensor, axis: int) -> Tensor:
    even, odd = _along(masses, axis, 0, None, 2), _along(masses, axis, 1, None, 2)
    if masses.shape[axis] % 2:
        coarse = even.clone(memory_format=torch.contiguous_format)
        _along(coarse, axis, 0, -1).add_(odd, alpha=0.5)
        _along(coarse, axis, 1).add_(odd, alpha=0.5)
        return coarse
    coarse = even + odd
    crossing = _along(odd, axis, 0, -1) - _along(even, axis, 1)  # over each inner border
    _along(coarse, axis, 0, -1).sub_(crossing, alpha=0.25)
    _along(coarse, axis, 1).add_(crossing, alpha=0.25)
    return coarse


def _prolong_axis(values: Tensor, axis: int, size: int, extrapolate: bool) -> Tensor:
    if values.shape[axis] == 1:
        return torch.cat([values] * size, axis)
    shape = list(values.shape)
    shape[axis] = size
    fine = values.new_empty(shape)
    even, odd = _along(fine, axis, 0, None, 2), _along(fine, axis, 1, None, 2)
    if size % 2:
        even.copy_(values)
        torch.add(_along(values, axis, 0, -1), _along(values, axis, 1), out=odd).mul_(0.5)
        return fine
    slopes = values.diff(dim=axis).nan_to_num_(0, 0, 0)
    first, last = (extrapolate * _along(slopes, axis, *end) for end in ((0, 1), (-1, None)))
    slopes = torch.cat([first, slopes, last], axis)
    torch.add(values, _along(slopes, axis, 0, -1), alpha=-0.25, out=even)
    torch.add(values, _along(slopes, axis, 1), alpha=0.25, out=odd)
    return fine
