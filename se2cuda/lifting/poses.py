"""Lists of poses (x, y, theta) as measures on a grid, and back."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import torch
from torch import Tensor

from se2cuda import _inputs
from se2cuda._inputs import (
    as_grid,
    as_grid_shape,
    as_tensor,
    broadcast,
    check_devices,
    check_values,
    positive,
    widest,
)
from se2cuda._memory import require_memory
from se2cuda._torch_private import assert_in_graph
from se2cuda._transforms import inspect, is_traced, undifferentiated
from se2cuda.solvers.sampling import as_origin, draw, poses_of, require_room_to_sample
from se2cuda.solvers.validation import first_index, total_mass

GRID_COPIES, NUMBERS_A_POSE = 2, 48  # in float64, that are alive at once
BORDER_ROUNDINGS = 4  # by which a pose that is meant for the border may miss it


def _check_inside(poses: Tensor, ranges: list[tuple[float, float]]) -> None:
    def outside(given: Tensor) -> Tensor:
        inside = given[..., 2].isfinite()
        for axis, (low, high) in enumerate(ranges):
            slack = BORDER_ROUNDINGS * torch.finfo(given.dtype).eps * max(abs(low), abs(high))
            inside = inside & (given[..., axis] >= low - slack) & (given[..., axis] <= high + slack)
        return ~inside

    def check(given: Tensor) -> None:
        if (stray := outside(given)).any():
            (left, right), (top, bottom) = ranges
            pose = ", ".join(f"{number:.6g}" for number in given[stray][0].tolist())
            raise ValueError(
                f"poses{first_index(stray)} = ({pose}) is outside the grid, on which x runs from "
                f"{left:.6g} to {right:.6g}, y from {top:.6g} to {bottom:.6g}, and theta is finite"
            )

    if torch.compiler.is_compiling():
        assert_in_graph(~outside(poses).any(), "a pose is outside the grid")
    else:
        inspect(check, poses)


def _as_weights(weights: Any, poses: Tensor) -> Tensor:
    count = poses.shape[-2]
    if weights is None:
        return poses.new_full((count,), 1 / max(count, 1))
    if isinstance(weights, Tensor):
        check_devices(poses=poses, weights=weights)
    shares = as_tensor(weights, "weights").to(poses)
    if shares.shape[-1:] != (count,):
        raise ValueError(
            f"weights must be [..., {count}], one for each pose, not {list(shares.shape)}"
        )
    check_values(shares, "weights")
    return shares


def lift_poses(
    poses: Any,
    shape: Sequence[int],
    weights: Any = None,
    *,
    spacing: float = 1.0,
    origin: Sequence[float] = (0.0, 0.0),
) -> Tensor:
    """Return a list of poses as masses on a grid, [..., N, H, W].

    It is differentiable by the poses and the weights.

    Each is shared trilinearly among the eight cells around it, which keeps its mass and its mean.

    Args:
        poses: [..., m, 3] of (x, y, theta). theta is in radians, from +x to +y, and of any size. x
            and y must lie between the first cell and the last.
        shape: the grid (N, H, W).
        weights: the mass of each, [..., m], not negative. By default 1 / m. Pad a shorter list
            with any pose on the grid, and a weight of 0.
        spacing: the length of a pixel, as for the kernel.
        origin: the (x, y) of cell (0, 0).
    """
    poses, (n, height, width) = as_tensor(poses, "poses"), as_grid_shape(shape)
    if poses.dim() < 2 or poses.shape[-1] != 3:
        raise ValueError(f"poses must be [..., m, 3] of (x, y, theta), not {list(poses.shape)}")
    spacing, (left, top) = positive(spacing, "spacing"), as_origin(origin)
    weights = _as_weights(weights, poses)
    batch = broadcast(poses=poses.shape[:-2], weights=weights.shape[:-1])
    if not is_traced():
        numbers = GRID_COPIES * n * height * width + NUMBERS_A_POSE * poses.shape[-2]
        require_memory("lift_poses", 8 * math.prod(batch) * numbers, poses.device)
    _check_inside(
        poses, [(left, left + (width - 1) * spacing), (top, top + (height - 1) * spacing)]
    )

    x, y, theta = poses.to(widest(poses)).unbind(-1)
    turns = theta * (n / (2 * math.pi))
    slice_below = turns.detach().floor()
    axes = [_between(slice_below.remainder(n), (slice_below + 1).remainder(n), turns - slice_below)]
    for place, size in (((y - top) / spacing, height), ((x - left) / spacing, width)):
        place = place + (place.clamp(0, size - 1) - place).detach()  # only rounding is clamped
        below = place.detach().floor().clamp_max(max(size - 2, 0))
        axes.append(_between(below, (below + 1).clamp_max(size - 1), place - below))
    cells, masses = [], []
    for (k, by_k), (row, by_row), (column, by_column) in product(*axes):
        cells.append((k * height + row) * width + column)
        masses.append(weights * by_k * by_row * by_column)
    mass = torch.cat(masses, -1)
    grid = mass.new_zeros(*batch, n * height * width)
    filled = grid.scatter_add(-1, torch.cat(cells, -1).expand_as(mass), mass)
    return filled.to(poses.dtype).view(*batch, n, height, width)


def _between(below: Tensor, above: Tensor, share: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Return the two cells along an axis, each with its share."""
    return [(below.long(), 1 - share), (above.long(), share)]


@undifferentiated("sample_poses")
def sample_poses(
    measure: Any,
    count: int,
    *,
    spacing: float = 1.0,
    origin: Sequence[float] = (0.0, 0.0),
    generator: torch.Generator | None = None,
) -> Tensor:
    """Return poses [..., count, 3], drawn independently from masses [..., N, H, W].

    It is not differentiable.

    Each is the pose of a cell, with theta in [0, 2 pi), so `lift_poses` of many gives the measure.

    Args:
        measure: not negative, with any total.
        spacing, origin: as for `lift_poses`.
        generator: on the measure's device; by default torch's own.
    """
    measure, count = as_grid(measure, "measure"), _inputs.count(count, "count", 0)
    spacing, corner = positive(spacing, "spacing"), as_origin(origin)
    total_mass(measure, "measure")
    require_room_to_sample("sample_poses", measure, count * measure.shape[:-3].numel())
    return poses_of(draw(measure.flatten(-3), count, generator), measure, spacing, corner)
