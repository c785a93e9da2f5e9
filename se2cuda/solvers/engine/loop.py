"""The scaling loop: v <- prox(K u) / K u, then u <- prox(K v) / K v, in the log domain.

All else in the engine is a short cut: stencils, over-relaxation, coarser grids, softer kernels,
float32. Each problem of a batch takes its own, and leaves the batch when it ends.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from se2cuda._inputs import capturing
from se2cuda._traffic import upload
from se2cuda.solvers.engine import eps_scaling, multigrid, parameters, planning
from se2cuda.solvers.engine.audit import audit
from se2cuda.solvers.engine.continuation import Continuation
from se2cuda.solvers.engine.course import Course
from se2cuda.solvers.engine.half_steps import HalfStep, iterations, restart_u, run, step_u
from se2cuda.solvers.engine.iteration import Iteration
from se2cuda.solvers.engine.multigrid import Level
from se2cuda.solvers.engine.relaxation import Relaxation
from se2cuda.solvers.engine.state import Plans
from se2cuda.solvers.engine.stopping import Status, Stopping
from se2cuda.solvers.engine.truncation import Truncation

Report = Callable[[int, float], None]  # the iterations so far, and the worst error


class Precedent(NamedTuple):
    """What a solve tells the next, where that is much the same, as the steps of a flow are."""

    kept_first_stencil: bool
    first_rates: list[float]


@dataclass(frozen=True)
class Outcome:
    residual: Tensor  # [problems]
    n_iter: int  # of the slowest, on the finest grid
    statuses: list[Status]
    precedent: Precedent | None = None


def solve(
    plans: Plans,
    tol: float,
    max_iter: int,
    report: Report,
    *,
    warm: bool = False,
    continuation: Continuation | None = None,
    precedent: Precedent | None = None,
) -> Outcome:
    """Iterate from plans.log_v. With tol = 0, exactly max_iter times."""
    resolution = torch.finfo(plans.first.measures.dtype).eps
    plans.truncation = Truncation(
        plans.log_v.shape, max(tol, 8 * resolution), plans.operator.prunes
    )
    if capturing(plans.log_v):
        return _solve_unseen(plans, max_iter)
    if not tol and plans.log_v.device.type != "cpu":  # this may be the warm-up for a capture
        plans.operator.form.load_for_capture(plans.first.measures, plans.operator.orientations)
    used = 0
    if tol and not warm and planning.needs_eps_scaling(plans):
        used = _solve_softer(plans, tol, max_iter // 2, report)

    # Results are rounded to the type of the input, however they were computed.
    aim = max(tol, resolution) if tol else 0
    stops = [Stopping(aim, max_iter, needs_proof=True, n_iter=used) for _ in range(len(plans))]
    if precedent:
        warm = not precedent.kept_first_stencil  # which has then been proved on nearly these plans
        for stop, rate in zip(stops, precedent.first_rates, strict=True):
            stop.first_rate = rate
    n_iter = _converge(plans, stops, report, warm or used > 0, continuation)
    if continuation:
        continuation.remember(plans)
    errors = [max(stop.error, resolution / 4) for stop in stops]
    residual = upload(errors, plans.log_v.device, plans.log_v.dtype)
    return Outcome(
        residual,
        n_iter,
        [stop.status for stop in stops],
        Precedent(not plans.truncation.rungs.any(), [stop.first_rate for stop in stops]),
    )


def _solve_unseen(plans: Plans, count: int) -> Outcome:
    """With no value read back there is nothing to steer by, so each step is plain and whole."""
    plans.truncation.rungs = np.full_like(plans.truncation.rungs, plans.truncation.whole)
    errors = run(plans, [HalfStep(True), *iterations([1.0] * count)])[-1]
    residual = torch.maximum(plans.mean(errors.sum(2)), plans.rounding())
    return Outcome(residual, count, [Status.MAX_ITER] * len(plans))


def _solve_softer(plans: Plans, tol: float, budget: int, report: Report) -> int:
    """Returns the iterations used."""
    used, count = 0, eps_scaling.stage_count(plans.operator, *plans.size)
    if budget >= parameters.LEAST_STAGE_ITER * count:
        for stage in eps_scaling.stages(plans, count):
            aim, limit = max(tol, parameters.STAGE_TOL), used + budget // count
            stops = [Stopping(aim, limit, needs_proof=False, n_iter=used) for _ in plans.log_v]
            used = _converge(plans, stops, report, warm=stage > 0)
    return used


def _converge(
    plans: Plans,
    stops: list[Stopping],
    report: Report,
    warm: bool,
    continuation: Continuation | None = None,
) -> int:
    """On this grid alone, and then with coarser ones for the problems that prove slow."""
    if warm:  # a stencil that is too short would spoil the start
        far = np.maximum(plans.truncation.rungs, plans.truncation.pruned)
        step_u(plans, far)
        audit(plans, far, far, parameters.UNSEEN_AT_START)
    else:
        restart_u(plans)

    def report_all() -> None:
        report(max(stop.n_iter for stop in stops), max(stop.error for stop in stops))

    _converge_from_here(plans, _courses(plans, stops, None), report_all, continuation)
    return max(stop.n_iter for stop in stops)


def _converge_from_here(
    plans: Plans,
    courses: list[Course],
    looked: Callable[[], None],
    continuation: Continuation | None,
) -> None:
    _iterate(plans, courses, None, looked, until_slow=planning.suits_multigrid(plans))
    if slow := [k for k, course in enumerate(courses) if not course.leaves]:
        with plans.part(slow) as part:
            _converge_by_multigrid(part, [courses[k].stopping for k in slow], looked, continuation)
    for part, theirs, _ in _in_float64(plans, courses):
        _converge_from_here(part, theirs, looked, continuation)


def _courses(plans: Plans, stops: list[Stopping], level: Level | None) -> list[Course]:
    corrected = level.usable.tolist() if level else [False] * len(plans)
    return [
        Course(stop, Relaxation(plans.second.longest_cycle, corrected[k]))
        for k, stop in enumerate(stops)
    ]


def _in_float64(
    plans: Plans, courses: list[Course]
) -> Iterator[tuple[Plans, list[Course], list[int]]]:
    """The problems that wait for that type, if any do. The others have ended without it."""
    if rows := [k for k, course in enumerate(courses) if course.needs_float64]:
        theirs = [courses[k] for k in rows]
        for course in theirs:
            course.needs_float64, course.stopping.rounding = False, 0
            course.forget()
        with plans.part(rows) as part:
            part.promote_to_float64()
            yield part, theirs, rows


def _converge_by_multigrid(
    plans: Plans,
    stops: list[Stopping],
    looked: Callable[[], None],
    continuation: Continuation | None = None,
) -> Level | None:
    """Solves the levels from the coarsest down to this one. Returns the next coarser."""
    level, restarted = None, False
    plans.drop_u()
    if multigrid.coarsens(plans):
        coarse, eps_ratio = multigrid.coarsened(plans)
        limits = parameters.COARSE_TOL, parameters.COARSE_MAX_ITER
        rough = [Stopping(*limits, needs_proof=False) for _ in stops]
        coarser = _converge_by_multigrid(coarse, rough, lambda: None)
        usable = np.array([stop.error < parameters.FAILED_LEVEL_ERROR for stop in rough])
        level = Level(coarse, eps_ratio, coarser, usable)
        multigrid.settle(coarse)
        restarted = multigrid.start_from(level, plans, [stop.error for stop in stops])
    restart_u(plans)
    rungs = plans.truncation.rungs
    audit(plans, rungs, np.minimum(rungs + 1, plans.truncation.pruned), parameters.UNSEEN_AT_START)
    if continuation and restarted:
        continuation.refine(plans)
    for stop in stops:
        stop.forget()
    courses = _courses(plans, stops, level)
    _iterate(plans, courses, level, looked)
    for part, theirs, rows in _in_float64(plans, courses):
        _iterate(part, theirs, level and level.select(rows), looked)
    return level


def _iterate(
    plans: Plans,
    courses: list[Course],
    level: Level | None,
    looked: Callable[[], None],
    until_slow: bool = False,
) -> None:
    """Until each problem has ended or needs float64, or, if so asked, needs the multigrid."""
    rows = list(range(len(plans)))
    while rows:
        theirs, leaving = [courses[k] for k in rows], [False] * len(rows)
        with plans.part(rows) as part:
            iteration = Iteration(part, theirs, level and level.select(rows))
            while not any(leaving):
                iteration()
                looked()
                leaving = [course.leaves for course in theirs]
                if until_slow and not all(leaving):
                    slow = planning.needs_multigrid(part, theirs)
                    leaving = [a or b for a, b in zip(leaving, slow, strict=True)]
        rows = [k for k, left in zip(rows, leaving, strict=True) if not left]
