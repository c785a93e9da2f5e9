"""Runs one cycle for some problems, and reports on it. The order is the same on every device."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from se2cuda.solvers.engine import hierarchy, parameters
from se2cuda.solvers.engine.audit import audit, climb
from se2cuda.solvers.engine.execute import Executor, HalfStep, iterations
from se2cuda.solvers.engine.policy import Control, Cycle, Report
from se2cuda.solvers.engine.quasi_newton import QuasiNewton
from se2cuda.solvers.engine.state import State, absent, totals
from se2cuda.solvers.engine.transfers import restrict
from se2cuda.solvers.engine.truncation import pruning_cut


@dataclass
class Batch:
    """Problems that are on the same method, in the same type."""

    rows: list[int]  # in the batch that they were split from
    controls: list[Control]
    run: Executor
    level: hierarchy.Level | None = None
    quasi_newton: QuasiNewton | None = None

    def split(self) -> list["Batch"]:
        """Return a batch for each mode among its problems."""
        modes, run, parts = [control.mode for control in self.controls], self.run, []
        if len(set(modes)) == 1:
            return [self]
        for mode in sorted(set(modes)):
            own = [k for k, theirs in enumerate(modes) if theirs == mode]
            part = Executor(run.problem.select(own), run.state.select(own), run.tol)
            parts.append(Batch([self.rows[k] for k in own], [self.controls[k] for k in own], part))
            if mode:
                parts[-1].level = self.level and self.level.select(own)
                parts[-1].quasi_newton = self.quasi_newton and self.quasi_newton.select(own)
        return parts

    @classmethod
    def merged(cls, first: Executor, parts: list["Batch"]) -> "Batch":
        """Return the batch that these were split from, whose executor was the given one."""
        rows = [row for part in parts for row in part.rows]
        controls, order = [c for part in parts for c in part.controls], np.argsort(rows).tolist()
        for part in parts:
            part.run.state.defect = absent(part.run.state.defect)
        state = State.merged([part.run.state for part in parts], order)
        run = Executor(first.problem, state, first.tol)
        return cls(sorted(rows), [controls[k] for k in order], run)


def relaxed_cycle(batch: Batch, cycles: list[Cycle]) -> list[Report]:
    """Audit the stencils, correct from the coarser grids, and iterate, as each problem asks."""
    run, state, second = batch.run, batch.run.state, batch.run.problem.second
    errors, earlier = [control.error for control in batch.controls], state.truncation
    was_whole = [control.has_failed_check and not second.leaves_holes for control in batch.controls]
    extra = audit(run, np.array([cycle.may_miss for cycle in cycles]), np.array(was_whole))

    run.cut = pruning_cut(run.tol, min(errors))
    run.reweigh_tiles()
    run.debiasing_steps = min(cycle.debiasing_steps for cycle in cycles)
    shares = [cycle.correction for cycle in cycles]
    if batch.level and any(shares):
        hierarchy.correct(run, batch.level, errors, shares)
        run.step_u_after_jump()
        extra += np.array(shares) > 0
    run.balance_masses()

    steps = iterations(list(zip(*(cycle.omegas for cycle in cycles), strict=False)))
    certifies = np.array([cycle.certifies for cycle in cycles])
    taken = np.where(certifies[:, None], run.truncations.whole, state.truncation)
    if batch.level and not certifies.all():
        sides = run.run(steps, taken, hierarchy.keeping_defect(run))
    elif certifies.any() and second.certifies_by_mass and not any(c.is_last for c in cycles):
        sides = _certify_by_mass(run, steps, taken, certifies)
    else:
        sides = run.run(steps, taken)
    return _check_convergence(batch, cycles, sides, extra, taken, earlier)


def quasi_newton_cycle(batch: Batch, cycles: list[Cycle]) -> list[Report]:
    """Evaluate the next trial of each problem's line search, by one plain iteration."""
    run, climber, level = batch.run, batch.quasi_newton, batch.level
    whole, extra = run.whole_kernel(), np.full(len(cycles), bool(level))
    assert climber is not None
    climber.propose(run, [cycle.is_last for cycle in cycles])
    defect = torch.empty_like(run.state.log_u)
    wanted = run.masses(True) if run.problem.first.eps_over_rho else None
    sides = run.run(iterations([1.0]), whole, lambda chunk, own: defect[:, chunk].copy_(own))
    if wanted is not None:  # the step aimed at the proximal point, which lies between
        defect += wanted.sub_(run.masses(True))
    reports = _check_convergence(batch, cycles, sides, extra, whole, whole)

    def from_coarser(rest: Tensor) -> Tensor:
        assert level is not None
        errors, shares = [r.error for r in reports], [parameters.CORRECTION_SHARE] * len(reports)
        before, run.state.defect = run.state.log_u.clone(), restrict(rest)
        hierarchy.correct(run, level, errors, shares)
        run.step_u_after_jump()
        return (run.state.log_u - before).nan_to_num_(0, 0, 0)

    # The state of a problem that ends here must stay as it is.
    both = zip(batch.controls, cycles, reports, strict=True)
    goes_on = [not (cycle.is_last or control.is_met_by(report)) for control, cycle, report in both]
    if any(goes_on):
        climber.learn(run, defect, from_coarser if level and all(goes_on) else None)
    return reports


def _certify_by_mass(
    run: Executor, steps: Sequence[HalfStep], taken: np.ndarray, certifies: np.ndarray
) -> list[Tensor]:
    """Take one iteration in which only one step has the whole kernel, and bound its errors.

    The whole kernel adds mass to a plan and takes none. So the marginal that the other step has
    seen is off by at most the mass that was added. The whole step is that of v if only it can find
    where mass should go.
    """
    own, holes = run.state.truncation, run.problem.second.leaves_holes
    run.tiles.expire()  # pairs that were found for a looser cut would miss too much
    (second,) = run.run(steps[:1], taken if holes else own)
    added = run.for_each_plan(lambda chunk: totals(run.masses(True, chunk)))
    added -= totals(run.masses(False))
    of_u = own if holes else taken
    (first,) = run.run(steps[1:], of_u, lambda chunk, defect: added[:, chunk].sub_(totals(defect)))
    bound = added.abs() * run.numbers(certifies.tolist())[:, None]
    return [second, (first.sum(2) + bound)[..., None]]


def _check_convergence(
    batch: Batch,
    cycles: list[Cycle],
    sides: list[Tensor],
    extra: np.ndarray,
    taken: np.ndarray,
    earlier: np.ndarray,
) -> list[Report]:
    """Read all that the reports need in one transfer, since a GPU idles during each.

    extra counts other convolutions; taken and earlier are the truncations in and before the cycle.
    """
    run, problem, state = batch.run, batch.run.problem, batch.run.state
    later, (_, pruned, whole) = run.readout.later, run.truncations
    second, first, weights = later(sides[0].sum(2)), later(sides[1].sum(2)), later(problem.weights)
    rounding = later(run.rounding()) if any(c.measures_rounding for c in cycles) else None
    may_end = problem.second.is_scaled_to_one and (taken == whole).all(1).any()
    mass = later(totals(run.masses(False))[:, 0]) if may_end else lambda: np.ones(len(cycles))
    if problem.second.has_energy:  # the trial of a line search may be wild enough to overflow it
        is_faulty = ~(later(state.log_centre.flatten(1).amax(1))() < math.inf)
        if (is_faulty & (batch.quasi_newton.is_plain if batch.quasi_newton else True)).any():
            raise ValueError("the energy's proximal map returned NaN or +inf")

    # A plan whose truncated kernel fell short has an infinite error, and leaves the stencils.
    if (lost := ~np.isfinite(first() + second())).any():
        climb(run, np.where(lost, np.clip(state.truncation + 1, pruned, whole), state.truncation))
    weighted = np.where(lost, math.inf, np.where(lost, 0, first()) * weights())
    tallies = np.stack([weighted, taken < whole, state.truncation != earlier]).sum(2)
    errors, inexact, deepened = problem.ranks.total(tallies, problem.device)
    count = min(len(cycle.omegas) for cycle in cycles)
    exact = (inexact == 0) & [cycle.omegas[count - 1] == 1 for cycle in cycles]
    errors += np.where(exact, abs(mass() - 1), 0)
    if rounding is None and (exact & (errors <= [c.tol for c in batch.controls])).any():
        rounding = later(run.rounding())
    roundings = np.nan_to_num(rounding(), posinf=0) if rounding else np.zeros(len(cycles))
    columns = count + extra / 2, errors, exact, deepened > 0, roundings
    return [Report(count, *row) for row in zip(*(c.tolist() for c in columns), strict=True)]
