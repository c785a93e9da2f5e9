"""Draws cells from measures and plans, and names them as poses."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from se2cuda._inputs import widest
from se2cuda._memory import require_memory
from se2cuda.geometry.frame import Frame
from se2cuda.geometry.half_angle import HalfAngle
from se2cuda.kernels.columns import log_columns
from se2cuda.kernels.fused import Fused
from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.separable import Separable

TERMS_AT_ONCE = 1 << 21
BYTES_A_POSE = 96  # while it is drawn: its cell, and its three numbers in their stages
Generator = torch.Generator | None


def require_room_to_sample(name: str, masses: Tensor, poses: int) -> None:
    """Raise MemoryError unless this many poses can be drawn from the masses."""
    require_memory(name, 8 * masses.numel() + BYTES_A_POSE * poses, masses.device)


def draw(masses: Tensor, count: int, generator: Generator) -> Tensor:
    """Return places [..., count] along the last axis, each as likely as its mass."""
    # Not multinomial, which takes no more than 2^24 cells.
    running = masses.cumsum(-1, dtype=widest(masses))
    shape, device = (*masses.shape[:-1], count), masses.device
    draws = torch.rand(shape, dtype=running.dtype, device=device, generator=generator)
    return torch.searchsorted(running, (1 - draws) * running[..., -1:])


def _parts(cells: Tensor, height: int, width: int) -> tuple[Tensor, Tensor, Tensor]:
    return cells // (height * width), cells // width % height, cells % width


def poses_of(cells: Tensor, frame: Frame) -> Tensor:
    """Return the poses [..., 3] of cells that are counted through a grid, in float64."""
    k, row, column = (part.to(widest(cells)) for part in _parts(cells, frame.height, frame.width))
    return frame.poses(column, row, k)


def places_of(cells: Tensor, frame: Frame, lengths: Sequence[float]) -> Tensor:
    """Return the places (x, y, z) of a volume's cells. The frame's yaw stands for its first z."""
    steps = torch.stack(_parts(cells, frame.height, frame.width)[::-1], -1).to(widest(cells))
    return steps.new_tensor([frame.x, frame.y, frame.yaw]) + steps * steps.new_tensor(lengths[::-1])


def _gains_to(
    operator: KernelOperator, targets: Tensor, like: Tensor
) -> tuple[Callable[[Tensor], Tensor], int]:
    """Return a function from some cells to log K [cells, targets], and its terms for each cell."""
    if isinstance(form := operator.form, Separable):
        goals = torch.stack(_parts(targets, *like.shape[1:])).to(widest(like))[:, None]
        return (
            lambda cells: (
                -form.costs_of(
                    (goals - torch.stack(_parts(cells[:, None], *like.shape[1:]))).unbind()
                )
            ),
            len(targets),
        )
    if not isinstance(operator.form, Fused):
        return lambda cells: log_columns(operator.__call__, cells, like)[:, targets], like.numel()
    cost, n = HalfAngle(*operator.form, len(like)), len(like)
    axes, turn_costs = (
        x.to(like.device, widest(like))
        for x in (cost.axes(torch.device("cpu")), cost.turn_costs(torch.device("cpu")))
    )
    i, y, x = _parts(targets, *like.shape[1:])

    def gains(cells: Tensor) -> Tensor:
        j, row, column = _parts(cells[:, None], *like.shape[1:])
        (ax, ay, bx, by), dx, dy = axes[(i + j) % n].unbind(2), x - column, y - row
        return (
            -(ax * dx + ay * dy).square() - (bx * dx + by * dy).square() - turn_costs[(i - j) % n]
        )

    return gains, len(targets)


def draw_targets(
    operator: KernelOperator, sources: Tensor, log_v: Tensor, generator: Generator
) -> Tensor:
    """Return a cell that the plan sends each of these to, for one problem."""
    if operator.traits.walled:
        return operator.walled.draw_targets(sources, log_v, operator.backend, generator)
    targets = (log_v.flatten() > -math.inf).nonzero()[:, 0]
    gains, terms = _gains_to(operator, targets, log_v)
    logs = log_v.flatten()[targets]
    return targets[draw_from_rows(lambda cells: gains(cells) + logs, terms, sources, generator)]


def draw_from_rows(
    log_rows: Callable[[Tensor], Tensor], terms: int, sources: Tensor, generator: Generator
) -> Tensor:
    """Return a place in each source's row of logs. A row takes this many terms to make."""
    cells, which = sources.unique(return_inverse=True)
    found, at_once = torch.empty_like(sources), max(TERMS_AT_ONCE // terms, 1)
    order, ends = which.argsort(stable=True), which.bincount().cumsum(0).tolist()
    for first in range(0, len(cells), at_once):
        rows = log_rows(cells[first : first + at_once]).softmax(1)
        for k, row in enumerate(rows, first):
            theirs = order[ends[k - 1] if k else 0 : ends[k]]
            found[theirs] = draw(row, len(theirs), generator)
    return found
