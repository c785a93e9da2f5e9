"""Draws cells from measures, plans and paths, and names them as poses."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from se2cuda._inputs import widest
from se2cuda._memory import require_memory
from se2cuda._traffic import upload
from se2cuda.geometry.frame import Frame
from se2cuda.geometry.half_angle import HalfAngle
from se2cuda.kernels.columns import log_columns
from se2cuda.kernels.fused import Fused
from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.path_form import Paths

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


def _paid(form: Paths, like: Tensor) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
    """Return a function that gives the running cost [cells, taps, N] of each hop from some cells.

    It takes their headings and positions [cells, 1], and whether each tap is clear there.
    """
    width = like.shape[-1]
    assert form.running_cost is not None
    costs = upload(form.running_cost / form.steps, like.device, like.dtype).flatten(1)
    tables = form.hops.tables(like[None, None], adjoint=True)
    shifts = (tables.offsets[..., 0] * width + tables.offsets[..., 1])[0, 0, 0]
    aways = (tables.crossed[..., 1::2] * width + tables.crossed[..., 2::2])[0, 0, 0].T

    def paid(heading: Tensor, position: Tensor, is_clear: Tensor) -> Tensor:
        total = costs.new_zeros(*is_clear.shape, len(costs))
        for away, share in zip(aways, tables.shares[0, 0, 0].T[..., None], strict=True):
            near = costs[heading % len(costs), position + away * is_clear]
            far = costs.T[position + (shifts - away) * is_clear]
            total += ((near[..., None] + far) * share).where(share > 0, 0)
        return total

    return paid


def draw_paths(
    operator: KernelOperator, starts: Tensor, log_v: Tensor, generator: Generator
) -> Tensor:
    """Return the cells [starts, steps + 1] of paths that go on from these, as one plan's do."""
    form, (n, height, width), device = operator.form, log_v.shape, log_v.device
    assert isinstance(form, Paths)
    require_memory("sampling paths", (form.steps + 1) * log_v.nbytes, device)
    ahead = form.fill_ahead(log_v, operator.backend, log_v.new_empty(form.steps + 1, *log_v.shape))
    ahead += form.ground(log_v, adjoint=False).after[0]
    if form.pressures is not None:
        ahead += form.pressures
    paid = None if form.running_cost is None else _paid(form, log_v)
    offsets, by_offset = form.hops.moves(n, height, width)
    gains = upload(by_offset, device, log_v.dtype).transpose(0, 1)
    shifts, taps = upload(offsets @ (width, 1), device), torch.arange(len(offsets), device=device)
    words = form.hops.clear(log_v).flatten(-2)[0, 0].T
    paths = starts[:, None].repeat(1, form.steps + 1)
    for some in paths.split(max(TERMS_AT_ONCE // (len(taps) * n), 1)):
        for k in range(1, form.steps + 1):
            heading, position = (
                some[:, k - 1] // (height * width),
                some[:, k - 1] % (height * width),
            )
            is_clear = (words[position][:, taps // 32] >> taps % 32) % 2
            ends = position[:, None] + shifts * is_clear
            logits = gains[heading] + ahead[k].flatten(1).T[ends]
            if paid:
                logits -= paid(heading[:, None], position[:, None], is_clear)
            logits.masked_fill_(is_clear[..., None] == 0, -math.inf)
            choice = draw(logits.flatten(1).softmax(1), 1, generator)[:, 0]
            some[:, k] = choice % n * (height * width) + position + shifts[choice // n]
    return paths


def _gains_to(
    operator: KernelOperator, targets: Tensor, like: Tensor
) -> tuple[Callable[[Tensor], Tensor], int]:
    """Return a function from some cells to log K [cells, targets], and its terms for each cell."""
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
    if isinstance(operator.form, Paths):
        window = operator.form.floor(log_v)
        inside = operator.inside(window), window.cells_inside(sources), window.crop(log_v)
        return window.cells_on_the_map(draw_paths(*inside, generator)[:, -1])
    targets = (log_v.flatten() > -math.inf).nonzero()[:, 0]
    gains, terms = _gains_to(operator, targets, log_v)
    cells, which = sources.unique(return_inverse=True)
    found, at_once = torch.empty_like(sources), max(TERMS_AT_ONCE // terms, 1)
    order, ends = which.argsort(stable=True), which.bincount().cumsum(0).tolist()
    for first in range(0, len(cells), at_once):
        rows = (gains(cells[first : first + at_once]) + log_v.flatten()[targets]).softmax(1)
        for k, row in enumerate(rows, first):
            theirs = order[ends[k - 1] if k else 0 : ends[k]]
            found[theirs] = targets[draw(row, len(theirs), generator)]
    return found
