"""Scales a hop so that open space neither draws mass nor makes it.

Left alone, a sum over paths favours the places that have many. So each end of a hop gets a factor,
such that every cell sends out the same mass. One more number then makes the cheapest path free.
"""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from se2cuda import backends
from se2cuda._inputs import widest
from se2cuda._memory import require_memory
from se2cuda.backends.operations import Ground
from se2cuda.backends.recording import paused
from se2cuda.geometry.hops import HopCost
from se2cuda.paths.hops import Hops

STEP = 2 / 3  # of a full one. It leaves at most a third of the error, if the hop is definite
MOST_STEPS, STEPS_A_READ, ROUNDINGS = 96, 4, 64
ONE_WAY_STEPS = 12  # more would only spread ripples from the walls, one drift apart
FIELDS = 6  # that are alive at once
DEVIATIONS = 3  # of a path's length, beyond which none strays that ends at the kernel's peak
CPU = torch.device("cpu")


def _hop(hops: Hops, logs: Tensor, ground: Ground, adjoint: bool = False) -> Tensor:
    with paused():
        backend = backends.load("auto", logs.device)
        return hops.take(backend, logs, torch.empty_like(logs), ground, adjoint)


def _levels(
    gather: Callable[[Tensor, bool], Tensor], zeros: Tensor, is_one_way: bool
) -> tuple[Tensor, Tensor]:
    """Return the logs of the factors on the start of a hop and on its end.

    gather applies the bare hop, or its adjoint. With the same factor on both ends, the mean of the
    two keeps a uniform measure. Those that keep it under a one-way hop would reach far from the
    walls, and brake all traffic. So a cell that faces a wall sends out less, and none sends more.
    """
    logs, rounding = zeros, ROUNDINGS * torch.finfo(zeros.dtype).eps
    for count in range(1, 1 + (ONE_WAY_STEPS if is_one_way else MOST_STEPS)):
        spread = gather(logs, True)
        if is_one_way:
            spread = spread.logaddexp(gather(logs, False)) - math.log(2)
        error = spread.add_(logs).nan_to_num_(0, 0, 0)  # none within walls
        logs = logs.sub(error, alpha=STEP)
        if count % STEPS_A_READ == 0 and error.abs().max() < rounding:
            break
    return logs.minimum(-gather(logs, True)) if is_one_way else logs, logs


def log_levels(hops: Hops, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return the logs [1, 1, N, H, W] of the factors on the start of a hop, and on its end."""
    grid = like.shape[-3:]

    def make() -> tuple[Tensor, Tensor]:
        require_memory("levelling the paths", 8 * FIELDS * grid.numel(), like.device)
        zeros = torch.zeros(1, 1, *grid, dtype=widest(like), device=like.device)
        bare = Ground(zeros, zeros)
        return _levels(
            lambda logs, adjoint: _hop(hops, logs, bare, adjoint), zeros, hops.cost.is_one_way
        )

    levels: tuple[Tensor, Tensor] = hops.kept.get(("levels", grid), like.device, make)
    return levels


def log_scale(cost: HopCost, steps: int, like: Tensor) -> float:
    """Return the log of the factor on each levelled hop that makes the kernel's peak 1 in the open.

    The open is a plane, or a line if the grid is one.
    """
    orientations, height, width = like.shape[-3:]
    cost = cost._replace(reach=min(cost.reach, math.hypot(height - 1, width - 1)))
    return -_log_peak(cost, steps, orientations, height > 1, width > 1) / steps


@functools.lru_cache(64)
def _log_peak(
    cost: HopCost, steps: int, orientations: int, has_rows: bool, has_columns: bool
) -> float:
    """Return the log of the most that a levelled walk from one cell leaves in any."""
    hops, longest = Hops(cost, None), int(cost.reach) + 1
    moves = hops.moves(orientations, 1 + has_rows * longest, 1 + has_columns * longest)
    offsets, gains = (torch.from_numpy(table).double() for table in moves)
    turns = gains.logsumexp(0)
    zeros = turns.new_zeros(orientations)
    levels = _levels(
        lambda logs, adjoint: ((turns if adjoint else turns.T) + logs).logsumexp(1),
        zeros,
        cost.is_one_way,
    )

    chances = gains.logsumexp(2).softmax(0)  # of each offset, from each heading
    speed, square = (
        (offsets.T @ chances).norm(dim=0).max(),
        (offsets.square().sum(1) @ chances).max(),
    )
    far = min(steps * longest, longest + int(steps * speed + DEVIATIONS * (steps * square).sqrt()))
    shape = 1, 1, orientations, 1 + 2 * far * has_rows, 1 + 2 * far * has_columns
    require_memory("scaling the paths", 8 * FIELDS * math.prod(shape), CPU)
    logs = zeros.new_full(shape, -math.inf)
    logs[..., 0, far * has_rows, far * has_columns] = 0
    ground = Ground(*(level[:, None, None].expand(shape).contiguous() for level in levels))
    for _ in range(steps):
        logs = _hop(hops, logs, ground)
    return float(logs.max())
