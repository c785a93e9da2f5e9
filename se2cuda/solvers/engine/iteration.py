"""The iterations of some problems up to the next look at their errors, and the steering after it.

A GPU stands idle whenever the host reads from it. So all that a look needs comes in one transfer,
and whatever can be queued before that is.
"""

import math
from collections.abc import Callable

import numpy as np
from torch import Tensor

from se2cuda._inputs import widest
from se2cuda._traffic import reads_are_free
from se2cuda.solvers.engine import multigrid
from se2cuda.solvers.engine.audit import Auditor
from se2cuda.solvers.engine.course import Course
from se2cuda.solvers.engine.half_steps import HalfStep, Omega, iterations, run
from se2cuda.solvers.engine.marginals import totals
from se2cuda.solvers.engine.multigrid import Defect, Level
from se2cuda.solvers.engine.state import Plans

Pending = Callable[[], np.ndarray]


class Iteration:
    def __init__(self, plans: Plans, courses: list[Course], level: Level | None) -> None:
        self.plans, self.courses, self.level = plans, courses, level
        self._reads_freely = reads_are_free(plans.log_v.device)
        self._weights = plans.readout.later(plans.residual_weights)
        self._audit = Auditor(plans, courses)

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

        stepped = rungs  # those of the last step of u
        if any(proving) and not defect and plans.second.is_proved_by_mass:
            sides, stepped = self._prove_by_mass(omegas[0], rungs, proving)
        else:
            sides = run(plans, iterations(omegas, defect.watch if defect else None), rungs)

        due = [e and c.stopping.n_iter >= c.audit_at for c, e in zip(courses, ending, strict=True)]
        second, first = (plans.readout.later(side.sum(2)) for side in sides)
        rounding = plans.readout.later(plans.rounding()) if any(proving + due) else None
        smooth = plans.readout.later(defect.size(plans)) if defect else None
        highest = plans.second.highest_target()
        checked = None if highest is None else plans.readout.later(highest)
        moved: list[int] = []
        if defect and not self._reads_freely:  # its verdict then brings the errors with it
            moved = self._correct(defect, correctable, [c.foreseen_error for c in courses])
        if checked and not (checked() < math.inf).all():
            raise ValueError("the energy's proximal map returned NaN or +inf")
        self._observe((first(), second()), rungs, omegas[-1], proving, moved, rounding)
        plans.second.end_cycles(np.array(ending), np.array([c.stopping.error for c in courses]))
        if defect and smooth:
            for course, size in zip(courses, smooth().tolist(), strict=True):
                course.smooth_share = size / max(course.stopping.error, math.ulp(0))
            if self._reads_freely:
                self._correct(defect, correctable, [c.stopping.error for c in courses])
        self._audit(np.maximum(stepped, truncation.rungs), proving, due, ending)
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

    def _prove_by_mass(
        self, omega: Omega, rungs: np.ndarray, proving: list[bool]
    ) -> tuple[list[Tensor], np.ndarray]:
        """Only one step takes the whole kernel. Returns the errors, and the rungs of that of u.

        The whole kernel adds mass to a plan and takes none. So the marginal that the other step
        has seen is off by at most the mass that was added. The whole step is that of v if only it
        can find where mass should go.
        """
        plans, own = self.plans, self.plans.truncation.rungs
        of_v, of_u = (rungs, own) if plans.second.leaves_holes else (own, rungs)
        lacking = plans.log_v.new_empty(plans.log_v.shape[:2], dtype=widest(plans.log_v))

        def watch(chunk: slice, defect: Tensor) -> None:
            lacking[:, chunk] = totals(defect)

        (second,) = run(plans, [HalfStep(False, omega)], of_v)
        (first,) = run(plans, [HalfStep(True, omega, watch)], of_u)
        added = (plans.first.mass() - lacking - plans.second.mass()).abs()
        added *= plans.numbers(proving)[:, None]
        return [second, (first.sum(2) + added)[..., None]], of_u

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

    def _correct(self, defect: Defect, ended: list[bool], errors: list[float]) -> list[int]:
        """Returns the problems that it has moved."""
        assert self.level is not None
        rows = [k for k, c in enumerate(self.courses) if ended[k] and c.wants_correction(errors[k])]
        if rows:
            level, defect = self.level.select(rows), defect.select(rows)
            with self.plans.part(rows) as part:
                multigrid.correct(part, level, defect, [errors[k] for k in rows])
        return rows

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
