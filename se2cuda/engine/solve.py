"""The one method: L-BFGS on the dual, whose first guess is the plain step plus a V-cycle.

`climb` is the loop. `solve` gives it a start, and levels or float64 if it turns out to need them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from se2cuda._inputs import capturing, widest
from se2cuda._memory import require_memory
from se2cuda._traffic import upload
from se2cuda.engine.ascent import Ascent, Point
from se2cuda.engine.duals import Dual
from se2cuda.engine.feasibility import check_for_room
from se2cuda.engine.gauge import Reading
from se2cuda.engine.history import PATIENCE, longest_that_fits
from se2cuda.engine.islands import shift_islands, useful_levels
from se2cuda.engine.multigrid import Level, coarser_duals
from se2cuda.engine.nest import Nest
from se2cuda.engine.spares import SHARED, Spares, copied
from se2cuda.engine.unseen import climb_a_level, climb_unseen
from se2cuda.engine.watch import Goal, Report, Status, Stretch, leaks, tell, unreached

COARSE_TOL = 1e-2  # of a level; interpolating its solution leaves about ten times this error
# Coarse cells overrate a response where a plan stretches much, and the levels compound that. It
# shows in a level that takes more evaluations than an easy one, or in a stall.
EASY_LEVEL, SLOW_DAMPING, STALL_DAMPING = 6, 0.8, 0.6


class Start(NamedTuple):
    """A point near the solution, and the truncation that served it if that is known."""

    x: Tensor
    truncation: int | None = None


class Solution(NamedTuple):
    dual: Dual  # as it was solved, which may have been in float64
    point: Point  # of the last check, by the whole kernel
    truncation: int
    residual: Tensor  # [problems]
    rounding: Tensor  # the part of it that no step could remove
    n_iter: int
    status: Status

    @classmethod
    def of(cls, ascent: Ascent, numbers: Tensor | Sequence[Tensor], status: Status) -> "Solution":
        (residual, rounding), truncation = numbers, ascent.convolve.truncation
        return cls(ascent.dual, ascent.point, truncation, residual, rounding, ascent.count, status)


def climb(ascent: Ascent, goal: Goal, *, from_a_check: bool = False) -> tuple[Status, Reading]:
    """Climb from the ascent's x. Return why that has ended, and the last reading."""
    ascent.start(whole=from_a_check or ascent.count == goal.max_iter - 1, in_full=goal.is_final)
    reading = sound_reading(ascent, goal, None)
    stretch = Stretch(ascent, goal, reading, None)
    status = stretch.ending(reading) if ascent.convolve.is_whole else None
    while not status:
        fallback = ascent.x.clone() if ascent.history else None  # should a truncation mislead it
        while steps := stretch.steps_before_a_read():
            ascent.step(steps)
            stretch.note(sound_reading(ascent, goal, fallback))
            if not ascent.history and stretch.rate > 1:  # no line search has caught an overshoot
                ascent.damping /= 2
        if status := stretch.ending_unchecked():
            return status, stretch.latest
        ascent.check(in_full=goal.is_final)
        reading = ascent.gauge.read()
        if stretch.is_stalled and goal.is_final:
            check_for_room(ascent, goal.tols.max())
        if status := stretch.ending(reading):
            tell(ascent, reading.error, goal.report)
        else:
            reading = _regroup(ascent, goal, stretch, reading, fallback)
            stretch = Stretch(ascent, goal, reading, stretch)
    return status, reading


def sound_reading(ascent: Ascent, goal: Goal, fallback: Tensor | None) -> Reading:
    """Read the latest point. If its plans have outgrown their truncation, mend that first."""
    reading, had_holes = ascent.gauge.read(), ascent.convolve.leaves_holes
    is_spare = ascent.count < goal.max_iter - 1
    if had_holes and fallback is None and not ascent.dual.is_balanced:  # holes leak nothing then
        reading = reading._replace(leak=reading.leak + unreached(ascent))
    if not (is_spare and leaks(reading, goal.tols) and ascent.convolve.refresh()):
        return reading
    if had_holes:  # steps on such a stencil may have gone far astray
        ascent.x.copy_(ascent.x if fallback is None else fallback)
        ascent.start(in_full=goal.is_final)
    else:
        ascent.evaluate(ascent.convolve.choose())
    return ascent.gauge.read()


def _regroup(
    ascent: Ascent, goal: Goal, stretch: Stretch, check: Reading, fallback: Tensor | None
) -> Reading:
    """Mend what may have kept a check from ending the climb. Return the reading to go on from."""
    surprise = max(check.error / np.fmax(stretch.latest.error, stretch.aims / 2))
    is_worse = ~(check.error <= np.fmax(stretch.first.error, stretch.aims))
    spare, has_moved = goal.max_iter - ascent.count - 2, False
    if stretch.is_stalled or stretch.is_aimed or surprise > 2 or is_worse.any():
        is_misled = is_worse.any() and not stretch.is_aimed
        was_truncated = ascent.convolve.lengthen(math.inf if is_misled else surprise)
        if was_truncated and is_worse.any() and fallback is not None and spare >= 0:
            ascent.x.copy_(fallback.where(_by_problem(is_worse, fallback), ascent.x))
            has_moved = True
    if stretch.is_stalled and spare >= 0:
        ascent.damping = min(ascent.damping, STALL_DAMPING)
        if not has_moved and (size := shift_islands(ascent, stretch.aims, spare)):
            ascent.levels, has_moved = ascent.levels[: useful_levels(size)], True
        if (length := longest_that_fits(ascent.x, ascent.dual.ranks)) > ascent.history_length:
            ascent.remember(length)
            has_moved = True
    if not has_moved:
        return check
    ascent.start(in_full=goal.is_final)
    return ascent.gauge.read()


def _by_problem(flags: np.ndarray, like: Tensor) -> Tensor:
    return upload(flags, like.device).view(-1, 1, 1, 1, 1)


def nested_start(nest: Nest) -> Ascent:
    """Return an ascent with levels. Each is solved in turn, and starts the next finer one."""
    goal = Goal(np.full(len(nest.dual.weights), COARSE_TOL), PATIENCE, is_final=False)
    levels, answer, damping = tuple[Level, ...](), None, 1.0
    is_unseen = capturing(nest.dual.weights)

    def started(own: Dual, tol: float) -> Ascent:
        ascent = nest.ascent(own, tol, None if levels else own.first_point(), levels)
        ascent.damping = damping
        if answer is not None:
            levels[0].start(answer, ascent.work, ascent.x, ascent.convolve, tol, is_unseen)
        return ascent

    for coarse, coarsening in reversed(nest.coarser()):
        ascent = started(coarse, COARSE_TOL)
        if not coarse.is_balanced:  # no leak would show the mass that falls into a stencil's holes
            ascent.convolve.lengthen(math.inf)
        first = ascent.work.buffer("first", ascent.x.shape).copy_(ascent.x) if levels else None
        if is_unseen:
            climb_a_level(ascent, COARSE_TOL)
        else:
            climb(ascent, goal)
        level, answer = ascent.as_level(coarsening, first)
        levels, damping = (level, *levels), SLOW_DAMPING if ascent.count > EASY_LEVEL else 1.0
        del ascent  # its history makes room for the next
    return started(nest.dual, nest.tol)


def solve(
    dual: Dual,
    tols: Sequence[float],
    max_iter: int,
    start: Start | None = None,
    report: Report | None = None,
    spares: Spares = SHARED,
) -> Solution:
    """Return the solution once each problem meets its tol, or with 0 after max_iter evaluations."""
    if capturing(like := dual.weights):
        return _solve_unseen(dual, max_iter, start)
    resolution = torch.finfo(like.dtype).eps  # results are rounded to it, however they were found
    goal = Goal(np.array([each and max(each, resolution) for each in tols]), max_iter, report)
    tol, may_coarsen = max(min(tols), 8 * resolution), bool(start) or dual.is_local
    if start and start.x.dtype != like.dtype:
        dual = dual.widened()
    nest = spare.nest if (spare := spares.take(dual, tol)) else Nest(dual, tol)
    if may_coarsen:
        ascent = nest.ascent(nest.dual, tol, start.x if start else dual.first_point())
    else:
        ascent = nested_start(nest)
    if from_a_check := start is not None and start.truncation is None:
        ascent.convolve.lengthen(math.inf)
    elif start:
        ascent.convolve.truncation = start.truncation or 0

    while True:
        may_widen = any(tols) and ascent.x.dtype != widest(like)
        goal = goal._replace(may_widen=may_widen, may_coarsen=may_coarsen)
        status, reading = climb(ascent, goal, from_a_check=from_a_check)
        if status is Status.SLOW:
            ascent = _with_levels(ascent, goal, reading, tol)
            may_coarsen = from_a_check = False
        elif status is Status.ROUNDING and may_widen:
            ascent = _in_float64(ascent, tol)
            from_a_check = bool((reading.error <= goal.tols).all())
        else:
            break
    rounding = np.fmax(reading.rounding, resolution / 4)
    numbers = np.stack([np.maximum(reading.error, rounding), rounding])
    solution = Solution.of(ascent, upload(numbers, like.device, ascent.x.dtype), status)
    if spare and nest.can_recur and ascent.dual is nest.dual:
        solution = solution._replace(dual=dual, point=copied(solution.point))
        spares.give_back(spare)
    return solution


def _with_levels(ascent: Ascent, goal: Goal, reading: Reading, tol: float) -> Ascent:
    """Return an ascent with levels. A problem keeps its point if theirs would be no better."""
    size = shift_islands(ascent, goal.tols, goal.max_iter - ascent.count - 2)
    if (size and not useful_levels(size)) or not coarser_duals(ascent.dual, 1):
        return ascent
    ascent.remember(0)
    nested = nested_start(Nest(ascent.dual, tol))
    keeps = _by_problem((reading.error < 10 * COARSE_TOL) | (size > 0), ascent.x)
    nested.x.copy_(ascent.x.where(keeps, nested.x))
    nested.count = ascent.count
    if size:
        nested.levels = nested.levels[: useful_levels(size)]
    return nested


def _in_float64(ascent: Ascent, tol: float) -> Ascent:
    ascent.remember(0)
    size, device = 6 * ascent.x.nbytes, ascent.x.device  # as much as it takes with no history
    ascent.dual.ranks.together(lambda: require_memory("a solve in float64", size, device))
    levels = [level.widened() for level in ascent.levels]
    wide = Ascent(ascent.dual.widened(), ascent.x.double(), tol, levels)
    wide.count, wide.convolve, wide.damping = ascent.count, ascent.convolve, ascent.damping
    return wide


def _solve_unseen(dual: Dual, count: int, start: Start | None) -> Solution:
    if start and start.x.dtype != dual.weights.dtype:
        dual = dual.widened()
    ascent = climb_unseen(dual, start.x if start else None, count, nested_start)
    residual = ascent.gauge.error.flatten().clamp_min(torch.finfo(ascent.x.dtype).eps / 4)
    return Solution.of(ascent, (residual, 0 * residual), Status.MAX_ITER)
