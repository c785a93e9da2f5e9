"""Evaluates a distance at every offset of a grid."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import as_tensor, check_values
from se2cuda.geometry.distances import DISTANCES
from se2cuda.geometry.exact import interpolated_distance
from se2cuda.geometry.group import rotated
from se2cuda.geometry.metric import Metric
from se2cuda.geometry.table import plane_shape

UserDistance = Callable[[Tensor, Tensor, Tensor], Any]
AtAngle = Callable[[Tensor, Tensor, float], Tensor]  # of (b1, b2, b3), for b3 in [0, pi]


def named_distance(name: str, metric: Metric, kappa: float | None) -> AtAngle:
    if name == "exact":
        return lambda b1, b2, angle: interpolated_distance(b1, b2, angle, metric)
    return lambda b1, b2, angle: DISTANCES[name](
        torch.stack([b1, b2, torch.full_like(b1, angle)], -1), metric, kappa
    )


def user_distance(function: UserDistance) -> AtAngle:
    def evaluate(b1: Tensor, b2: Tensor, angle: float) -> Tensor:
        theta = torch.full_like(b1, angle)
        found = as_tensor(function(*rotated(b1, b2, theta / 2), theta), "the distance")
        if found.requires_grad:
            raise TypeError(
                "a kernel is not differentiable by its distance; detach what it returns"
            )
        if found.shape != b1.shape:
            raise ValueError("the distance must return a tensor of the shape of x, y and theta")
        check_values(found, "what the distance returned")
        return found.cpu().double()

    def checked(b1: Tensor, b2: Tensor, angle: float) -> Tensor:
        # The inverse of a pose has the opposite half-angle coordinates.
        forth, back = evaluate(b1, b2, angle), evaluate(-b1, -b2, -angle)
        if angle == math.pi:  # one pose, reached either way round: the shorter way counts
            forth = forth.minimum(back)
            return forth.minimum(forth.flip(-2, -1))
        for other, rule in (
            (back, "rho(g^-1) = rho(g)"),
            (forth.flip(-2, -1), "rho(-x, -y, theta) = rho(x, y, theta)"),
        ):
            if not torch.allclose(forth, other, 1e-5, 1e-7 * forth.max().item()):
                raise ValueError(f"the distance must be symmetric, with {rule}")
        return forth

    return checked


def distance_planes(
    distance: AtAngle, spacing: float, orientations: int, height: int, width: int
) -> Tensor:
    """Return the distances in float64, in the layout of a table's costs."""
    planes = torch.empty(plane_shape(orientations, height, width), dtype=torch.float64)
    turns, period, rows, columns = planes.shape
    dy, dx = (
        (torch.arange(size, dtype=torch.float64) - size // 2) * spacing for size in (rows, columns)
    )
    sources = torch.arange(period, dtype=torch.float64)[:, None, None]
    for k in range(turns):
        b1, b2 = rotated(dx, dy[:, None], (2 * sources + k) * (-math.pi / orientations))
        planes[k] = distance(b1, b2, math.pi * (2 * k / orientations))
    return planes
