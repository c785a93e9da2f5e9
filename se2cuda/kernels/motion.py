"""The prediction step of a filter over poses."""

import math
from itertools import product
from typing import Any

import torch
from torch import Tensor

from se2cuda import backends, ops
from se2cuda._inputs import as_grid, as_tensor, check_values, positive
from se2cuda._memory import require_memory
from se2cuda._transforms import undifferentiated
from se2cuda.geometry.group import rotated
from se2cuda.kernels.banks import SNAP


def _shares(weights: Any, count: int) -> Tensor:
    if weights is None:
        return torch.full((count,), 1 / count, dtype=torch.float64, device="cpu")
    shares = as_tensor(weights, "weights").cpu().double()
    if shares.shape != (count,):
        raise ValueError(f"weights must be [{count}], one for each move, not {list(shares.shape)}")
    check_values(shares, "weights")
    if not 0 < shares.sum() < math.inf:
        raise ValueError("weights must not all be zero, and their sum must be finite")
    return shares / shares.sum()


@undifferentiated("the moves of motion_update")
def _bank(moves: Any, weights: Any, spacing: float, n: int, height: int, width: int) -> Tensor:
    """Return where each orientation's mass goes, as float64 [1, N, turns, rows, columns]."""
    moves = as_tensor(moves, "moves").cpu().double()
    if moves.dim() != 2 or moves.shape[1] != 3 or not len(moves):
        raise ValueError(f"moves must be [m, 3] of (x, y, theta), not {list(moves.shape)}")
    check_values(moves, "moves", signed=True)
    shares = _shares(weights, len(moves))
    (x, y, theta), shares = moves[shares > 0].T, shares[shares > 0]
    sources = torch.arange(n)[:, None]
    dx, dy = rotated(x / spacing, y / spacing, sources.double() * (2 * math.pi / n))
    turn = (theta * (n / (2 * math.pi)) + n / 2).remainder(n) - n / 2
    # A move by the whole grid ends at its border from any cell, as a longer one does.
    places = turn.expand_as(dx), dy.clamp(1 - height, height - 1), dx.clamp(1 - width, width - 1)
    axes, sizes = [], []
    for place in places:
        place = place.where((place - place.round()).abs() > SNAP / 1000, place.round())
        radius, below = math.ceil(place.abs().max()), place.floor()
        cells = (below + radius).long(), (place.ceil() + radius).long()
        axes.append(list(zip(cells, (1 - (place - below), place - below), strict=True)))
        sizes.append(2 * radius + 1)
    require_memory("motion_update", 16 * n * math.prod(sizes), torch.device("cpu"))
    bank = torch.zeros(n, math.prod(sizes), dtype=torch.float64)
    for (k, by_k), (row, by_row), (column, by_column) in product(*axes):
        bank.scatter_add_(
            1, (k * sizes[1] + row) * sizes[2] + column, shares * by_k * by_row * by_column
        )
    return bank.view(1, n, *sizes)


def _held_inside(field: Tensor, axis: int, margin: int) -> Tensor:
    """Return the field without its margins, whose mass joins the cells next to them."""
    size = field.shape[axis] - 2 * margin
    if size == 1:
        return field.sum(axis, keepdim=True)
    first, inner, last = field.split([margin + 1, size - 2, margin + 1], axis)
    return torch.cat([first.sum(axis, keepdim=True), inner, last.sum(axis, keepdim=True)], axis)


def motion_update(
    belief: Any, moves: Any, weights: Any = None, *, spacing: float = 1.0, backend: str = "auto"
) -> Tensor:
    """Return the belief after each pose has made one of these moves. Differentiable by the belief.

    Each moved pose is shared among the eight cells around it, as by `lift_poses`. One that would
    leave the grid is held at its border, so no mass is lost or made.

    Args:
        belief: masses [..., N, H, W].
        moves: [m, 3] of (forwards, to the side, turn), each in the frame of the pose that makes it.
            They may be samples of a motion model.
        weights: the chance of each move, [m]. They are scaled to sum to 1, and equal by default.
        spacing, backend: as for `GibbsKernel`.
    """
    backends.check_name(backend)
    belief = as_grid(belief, "belief")
    for name, given in (("moves", moves), ("weights", weights)):
        if isinstance(given, Tensor) and given.requires_grad and torch.is_grad_enabled():
            raise TypeError(f"motion_update is not differentiable by its {name}; detach them")
    bank = _bank(moves, weights, positive(spacing, "spacing"), *belief.shape[-3:]).to(belief)
    rows, columns = (size // 2 for size in bank.shape[-2:])
    padded = torch.nn.functional.pad(belief, (columns, columns, rows, rows))
    return _held_inside(_held_inside(ops.group_conv(padded, bank, backend), -2, rows), -1, columns)
