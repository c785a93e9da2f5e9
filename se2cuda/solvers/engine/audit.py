"""Measures the mass that the stencils miss. It follows a plain step of u, which fixes the rest."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from se2cuda._inputs import widest
from se2cuda._traffic import reads_are_free
from se2cuda.backends.interface import Pruning
from se2cuda.solvers.engine.course import Course
from se2cuda.solvers.engine.half_steps import restart_u
from se2cuda.solvers.engine.marginals import LARGEST_LOG_MASS, members, totals
from se2cuda.solvers.engine.state import Plans
from se2cuda.solvers.engine.truncation import SKIPPED, plans_at, tiles_at


class Auditor:
    """Audits against the next stencil; but against the whole kernel if there is cause for doubt.

    Where a read costs, the mass is only measured. If the next look shows that too much of it was
    missed, the audit is done then.
    """

    def __init__(self, plans: Plans, courses: list[Course]) -> None:
        self.plans, self.courses = plans, courses
        self._unseen: tuple[Callable[[], np.ndarray], np.ndarray] | None = None  # and its limit

    def __call__(
        self, stepped: np.ndarray, proving: list[bool], due: list[bool], ending: list[bool]
    ) -> None:
        plans, missing = self.plans, self._found_missing()
        at_once = reads_are_free(plans.log_v.device) or any(proving) or bool(missing)
        for k in missing:
            self.courses[k].audit_at, due[k] = 0, ending[k]
        if not any(proving + due):
            return
        reach, allowed = np.zeros_like(stepped), np.zeros((len(stepped), 1))
        for k, course in enumerate(self.courses):
            stopping = course.stopping
            if due[k]:
                course.audit_at = 2 * stopping.n_iter
            cannot_wait = k in missing or not stopping.wants_proof
            if stopping.running and (proving[k] or (due[k] and cannot_wait)):
                choose = np.maximum if proving[k] or course.is_stuck else np.minimum
                reach[k] = choose(plans.truncation.rungs[k] + 1, plans.truncation.pruned)
                allowed[k] = course.allowed_unseen
        if at_once:
            audit(plans, stepped, reach, allowed)
        elif (missed := _unseen(plans, reach)) is not None:
            self._unseen = plans.readout.later(missed), allowed

    def _found_missing(self) -> list[int]:
        """The problems that missed too much at the last measurement."""
        if self._unseen is None:
            return []
        (unseen, limit), self._unseen = self._unseen, None
        return np.flatnonzero(~(unseen() <= limit).all(1)).tolist()


def audit(
    plans: Plans, stepped: np.ndarray, reach: np.ndarray, allowed: np.ndarray | float
) -> None:
    """Deepens the stencils that miss over the allowed share of the mass on the rungs `reach`.

    The step of u was on the rungs `stepped`, and is repeated where it no longer holds.
    """
    truncation, readout = plans.truncation, plans.readout
    if not (truncation.rungs < (reach := np.minimum(reach, truncation.whole))).any():
        return
    aimed, weights = readout.later(_aimed(plans)), readout.later(plans.residual_weights)

    def share(rungs: np.ndarray) -> np.ndarray:
        unknown = np.where(rungs == stepped, SKIPPED, rungs)
        if unknown.max() == SKIPPED:
            return np.ones(rungs.shape)
        found = readout.now(_mass(plans, unknown))
        with np.errstate(all="ignore"):
            return np.where((unknown == SKIPPED) | (weights() == 0), 1, found / aimed())

    truncation.deepen(share, reach, allowed)
    if rows := np.flatnonzero((truncation.rungs > stepped).any(1)).tolist():
        with plans.part(rows) as part:
            restart_u(part)


def _unseen(plans: Plans, reach: np.ndarray) -> Tensor | None:
    """What an audit would first find: the share of its mass that each plan misses."""
    truncation = plans.truncation
    if not (suspect := truncation.rungs < (reach := np.minimum(reach, truncation.whole))).any():
        return None
    share = _mass(plans, np.where(suspect, reach, SKIPPED)) / _aimed(plans)
    return (share - 1) * (plans.residual_weights > 0)


def _aimed(plans: Plans) -> Tensor:
    return plans.for_each_plan(lambda chunk: totals(plans.first.marginal(chunk)))


def _mass(plans: Plans, rungs: np.ndarray) -> Tensor:
    """That each plan holds within its rung."""

    def of_chunk(chunk: slice) -> Tensor:
        log_u, log_v = members(plans.log_u, chunk), members(plans.log_v, chunk)
        masses = log_u.new_zeros(log_u.shape[:2].numel(), dtype=widest(log_u))
        for rung, index in plans.truncation.by_rung(rungs[:, chunk], masses.device):
            known = Pruning(log_masses=plans.tile_masses(True, chunk, np.array(rung)))
            tiles = tiles_at(known, index)
            smoothed = plans.truncation.at(rung, plans.operator, plans_at(log_v, index), tiles)
            log_mass = smoothed.add_(plans_at(log_u, index))
            log_mass.clamp_(-LARGEST_LOG_MASS, LARGEST_LOG_MASS)  # exp is slow to underflow
            masses.index_copy_(0, index, totals(log_mass.exp_()))
        return masses.view(len(plans), -1)

    return plans.for_each_plan(of_chunk)
