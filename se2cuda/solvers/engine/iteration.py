"""One iteration of some problems on one grid, and the steering that follows from its errors."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from se2cuda._inputs import widest
from se2cuda.solvers.engine import multigrid, parameters
from se2cuda.solvers.engine.multigrid import Defect, Level
from se2cuda.solvers.engine.relaxation import Relaxation
from se2cuda.solvers.engine.state import Plans
from se2cuda.solvers.engine.stopping import Stopping


@dataclass
class Course:
    """What steers one problem."""

    stopping: Stopping
    relaxation: Relaxation
    audit_at: int = parameters.FIRST_AUDIT

    def advance(self) -> bool:
        """Counts an iteration. Returns whether its error is needed; a GPU stalls on each look."""
        stopping, cycle = self.stopping, self.relaxation
        stopping.n_iter += 1
        cycle.position += 1
        near = stopping.error < parameters.NEAR_END * stopping.tol
        every = parameters.LOOK_EVERY_NEAR_END if near else parameters.LOOK_EVERY
        due = cycle.position == cycle.length or cycle.position % every == 0
        return due or cycle.plain or stopping.n_iter >= stopping.max_iter

    def forget(self) -> None:
        self.stopping.forget()
        self.relaxation.forget()


class Iteration:
    def __init__(self, plans: Plans, courses: list[Course], level: Level | None) -> None:
        self.plans, self.courses, self.level = plans, courses, level
        self._factors: list[float] = []
        self._omega = plans.omega(1)
        self._on_stencils = True

    def __call__(self) -> bool:
        """Returns whether it looked at the errors."""
        plans, courses, truncation = self.plans, self.courses, self.plans.truncation
        proving = [course.stopping.wants_proof for course in courses]
        ending = [course.relaxation.ending for course in courses]
        factors = [1.0 if p else c.relaxation.omega for p, c in zip(proving, courses, strict=True)]
        if factors != self._factors or self._omega.dtype != plans.log_v.dtype:
            self._factors, self._omega = factors, plans.log_v.new_tensor(factors)
        rungs = earlier_rungs = truncation.rungs
        if any(proving):
            rungs = np.where(np.array(proving)[:, None], truncation.whole, rungs)
        defect = Defect(plans) if self.level and any(ending) else None

        second_errors, remaining = plans.step_v(self._omega, rungs)
        first_errors = plans.step_u(self._omega, rungs, defect.watch if defect else None)

        due = [course.advance() for course in courses]
        if not any(due + proving):
            return False
        auditing = [
            end and c.stopping.n_iter >= c.audit_at for c, end in zip(courses, ending, strict=True)
        ]
        errors = first_errors.sum(2) + remaining, second_errors.sum(2)
        self._observe(errors, rungs, proving, any(auditing))
        if defect:
            self._correct(defect, [e and not p for e, p in zip(ending, proving, strict=True)])
        if any(proving + auditing):
            self._audit(np.maximum(rungs, truncation.rungs), proving, auditing)
        self._note_changes((truncation.rungs != earlier_rungs).any(1))
        return True

    def _can_promote(self) -> bool:
        log_v = self.plans.log_v
        return log_v.dtype != widest(log_v) and self.courses[0].stopping.needs_proof

    def _observe(
        self, sides: tuple[Tensor, Tensor], rungs: np.ndarray, proving: list[bool], measure: bool
    ) -> None:
        """A plan whose stencil fell short makes the error infinite, and gets the whole kernel."""
        plans, both = self.plans, torch.stack(sides).cpu().numpy()
        lost = ~np.isfinite(both).all(0)
        plans.truncation.leave_stencils(lost)
        weighted = np.where(lost, 0, both[0]) * plans.residual_weights.cpu().numpy()
        tallies = np.stack([np.where(lost, math.inf, weighted), rungs < plans.truncation.whole])
        errors, stencils = plans.ranks.total(tallies.sum(2), plans.log_v.device).tolist()
        self._on_stencils = all(stencils)

        # An iteration that happens to be plain and whole is a proof too.
        proved = [
            proving[k] or (self._factors[k] == 1 and not stencils[k] and errors[k] <= stopping.tol)
            for k, stopping in enumerate(course.stopping for course in self.courses)
        ]
        if measure or any(proved):
            for course, rounding in zip(self.courses, plans.rounding().tolist(), strict=True):
                course.stopping.rounding = rounding
        can_promote = self._can_promote()
        for k, course in enumerate(self.courses):
            omega, cycle = self._factors[k], course.relaxation.length
            course.stopping.observe(
                errors[k], omega, cycle, proved=proved[k], can_promote=can_promote
            )
            course.relaxation.observe(errors[k])

    def _correct(self, defect: Defect, ended: list[bool]) -> None:
        assert self.level is not None
        errors, smooth = [c.stopping.error for c in self.courses], defect.size(self.plans)
        rows = [
            k
            for k, course in enumerate(self.courses)
            if ended[k]
            and course.stopping.running
            and not course.stopping.wants_proof
            and course.relaxation.corrected
            and smooth[k] > parameters.SMOOTH_SHARE * errors[k]
        ]
        if rows:
            level, defect = self.level.select(rows), defect.select(rows)
            with self.plans.part(rows) as part:
                multigrid.correct(part, level, defect, [errors[k] for k in rows])

    def _audit(self, stepped: np.ndarray, proving: list[bool], auditing: list[bool]) -> None:
        """Against the next stencil; but against the whole kernel if there is cause for doubt."""
        truncation = self.plans.truncation
        reach, allowed = np.zeros_like(stepped), np.zeros((len(stepped), 1))
        for k, course in enumerate(self.courses):
            stopping, cycle = course.stopping, course.relaxation
            if auditing[k]:
                course.audit_at = 2 * stopping.n_iter
            if stopping.running and (proving[k] or (auditing[k] and not stopping.wants_proof)):
                stuck = (
                    cycle.rate > parameters.STUCK_RATE and stopping.n_iter > parameters.FIRST_AUDIT
                )
                doubt = proving[k] or stuck
                reach[k] = truncation.whole if doubt else truncation.rungs[k] + 1
                allowed[k] = max(
                    parameters.UNSEEN_SHARE_OF_TOL * stopping.tol,
                    parameters.UNSEEN_SHARE_OF_ERROR * stopping.error,
                    stopping.rounding,
                )
        self.plans.audit(stepped, reach, allowed)

    def _note_changes(self, deepened: np.ndarray) -> None:
        changed = self.plans.ranks.total(deepened.astype(np.int64), self.plans.log_v.device)
        # Under a stencil float64 costs little, and its range may spare the whole kernel.
        wanted = any(c.stopping.wants_precision(self._on_stencils) for c in self.courses)
        if wanted and self._can_promote():
            self.plans.promote_to_float64()
            for course in self.courses:
                course.stopping.rounding = 0
                course.forget()
        for k in np.flatnonzero(changed):
            self.courses[k].forget()
