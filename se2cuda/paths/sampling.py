"""Draws the paths of a plan, one hop after another."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from se2cuda._memory import require_memory
from se2cuda._traffic import upload
from se2cuda.kernels.sampling import TERMS_AT_ONCE, Generator, draw
from se2cuda.paths.walk import Walk


def _paid(form: Walk, like: Tensor) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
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
    form: Walk, starts: Tensor, log_v: Tensor, backend: str, generator: Generator
) -> Tensor:
    """Return the cells [starts, steps + 1] of paths that go on from these, as one plan's do."""
    (n, height, width), device = log_v.shape, log_v.device
    require_memory("sampling paths", (form.steps + 1) * log_v.nbytes, device)
    ahead = form.fill_ahead(log_v, backend, log_v.new_empty(form.steps + 1, *log_v.shape))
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
