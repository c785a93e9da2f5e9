"""Follows the errors of a climb on the host, and says when it is time for a check, or to end."""

import enum
import logging
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from se2cuda.backends import formulas
from se2cuda.engine.ascent import Ascent
from se2cuda.engine.gauge import Reading
from se2cuda.engine.history import PATIENCE

LOGGER = logging.getLogger("se2cuda.solvers")
Report = Callable[[int, float], None]  # is told the iterations so far, and the worst error

FIRST_PATIENCE = 10  # steps in which an error must halve; twice as many after each stall
SHARE_OF_TOL = 0.3  # that rounding may take, before float32 gives way to float64
SHARE_WITHOUT_PLANS = 0.5  # the same if no plans are kept, whose results would round them again
LEAK = 0.01  # of the error, that a truncated kernel may lose between its two sums


class Status(enum.Enum):
    """Why a climb has ended."""

    CONVERGED = enum.auto()
    MAX_ITER = enum.auto()
    ROUNDING = enum.auto()  # the error sits at what the type can resolve
    UNREACHED = enum.auto()  # the whole kernel gives no mass to a cell that needs some
    SLOW = enum.auto()  # without the levels that it may yet be given


class Goal(NamedTuple):
    tols: np.ndarray  # for each problem; zeros ask for exactly max_iter evaluations
    max_iter: int
    report: Report | None = None
    is_final: bool = True  # a climb that only starts another needs no check by the whole kernel
    may_widen: bool = False  # to float64
    may_coarsen: bool = False


class Entry(NamedTuple):
    """One read of a climb. Its record in the log has it as the attribute `entry`."""

    shape: tuple[int, ...]  # [problems, members, *cells], after any fold, crop or coarsening
    eps: float
    dtype: torch.dtype
    kernel: str  # what the latest evaluation took of it
    levels: int
    history: int  # in points
    n_iter: int
    error: float  # the worst of any problem

    def __str__(self) -> str:
        how = f"{self.kernel}, {self.levels} levels, a history of {self.history}"
        where = f"{list(self.shape)} {self.dtype} eps {self.eps:.3g}"
        return f"{where}: iteration {self.n_iter}, error {self.error:.2e} ({how})"


def tell(ascent: Ascent, errors: np.ndarray, report: Report | None) -> None:
    """Pass the worst error to whoever listens: a progress bar, or the trace."""
    if report:
        report(ascent.count, float(errors.max()))
    if LOGGER.isEnabledFor(logging.DEBUG):
        where = tuple(ascent.x.shape), ascent.dual.domain.eps, ascent.x.dtype
        how = ascent.convolve.name, len(ascent.levels), ascent.history_length
        entry = Entry(*where, *how, ascent.count, float(errors.max()))
        LOGGER.debug("%s", entry, extra={"entry": entry})


def leaks(reading: Reading, tols: np.ndarray) -> bool:
    """Return whether the plans have outgrown the truncated kernel that gave this reading."""
    allowed = np.fmax(LEAK * reading.error, SHARE_OF_TOL * np.fmax(tols, reading.rounding))
    return not all(reading.leak <= allowed)


class Stretch:
    """The steps from one check to the next.

    Each problem has an *aim*: the error, under the truncated kernel, at which it rests. The stretch
    ends when all have met theirs, or when one *stalls*: its error does not halve for a while.
    """

    aims: np.ndarray
    is_aimed: bool
    is_stalled: bool

    def __init__(
        self, ascent: Ascent, goal: Goal, first: Reading, before: "Stretch | None"
    ) -> None:
        self._ascent, self._goal, self.first = ascent, goal, first
        self._patience, aims = FIRST_PATIENCE, goal.tols - first.rounding
        if before:
            self._patience = min(before._patience * (1 + before.is_stalled), PATIENCE)
            aims = before.aims * (1 - SHARE_OF_TOL * before.is_aimed)
        self.aims, self._has_tol = np.fmax(aims, first.rounding), bool(goal.tols[0])
        share = SHARE_OF_TOL if ascent.dual.keeps_plans else SHARE_WITHOUT_PLANS
        self._most_rounding = share * goal.tols
        self._last = min(ascent.count + PATIENCE, goal.max_iter - 1)
        self._marks, self._marked_at = first.error.copy(), np.full(len(aims), ascent.count)
        self._count, self._excess = ascent.count, math.inf
        ascent.aim_at(self.aims)
        self.note(first)

    def note(self, reading: Reading) -> None:
        """Take in the reading after some steps."""
        count, self.latest, errors = self._ascent.count, reading, reading.error
        halved, is_open = errors < self._marks / 2, ~(errors <= self.aims)
        self._marks[halved], self._marked_at[halved] = errors[halved], count
        self.is_aimed = self._has_tol and not any(is_open)
        self.is_stalled = any(is_open & (self._marked_at <= count - self._patience))
        # How far the worst problem is from its aim, and the factor by which a step has cut that.
        earlier, self._excess = self._excess, min(max([1, *(errors / self.aims)[is_open]]), 1e30)
        self.rate = (self._excess / earlier) ** (1 / max(count - self._count, 1))
        self._count = count
        tell(self._ascent, errors, self._goal.report)

    def steps_before_a_read(self) -> int:
        """Return how many steps are about sure to be needed, or 0 if the stretch has ended."""
        if self._count >= self._last or self.is_aimed or self.is_stalled or self._needs_levels:
            return 0
        # The host must watch each step with no line search, or one that stale sums could mislead.
        if not self._ascent.history or self._ascent.convolve.goes_stale:
            return 1
        # A step seldom gains more than 1.4 e-folds, or more than 0.2 in a long climb.
        folds = math.log(self._excess)
        early, late = min(folds / 1.4, 3), min(folds / 0.2, self._count / 8)
        return min(int(max(early, late, 1)), self._last - self._count)

    @property
    def _needs_levels(self) -> bool:
        """Whether the climb may yet get levels, and at its latest rate has a long way to go."""
        may = self._goal.may_coarsen and self._count < self._goal.max_iter - 1
        return may and self._excess * min(self.rate, 1) ** FIRST_PATIENCE > 1

    def ending_unchecked(self) -> Status | None:
        """Return why the climb ends here, if that needs no check."""
        goal = self._goal
        if not self.is_aimed:
            return Status.SLOW if self._needs_levels else None
        if goal.may_widen and any(self.first.rounding > self._most_rounding):
            return Status.ROUNDING
        return None if goal.is_final else Status.CONVERGED

    def ending(self, check: Reading) -> Status | None:
        """Return why the climb ends at the check after the stretch, or None if it goes on."""
        goal, ascent, (errors, _, rounding) = self._goal, self._ascent, check
        is_open = ~(errors + rounding <= goal.tols)
        if self._has_tol and not is_open.any():
            return Status.CONVERGED
        if ascent.count >= goal.max_iter:
            return Status.MAX_ITER
        # Two measures of mass 1 differ by at most 2; more shows that the truncation has misled it.
        if ascent.convolve.is_truncated and not (errors <= 2).all():
            return None
        is_stuck = self.is_stalled | self.is_aimed & (rounding > self._most_rounding)
        # The kernel's sums add roundings of their own. The longer a stall, the more may explain it.
        at_floor = (is_stuck & (errors <= self._patience * rounding))[is_open]
        if self._has_tol and (at_floor.any() if goal.may_widen else at_floor.all()):
            return Status.ROUNDING
        if (
            self._has_tol
            and self.is_stalled
            and (unreached(ascent) + check.leak > errors / 4)[is_open].all()
        ):
            return Status.UNREACHED
        return None


def unreached(ascent: Ascent) -> np.ndarray:
    """Return each problem's share of mass that is wanted in cells to which none can return."""
    point, dual = ascent.point, ascent.dual
    compute, returned = ascent.work.compute, point.returned
    is_cut_off = compute(formulas.is_within, torch.empty_like(returned), returned, -math.inf)
    lost = compute(
        formulas.product, torch.empty_like(dual.weights), point.target.masses, is_cut_off
    )
    return dual.ranks.sum((lost * dual.weights).sum(1)).flatten().cpu().numpy()
