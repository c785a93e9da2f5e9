"""The true distance at very many positions of one angle, interpolated from a few geodesics.

It depends only on |b1|, |b2| and |b3|, and its creases lie where b1 or b2 is zero. In between it is
smooth, and is read from a polar grid by cubics.
"""

import functools
import math

import torch
from torch import Tensor

from se2cuda.geometry.metric import Metric
from se2cuda.geometry.steering import shortest_paths

RADII_AN_OCTAVE, DIRECTIONS = 5, 25


@functools.lru_cache(maxsize=64)
def _stretches(metric: Metric, angle: float, first: int, last: int) -> Tensor:
    """Return the squared distance over its value for the isotropic metric of the cheaper weight."""
    radius = 2 ** (torch.arange(first, last + 1, dtype=torch.float64)[:, None] / RADII_AN_OCTAVE)
    # Denser near both axes, where the distance bends most.
    bearing = (
        math.pi / 2 * torch.linspace(0, math.pi / 2, DIRECTIONS, dtype=torch.float64).sin() ** 2
    )
    x, y = radius * bearing.cos(), radius * bearing.sin()
    b = torch.stack([x, y, torch.full_like(x, angle)], -1)
    lengths = shortest_paths(b.view(-1, 3), metric).length.view(x.shape)
    return lengths**2 / ((min(metric[:2]) * radius) ** 2 + (metric[2] * angle) ** 2)


def _cubic(place: Tensor, size: int) -> tuple[Tensor, list[Tensor]]:
    """Return the first of four nodes, and Lagrange's weights for them."""
    first = (place.floor() - 1).clamp(0, size - 4)
    a, b, c, d = (place - first - k for k in range(4))
    return first.long(), [b * c * d / -6, a * c * d / 2, a * b * d / -2, a * b * c / 6]


def interpolated_distance(b1: Tensor, b2: Tensor, angle: float, metric: Metric) -> Tensor:
    radius = torch.hypot(b1, b2)
    level = RADII_AN_OCTAVE * radius.where(radius > 0, radius.max()).log2()
    first, last = math.floor(level.min()) - 1, math.ceil(level.max()) + 2
    nodes = _stretches(metric, abs(angle), first, last).flatten()
    bearing = (torch.atan2(b2.abs(), b1.abs()) / (math.pi / 2)).clamp_max(1).sqrt().asin()
    row, downwards = _cubic(level - first, last - first + 1)
    column, across = _cubic(bearing * ((DIRECTIONS - 1) / (math.pi / 2)), DIRECTIONS)
    corner, stretch = row * DIRECTIONS + column, torch.zeros_like(radius)
    for i, share in enumerate(downwards):
        stretch += share * sum(
            w * nodes[i * DIRECTIONS + j :].take(corner) for j, w in enumerate(across)
        )
    isotropic = (min(metric[:2]) * radius) ** 2 + (metric[2] * angle) ** 2
    return (isotropic * stretch.clamp_min(1).where(radius > 0, 1)).sqrt()
