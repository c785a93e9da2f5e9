"""Lists of poses (x, y, theta) as measures on a grid, and back."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from se2cuda import _inputs
from se2cuda._inputs import (
    as_grid,
    as_grid_shape,
    as_tensor,
    as_walls,
    broadcast,
    check_devices,
    check_values,
    widest,
)
from se2cuda._memory import require_memory
from se2cuda._transforms import is_traced, undifferentiated
from se2cuda.geometry.frame import Frame, as_poses, refuse_poses
from se2cuda.kernels.sampling import draw, poses_of, require_room_to_sample
from se2cuda.solvers.request import total_mass

GRID_COPIES, NUMBERS_A_POSE = 2, 64  # in float64, that are alive at once
TIE = 1e-9  # a pose on the very edge of a wall belongs to the free side


def _as_weights(weights: Any, poses: Tensor) -> Tensor:
    count = poses.shape[-2]
    if weights is None:
        return poses.new_full((count,), 1 / max(count, 1), dtype=widest(poses))
    if isinstance(weights, Tensor):
        check_devices(poses=poses, weights=weights)
    shares = as_tensor(weights, "weights").to(poses.device, widest(poses))
    if shares.shape[-1:] != (count,):
        raise ValueError(
            f"weights must be [..., {count}], one for each pose, not {list(shares.shape)}"
        )
    check_values(shares, "weights")
    return shares


def _between(place: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Return the two cells [..., 2] along an axis of the plane, and the share of each."""
    inside = place.clamp(0, size - 1)
    below = inside.detach().floor().clamp_max(max(size - 2, 0))
    cells = torch.stack([below, (below + 1).clamp_max(size - 1)], -1).long()
    return cells, torch.stack([1 - (inside - below), inside - below], -1)


def _in_own_room(shares: Tensor, is_free: Tensor) -> tuple[Tensor, Tensor]:
    """Return the shares of four corners, without those past a wall, and which poses are in one."""
    nearest = (shares.detach() + TIE * is_free).argmax(-1, keepdim=True)
    # Around the nearest corner: itself, the two beside it, and the one opposite.
    order = nearest ^ torch.arange(4, device=shares.device)
    own, beside, below, opposite = is_free.gather(-1, order).unbind(-1)
    joined = torch.stack([torch.ones_like(own), beside, below, opposite & (beside | below)], -1)
    kept = shares * joined.gather(-1, order)
    return kept / kept.sum(-1, keepdim=True), ~own


def lift_poses(
    poses: Any,
    shape: Sequence[int],
    weights: Any = None,
    *,
    spacing: float = 1.0,
    origin: Sequence[float] = (0.0, 0.0),
    walls: Any = None,
) -> Tensor:
    """Return a list of poses as masses on a grid, [..., N, H, W].

    It is differentiable by the poses and the weights.

    Each is shared trilinearly among the eight cells around it. That keeps its mass, and away from
    walls and the border, its mean.

    Args:
        poses: [..., m, 3] of (x, y, theta). theta is in radians, from +x to +y, and of any size. x
            and y must lie within a cell.
        shape: the grid (N, H, W).
        weights: the mass of each, [..., m], not negative. By default 1 / m. A row of weight 0 is
            padding, whatever it holds.
        spacing: the length of a pixel, as for the kernel.
        origin: the (x, y) of cell (0, 0), or its (x, y, yaw) if the grid is turned.
        walls: true in the cells [H, W] that are blocked. All of a pose's mass then stays in its
            room, and a pose within a wall is an error.
    """
    dtype, poses = as_tensor(poses, "poses").dtype, as_poses(poses, "poses")
    n, height, width = grid = as_grid_shape(shape)
    frame, weights = Frame.of(grid, spacing, origin), _as_weights(weights, poses)
    batch = broadcast(poses=poses.shape[:-2], weights=weights.shape[:-1])
    if not is_traced():
        numbers = GRID_COPIES * n * height * width + NUMBERS_A_POSE * poses.shape[-2]
        require_memory("lift_poses", 8 * math.prod(batch) * numbers, poses.device)
    places = frame.places(poses)
    is_held = frame.holds(places)
    refuse_poses(~is_held & (weights > 0), poses, "poses", frame.outside())

    column, row, turns = places.where(is_held[..., None], 0).unbind(-1)
    (rows, by_row), (columns, by_column) = _between(row, height), _between(column, width)
    positions = (rows[..., :, None] * width + columns[..., None, :]).flatten(-2)
    shares = (by_row[..., :, None] * by_column[..., None, :]).flatten(-2)
    if walls is not None:
        blocked = as_walls(walls, (height, width)).to(poses.device)
        shares, is_in_a_wall = _in_own_room(shares, ~blocked.flatten()[positions])
        refuse_poses(is_in_a_wall & (weights > 0), poses, "poses", "is inside a wall")
        is_held = is_held & ~is_in_a_wall
    below, shares = turns.detach().floor()[..., None], (weights * is_held)[..., None] * shares
    above = turns[..., None] - below
    cells = [(k.remainder(n).long() * (height * width) + positions) for k in (below, below + 1)]
    masses = torch.cat([(1 - above) * shares, above * shares], -1).flatten(-2)
    empty = masses.new_zeros(*batch, n * height * width)
    filled = empty.scatter_add(-1, torch.cat(cells, -1).flatten(-2).expand_as(masses), masses)
    return filled.to(dtype).view(*batch, *grid)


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
    They have the measure's type, or float64 if that could not hold a thousandth of a cell.

    Args:
        measure: not negative, with any total.
        spacing, origin: as for `lift_poses`.
        generator: on the measure's device; by default torch's own.
    """
    measure, count = as_grid(measure, "measure"), _inputs.count(count, "count", 0)
    frame = Frame.of(measure.shape, spacing, origin)
    total_mass(measure, "measure")
    require_room_to_sample("sample_poses", measure, count * measure.shape[:-3].numel())
    return poses_of(draw(measure.flatten(-3), count, generator), frame).to(frame.dtype_for(measure))
