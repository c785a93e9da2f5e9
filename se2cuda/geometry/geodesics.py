"""True geodesics between two poses."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import check_values, count
from se2cuda._transforms import undifferentiated
from se2cuda.geometry import steering
from se2cuda.geometry.group import (
    as_coordinates,
    between,
    half_angle_coordinates,
    product,
    rotated,
)
from se2cuda.geometry.metric import as_metric


@dataclass(frozen=True)
class Geodesic:
    """A shortest path between two poses. It is not differentiable.

    Attributes:
        poses: [..., points, 3], from g to h at constant speed.
        length: the true distance, [...].
    """

    poses: Tensor
    length: Tensor


@undifferentiated("geodesic")
def geodesic(
    g: Any, h: Any, metric: Sequence[float] = (1.0, 1.0, 1.0), *, points: int = 65
) -> Geodesic:
    """Return a shortest path between the poses g and h, [..., 3].

    With metric[1] = math.inf it is sub-Riemannian: it never slips sideways, but may reverse.

    Args:
        points: how many poses to give along it, both ends included.

    Returns:
        A `Geodesic`.
    """
    weights, points = as_metric(metric, sub_riemannian=True), count(points, "points", 2)
    move = between(g, h).detach()
    check_values(move, "g or h", signed=True)
    b = half_angle_coordinates(move.cpu().double()).reshape(-1, 3)
    paths = steering.shortest_paths(b, weights)

    def heading(t: Tensor) -> Tensor:
        modes = steering.modes_at(t, steering.MOST_MODES)
        return b[:, 2:] * (t - 0.5) + paths.series @ modes.T

    # The velocity is integrated over each stretch between two points.
    t = torch.linspace(0, 1, points, dtype=torch.float64)
    nodes, shares = steering.quadrature(4 * steering.MOST_MODES // points)
    theta = heading((t[:-1, None] + nodes / (points - 1)).flatten())
    u, v = rotated(paths.momentum[:, :1], paths.momentum[:, 1:], -theta)
    forwards, sideways = steering.ease(weights)
    velocity = torch.stack(rotated(forwards * u, sideways * v, theta + b[:, 2:] / 2), 1)
    strides = velocity.unflatten(2, (points - 1, -1)) @ shares / (points - 1)
    places = torch.nn.functional.pad(strides.cumsum(2), (1, 0))
    own = torch.cat([places, (heading(t) + b[:, 2:] / 2)[:, None]], 1).mT
    start = as_coordinates(g, "g").detach().cpu().double()[..., None, :]
    poses = product(start, own.reshape(*move.shape[:-1], points, 3))
    return Geodesic(poses.to(move), paths.length.view(move.shape[:-1]).to(move))
