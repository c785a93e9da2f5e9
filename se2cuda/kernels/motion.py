"""The prediction step of a filter over poses."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from se2cuda import backends, ops
from se2cuda._inputs import as_grid, as_tensor, check_values, positive
from se2cuda._memory import require_memory
from se2cuda._transforms import undifferentiated

SNAP = 1e-12  # cells; so that a quarter turn of a whole step ends on one cell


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


@undifferentiated("the moves of a belief")
def _sampled(moves: Any, weights: Any) -> tuple[np.ndarray, np.ndarray]:
    moves = as_tensor(moves, "moves").cpu().double()
    if moves.dim() != 2 or moves.shape[1] != 3 or not len(moves):
        raise ValueError(f"moves must be [m, 3] of (x, y, theta), not {list(moves.shape)}")
    shares = _shares(weights, len(moves))
    check_values(moves[shares > 0], "moves", signed=True)
    return moves[shares > 0].numpy(), shares[shares > 0].numpy()


def as_moves(name: str, moves: Any, weights: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return those moves [m, 3] that have a weight, and the chance of each."""
    for what, given in (("moves", moves), ("weights", weights)):
        if isinstance(given, Tensor) and given.requires_grad and torch.is_grad_enabled():
            raise TypeError(f"{name} is not differentiable by its {what}; detach them")
    return _sampled(moves, weights)


@undifferentiated("the moves of motion_update")
def _bank(
    moves: np.ndarray, shares: np.ndarray, spacing: float, n: int, height: int, width: int
) -> Tensor:
    """Return where each orientation's mass goes, as float64 [1, N, turns, rows, columns]."""
    x, y, theta = moves.T
    # In NumPy, since torch's calls would take as long as the convolution of a small grid.
    turned = (x + 1j * y) * np.exp(2j * math.pi / n * np.arange(n)[:, None])
    # A move by the whole grid ends at its border from any cell, as a longer one does.
    dy = (turned.imag / spacing).clip(1 - height, height - 1)
    dx = (turned.real / spacing).clip(1 - width, width - 1)
    turn = (theta % (2 * math.pi) * (n / (2 * math.pi)) + n / 2) % n - n / 2
    cells, sizes = np.arange(n)[:, None], []
    for given in (turn[None], dy, dx):  # each doubles the corners, which lie on new leading axes
        place = np.where(abs(given - given.round()) < SNAP, given.round(), given)
        radius, below = math.ceil(abs(place).max()), np.floor(place)
        sizes.append(2 * radius + 1)
        cells = np.stack(
            [cells * sizes[-1] + (end + radius).astype(int) for end in (below, np.ceil(place))]
        )
        shares = np.stack([shares * (1 - (place - below)), shares * (place - below)])
    require_memory("motion_update", 16 * n * math.prod(sizes), torch.device("cpu"))
    bank = np.bincount(cells.ravel(), shares.ravel(), n * math.prod(sizes))
    return torch.from_numpy(bank).view(1, n, *sizes)


def _held_inside(field: Tensor, axis: int, margin: int) -> Tensor:
    """Return a view without the margins, whose mass is added in place to the cells beside them."""
    size = field.shape[axis] - 2 * margin
    for start, edge in ((0, margin), (margin + size, margin + size - 1)):
        field.select(axis, edge).add_(field.narrow(axis, start, margin).sum(axis))
    return field.narrow(axis, margin, size)


def spread(masses: Tensor, bank: Tensor, backend: str) -> Tensor:
    """Return the masses after the steps of a bank, held at the border of the grid."""
    rows, columns = (size // 2 for size in bank.shape[-2:])
    padded = torch.nn.functional.pad(masses, (columns, columns, rows, rows))
    moved = ops.group_conv(padded, bank.to(masses), backend)
    return _held_inside(_held_inside(moved, -2, rows), -1, columns).contiguous()


def motion_update(
    belief: Any, moves: Any, weights: Any = None, *, spacing: float = 1.0, backend: str = "auto"
) -> Tensor:
    """Return the belief after each pose has made one of these moves. Differentiable by the belief.

    Each moved pose is shared among the eight cells around it, as by `lift_poses`. One that would
    leave the grid is held at its border, so no mass is lost or made. Sharing blurs a short move
    more than its noise does, so a filter should take a `Belief`.

    Args:
        belief: masses [..., N, H, W].
        moves: [m, 3] of (forwards, to the side, turn), each in the frame of the pose that makes it.
            They may be samples of a motion model.
        weights: the chance of each move, [m]. They are scaled to sum to 1, and equal by default.
        spacing, backend: as for `GibbsKernel`.
    """
    backends.check_name(backend)
    belief = as_grid(belief, "belief")
    sampled = as_moves("motion_update", moves, weights)
    return spread(
        belief, _bank(*sampled, positive(spacing, "spacing"), *belief.shape[-3:]), backend
    )
