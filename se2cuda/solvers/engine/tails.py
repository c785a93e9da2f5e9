"""Applies the whole kernel as a deep stencil, and searches only where its tail could add anything.

The taps beyond a depth add less to a cell than exp(-depth) times the sum of the input. That is
under rounding wherever the stencil's own result is not far below the input's peak. For a plan that
moves mass by a few kernel widths it holds in most tiles, and a stencil is several times as fast.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from se2cuda.backends import formulas
from se2cuda.backends.interface import UNPRUNED, Pruning
from se2cuda.backends.operations import TILE, Cellwise, Restriction
from se2cuda.backends.recording import scratch
from se2cuda.solvers.engine.transfers import coarse_shape
from se2cuda.solvers.engine.workspace import Workspace

ROUNDINGS = 16  # that the tail may add; a search of the whole kernel may skip 64


def whole_from_stencil(
    work: Workspace,
    convolve: Callable[[float, Pruning], Tensor],
    fields: Tensor,
    spread: float,
    log_masses: Tensor | None,
) -> Tensor:
    """Return log K exp of the fields, right to rounding in each tile that has mass.

    Args:
        convolve: applies the kernel to the fields at a depth.
        spread: how far under a field's peak a result may lie, and still need no search.
    """
    cells = 2 * fields.shape[2:].numel()  # as many as a folded field stands for
    margin = math.log(cells / (ROUNDINGS * torch.finfo(fields.dtype).eps))
    near = convolve(math.ceil(spread + margin), UNPRUNED)
    peaks = scratch(fields, (*fields.shape[:2], 1, 1, 1))
    work.backend.perform(Cellwise(formulas.same, peaks, (fields,), highest=True))
    short = scratch(fields, fields.shape)
    work.compute(formulas.affine, short, peaks, 1.0, near, -1.0, -spread)
    work.compute(formulas.floored, short, short, 0.0)
    doubts = scratch(fields, coarse_shape(fields, TILE))
    work.backend.perform(Restriction(doubts, short, pools=True))
    del short
    work.compute(formulas.log_share, doubts, doubts, 1.0, 0.0)  # -inf where there is no doubt
    if log_masses is not None:
        work.compute(formulas.affine, doubts, doubts, 1.0, log_masses, 1.0, 0.0)
    found = convolve(math.inf, Pruning(log_masses=doubts))
    return work.compute(formulas.floored, found, found, near)  # a skipped tile is left too low
