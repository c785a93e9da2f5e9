"""Vector fields as measures on SE(2): length is mass, and direction is orientation."""

import math
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import as_grid, check_values, count
from se2cuda.kernels.grid import unfolded
from se2cuda.lifting.scores import b_spline, require_room_to_lift


def _distinct(orientations: int, axial: bool) -> int:
    """Return how many of the orientations are different directions."""
    if axial and orientations % 2:
        raise ValueError(f"axial needs an even number of orientations, not {orientations}")
    return orientations // 2 if axial else orientations


def _reach(degree: int, orientations: int) -> int:
    """Return how many channels on either side of the nearest one a vector touches."""
    if count(degree, "degree", 0) > 3:
        raise ValueError(f"degree must be 0, 1, 2 or 3, not {degree}")
    reach = (degree + 1) // 2
    if orientations <= 2 * reach:
        raise ValueError(f"degree {degree} needs {2 * reach + 1} directions, not {orientations}")
    return reach


def lift_vectors(
    vectors: Any, orientations: int = 16, *, degree: int = 0, axial: bool = False
) -> Tensor:
    """Return a field of vectors as masses [..., N, H, W], which sum to each vector's length.

    Args:
        vectors: a field [..., 2, H, W] of (x, y).
        orientations: N.
        degree: 0 puts all of a length in the nearest orientation. 1 to 3 share it among the
            neighbours by that B-spline, which keeps the exact direction.
        axial: take v and -v for one direction, as for fibres or ridges, and give each half of the
            length. N must be even. The second half of the slices then repeats the first.
    """
    vectors, n = as_grid(vectors, "vectors", ("2", "H", "W")), count(orientations, "orientations")
    if vectors.shape[-3] != 2:
        raise ValueError(f"vectors must be [..., 2, H, W], not {list(vectors.shape)}")
    slices = _distinct(n, axial)
    _reach(degree, slices)
    require_room_to_lift("lift_vectors", vectors, n)
    check_values(vectors, "vectors", signed=True)
    # A zero vector has no direction, and must not put NaN into a gradient.
    present = (vectors != 0).any(-3, keepdim=True)
    x, y = vectors.where(present, 1).split(1, -3)
    if axial:  # so that both signs give the same bits
        sign = torch.where((y < 0) | ((y == 0) & (x < 0)), -1, 1)
        x, y = sign * x, sign * y
    place = torch.atan2(y, x) * (n / (2 * math.pi))
    channels = torch.arange(slices, dtype=place.dtype, device=place.device)[:, None, None]
    if degree == 0:
        shares = ((place + 0.5).floor() % slices == channels).to(place)
    else:
        shares = b_spline((place - channels + slices / 2) % slices - slices / 2, degree)
    return unfolded(shares * torch.hypot(x, y) * present * (slices / n), n)


def project_vectors(measure: Any, *, degree: int = 0, axial: bool = False) -> Tensor:
    """Return a measure [..., N, H, W] as vectors [..., 2, H, W].

    It undoes `lift_vectors` of the same degree.

    A vector is as long as the mass at its place. At degree 0 it points along the heaviest
    orientation, and otherwise along the mean of the orientations near that one. With `axial`,
    opposite orientations are added first, and the sign of a vector means nothing.
    """
    measure = as_grid(measure, "measure")
    check_values(measure, "measure")
    n = measure.shape[-3]
    if (slices := _distinct(n, axial)) < n:
        measure = measure.unflatten(-3, (2, slices)).sum(-4)
    reach, peak = _reach(degree, slices), measure.argmax(-3, keepdim=True)
    steps = torch.arange(-reach, reach + 1, device=measure.device)[:, None, None]
    near = measure.gather(-3, (peak + steps) % slices)
    total = near.sum(-3, keepdim=True)
    offset = (near * steps).sum(-3, keepdim=True) / total.where(total > 0, 1)
    angle = (peak + offset) * (2 * math.pi / n)
    return torch.cat([angle.cos(), angle.sin()], -3) * measure.sum(-3, keepdim=True)
