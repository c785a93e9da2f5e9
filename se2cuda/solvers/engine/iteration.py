"""The iterations of some problems up to the next look at their errors, and the steering after it.

A GPU stands idle whenever the host reads from it. So all that a look needs comes in one transfer,
and whatever can be queued before that is.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from se2cuda._inputs import widest
from se2cuda._traffic import reads_are_free
from se2cuda.solvers.engine import audit, multigrid, parameters
from se2cuda.solvers.engine.marginals import totals
from se2cuda.solvers.engine.multigrid import Defect, Level
from se2cuda.solvers.engine.relaxation import Relaxation
from se2cuda.solvers.engine.state import HalfStep, Omega, Plans, iterations
from se2cuda.solvers.engine.stopping import Stopping

Pending = Callable[[], np.ndarray]


@dataclass
class Course:
    """What steers one problem."""

    stopping: Stopping
    relaxation: Relaxation
    audit_at: int = parameters.FIRST_AUDIT
    smooth_share: float = 1.0  # of the error, that survived the latest restriction
    needs_float64: bool = False

    @property
    def leaves(self) -> bool:
        return self.needs_float64 or not self.stopping.running

    def advance(self, freely: bool) -> bool:
        """Counts an iteration. Returns whether to look at its error, which may cost nothing."""
        stopping, cycle = self.stopping, self.relaxation
        stopping.n_iter += 1
        cycle.position += 1
        if cycle.position == cycle.length or stopping.n_iter + 1 >= stopping.max_iter:
            return True
        if not freely:
            return cycle.lacks_a_start or cycle.position % parameters.LOOK_EVERY_ON_A_GPU == 0
        near = stopping.error < parameters.NEAR_END * stopping.tol
        every = parameters.LOOK_EVERY_NEAR_END if near else parameters.LOOK_EVERY
        # The last iteration of a cycle can be the proof, if the one before it is looked at.
        return cycle.plain or cycle.position % every == 0 or (near and cycle.ending)

    def forget(self) -> None:
        self.stopping.forget()
        self.relaxation.forget()


class Iteration:
    def __init__(self, plans: Plans, courses: list[Course], level: Level | None) -> None:
        self.plans, self.courses, self.level = plans, courses, level
        self._reads_freely = reads_are_free(plans.log_v.device)
        self._weights = plans.readout.later(plans.residual_weights)
        self._unseen: tuple[Pending, np.ndarray] | None = None  # and how much of it is allowed

    def __call__(self) -> None:
        plans, courses, truncation = self.plans, self.courses, self.plans.truncation
        proving = [course.stopping.wants_proof for course in courses]
        rungs = earlier_rungs = truncation.rungs
        truncation.follow(min(course.stopping.error for course in courses))
        plans.reweigh_tiles()
        if any(proving):
            rungs = np.where(np.array(proving)[:, None], truncation.whole, rungs)
        omegas, ending = self._schedule(proving)
        correctable = [e and not p for e, p in zip(ending, proving, strict=True)]
        defect = Defect(plans) if self.level and any(correctable) else None

        if any(proving) and plans.second.is_proved_by_mass and not defect:
            sides = self._prove_by_mass(omegas[0], rungs, proving)
        else:
            sides = plans.run(iterations(omegas, defect.watch if defect else None), rungs)

        due = [e and c.stopping.n_iter >= c.audit_at for c, e in zip(courses, ending, strict=True)]
        second, first = (plans.readout.later(side.sum(2)) for side in sides)
        rounding = plans.readout.later(plans.rounding()) if any(proving + due) else None
        smooth = plans.readout.later(defect.size(plans)) if defect else None
        highest = plans.second.highest_target()
        checked = None if highest is None else plans.readout.later(highest)
        moved: list[int] = []
        if defect and not self._reads_freely:  # its verdict then brings the errors with it
            moved = self._correct(defect, correctable, [self._foreseen(c) for c in courses])
        if checked and not (checked() < math.inf).all():
            raise ValueError("the energy's proximal map returned NaN or +inf")
        self._observe((first(), second()), rungs, omegas[-1], proving, moved, rounding)
        if defect and smooth:
            for course, size in zip(courses, smooth().tolist(), strict=True):
                course.smooth_share = size / max(course.stopping.error, math.ulp(0))
            if self._reads_freely:
                self._correct(defect, correctable, [c.stopping.error for c in courses])
        self._audit(np.maximum(rungs, truncation.rungs), proving, due, ending)
        self._note_changes((truncation.rungs != earlier_rungs).any(1))

    def _schedule(self, proving: list[bool]) -> tuple[list[Omega], list[bool]]:
        """Each iteration's omegas up to the look, and whose cycles the last one ends."""
        omegas: list[Omega] = []
        while True:
            cycles = [course.relaxation for course in self.courses]
            ending = [cycle.ending for cycle in cycles]
            own = tuple(1.0 if p else c.omega for p, c in zip(proving, cycles, strict=True))
            omegas.append(own if len(set(own)) > 1 else own[0])
            if any([course.advance(self._reads_freely) for course in self.courses] + proving):
                return omegas, ending

    def _prove_by_mass(self, omega: Omega, rungs: np.ndarray, proving: list[bool]) -> list[Tensor]:
        """Only the step of u takes the whole kernel.

        That adds mass to a plan and takes none. So the second marginal, which the step of v has
        made exact, is then off by just the mass that was added.
        """
        plans = self.plans
        lacking = plans.log_v.new_empty(plans.log_v.shape[:2], dtype=widest(plans.log_v))

        def watch(chunk: slice, defect: Tensor) -> None:
            lacking[:, chunk] = totals(defect)

        (second,) = plans.run([HalfStep(False, omega)])
        (first,) = plans.run([HalfStep(True, omega, watch)], rungs)
        added = (1 - lacking - plans.second.mass()).abs() * plans.numbers(proving)[:, None]
        return [second, (first.sum(2) + added)[..., None]]

    def _can_promote(self) -> bool:
        log_v = self.plans.log_v
        return log_v.dtype != widest(log_v) and self.courses[0].stopping.needs_proof

    def _observe(
        self,
        sides: tuple[np.ndarray, np.ndarray],
        rungs: np.ndarray,
        omega: Omega,
        proving: list[bool],
        moved: list[int],
        rounding: Pending | None,
    ) -> None:
        """A plan whose stencil fell short makes the error infinite, and leaves the stencils."""
        plans, lost = self.plans, ~np.isfinite(sides[0] + sides[1])
        plans.truncation.leave_stencils(lost)
        weighted = np.where(lost, 0, sides[0]) * self._weights()
        tallies = np.stack([np.where(lost, math.inf, weighted), rungs < plans.truncation.whole])
        errors, inexact = plans.ranks.total(tallies.sum(2), plans.log_v.device).tolist()
        factors = np.broadcast_to(omega, len(plans)).tolist()

        # An iteration that happens to be plain and whole is a proof too, if nothing came after it.
        proved = [
            proving[k]
            or (
                factors[k] == 1
                and not inexact[k]
                and k not in moved
                and errors[k] <= course.stopping.tol
            )
            for k, course in enumerate(self.courses)
        ]
        if rounding or any(proved):
            levels = rounding() if rounding else plans.readout.now(plans.rounding())
            for course, level in zip(self.courses, levels.tolist(), strict=True):
                course.stopping.rounding = level
        can_promote = self._can_promote()
        for k, course in enumerate(self.courses):
            cycle = course.relaxation
            course.stopping.observe(
                errors[k], factors[k], cycle.length, proved=proved[k], can_promote=can_promote
            )
            cycle.observe(errors[k])

    @staticmethod
    def _foreseen(course: Course) -> float:
        """The error of the cycle that has just ended, if that goes like the one before."""
        return course.stopping.error * min(course.relaxation.rate or 1, 1)

    def _correct(self, defect: Defect, ended: list[bool], errors: list[float]) -> list[int]:
        """Returns the problems that it has moved."""
        assert self.level is not None
        rows = [
            k
            for k, course in enumerate(self.courses)
            if ended[k]
            and course.stopping.has_far_to_go(errors[k])
            and course.relaxation.corrected
            and course.smooth_share > parameters.SMOOTH_SHARE
        ]
        if rows:
            level, defect = self.level.select(rows), defect.select(rows)
            with self.plans.part(rows) as part:
                multigrid.correct(part, level, defect, [errors[k] for k in rows])
        return rows

    def _audit(
        self, stepped: np.ndarray, proving: list[bool], due: list[bool], ending: list[bool]
    ) -> None:
        """Against the next stencil; but against the whole kernel if there is cause for doubt.

        Where a read costs, the mass is only measured. If the next look shows that too much of it
        was missed, the audit is done then.
        """
        truncation, at_once = self.plans.truncation, self._reads_freely or any(proving)
        missing = []
        if self._unseen is not None:
            (unseen, limit), self._unseen = self._unseen, None
            missing = np.flatnonzero(~(unseen() <= limit).all(1)).tolist()
            for k in missing:
                self.courses[k].audit_at, due[k], at_once = 0, ending[k], True
        if not any(proving + due):
            return
        reach, allowed = np.zeros_like(stepped), np.zeros((len(stepped), 1))
        for k, course in enumerate(self.courses):
            stopping, cycle = course.stopping, course.relaxation
            if due[k]:
                course.audit_at = 2 * stopping.n_iter
            if stopping.running and (
                proving[k] or (due[k] and (k in missing or not stopping.wants_proof))
            ):
                stuck = (
                    cycle.rate > parameters.STUCK_RATE and stopping.n_iter > parameters.FIRST_AUDIT
                )
                doubt = proving[k] or stuck
                farthest = np.maximum(truncation.rungs[k] + 1, truncation.pruned)
                reach[k] = (
                    farthest if doubt else np.minimum(truncation.rungs[k] + 1, truncation.pruned)
                )
                allowed[k] = max(
                    parameters.UNSEEN_SHARE_OF_TOL * stopping.tol,
                    parameters.UNSEEN_SHARE_OF_ERROR * stopping.error,
                    stopping.rounding,
                )
        if at_once:
            audit.audit(self.plans, stepped, reach, allowed)
        elif (missed := audit.unseen(self.plans, reach)) is not None:
            self._unseen = self.plans.readout.later(missed), allowed

    def _note_changes(self, deepened: np.ndarray) -> None:
        plans, truncation = self.plans, self.plans.truncation
        tallies = np.stack([deepened, (truncation.rungs < truncation.pruned).sum(1)])
        changed, stencils = plans.ranks.total(tallies, plans.log_v.device)
        for course, is_changed, on_stencils in zip(
            self.courses, changed, stencils > 0, strict=True
        ):
            # On the CPU a stencil costs little more in float64, whose range may spare the whole
            # kernel. Many GPUs run that type at 1/64 of the rate, so there it comes last.
            early = self._reads_freely and on_stencils
            course.needs_float64 = course.stopping.wants_precision(early) and self._can_promote()
            if is_changed:
                course.forget()
