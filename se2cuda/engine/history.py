"""The memory of L-BFGS for a batch of problems: how long it is, and the launches of its step."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from se2cuda._memory import fits
from se2cuda.backends import formulas
from se2cuda.backends.quasi_newton import (
    LONGEST_HISTORY,
    STATE_PARTS,
    QuasiNewtonStep,
    Rows,
    Search,
)
from se2cuda.backends.recording import Workspace, are_many, fields_at_once, zeros
from se2cuda.engine.ranks import Ranks

FLATNESS = 0.8  # a trial is accepted if the slope there is within this share of the first
STRETCH, MOST_TRIALS = 4, 12  # of a line search; between far marks it must stretch a millionfold
PATIENCE = 100  # step k may lose (PATIENCE / k)^2 of the dual, and a plain one comes this often
SMALL = 1 << 14  # cells, up to which a long history costs next to nothing
TEMPORARIES = 20  # for each plan of a chunk, with a short history and the kernels' own scratch


def working_fields(
    problems: int, members: int, cells: Sequence[int], device: torch.device
) -> tuple[int, int]:
    """Return the plans in the largest group of these problems, and the fields that it takes.

    Each plan takes x, what returns, and a third of three on the levels. A history that would not
    fit is done without.
    """
    at_once = fields_at_once(cells, device)
    plans = min(problems * members, max(at_once, members))
    longer = 3 * (LONGEST_HISTORY - 1) if plans * math.prod(cells) <= SMALL else 0
    return plans, (3 + longer) * plans + TEMPORARIES * min(plans, at_once)


def longest_that_fits(x: Tensor, ranks: Ranks, most: int = LONGEST_HISTORY) -> int:
    """Return the points that all ranks have room for, beside a point to fall back on."""
    slots = next((n for n in range(most, 0, -1) if fits((3 * n + 4) * x.nbytes, x.device)), 0)
    return -ranks.most(-slots, x.device)


def is_small(x: Tensor, members: int) -> bool:
    """Return whether calls count for more than cells do, with this many members like those of x."""
    return x.shape[0] * members * math.prod(x.shape[2:]) <= SMALL


def first_length(x: Tensor, ranks: Ranks) -> int:
    """Return the points that a climb remembers until it stalls. Easy problems need few."""
    if is_small(x, members := ranks.most(x.shape[1], x.device)):
        return LONGEST_HISTORY
    if are_many(members, x.shape[2:], x.device):
        return 0
    return longest_that_fits(x, ranks, 1)


class History:
    """Moves x in place. The caller fills `gradient` and `step` for each x that it is given."""

    def __init__(self, work: Workspace, x: Tensor, ranks: Ranks, slots: int) -> None:
        self._work, self._ranks = work, ranks
        problems, rows = x.shape[0], Rows.of(slots)
        self._x = x.view(problems, 1, 1, 1, x.shape[1:].numel())
        shape = problems, rows.base + 1, *self._x.shape[2:]
        # On a CPU, a page that is read before it is written faults twice.
        self._rows = zeros(work.backend, x, shape) if x.is_cpu else x.new_empty(shape)
        ends = rows.gradients, rows.base - 1, rows.base
        first, second, gradient, _ = self._rows.tensor_split(ends, 1)
        step = first[:, -1:]
        self.step, self.gradient = step.view(x.shape), gradient.view(x.shape)
        self._products = x.new_zeros(problems, rows.base - 1, 1, 1, 1)
        with_gradient, with_step = self._products.tensor_split(ends[:1], 1)
        self._factors = (with_gradient, first, gradient), (with_step, second, step)
        self._state = x.new_zeros(problems, 1, 1, 1, sum(STATE_PARTS))
        # For each problem, 0 if its step must be the plain one, and otherwise 1.
        self.corrects = self._state.narrow(4, Search._fields.index("corrects"), 1)

    def restart(self, has_levels: bool) -> None:
        """Start anew from x. Only a step that is not plain needs a line search."""
        self._work.compute(formulas.same, self._state, 0.0)
        if has_levels:
            self._work.compute(formulas.same, self.corrects, 1.0)

    def advance(self, error: Tensor, aim: Tensor, closes: bool) -> None:
        """Take a `QuasiNewtonStep`. The members of all ranks are one long vector."""
        for output, *pair in self._factors:
            self._work.compute(formulas.product, output, *(pair if self._x.shape[4] else (0, 0)))
        numbers = self._ranks.sum(self._products).transpose(1, 4), self._state, error, aim
        limits = FLATNESS, STRETCH, MOST_TRIALS, PATIENCE
        self._work.backend.perform(QuasiNewtonStep(self._x, self._rows, *numbers, closes, *limits))
