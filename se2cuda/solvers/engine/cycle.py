"""Runs one cycle for some problems, and reports on it. The order is the same on every device."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from se2cuda.backends import formulas
from se2cuda.solvers.engine import hierarchy, parameters
from se2cuda.solvers.engine.audit import audit, climb
from se2cuda.solvers.engine.execute import STEP_U, Executor, HalfStep, iterations
from se2cuda.solvers.engine.policy import Control, Cycle, Report
from se2cuda.solvers.engine.quasi_newton import QuasiNewton
from se2cuda.solvers.engine.state import EVERY_MEMBER, State, absent, members
from se2cuda.solvers.engine.workspace import Reading

Readings = TypeVar("Readings", np.ndarray, Tensor)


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
        if len(parts) == 1:
            return parts[0]
        rows = [row for part in parts for row in part.rows]
        controls, order = [c for part in parts for c in part.controls], np.argsort(rows).tolist()
        for part in parts:
            part.run.state.defect = absent(part.run.state.defect)
        state = State.merged([part.run.state for part in parts], order)
        run = Executor(first.problem, state, first.tol)
        return cls(sorted(rows), [controls[k] for k in order], run)


def relaxed_cycle(batch: Batch, cycles: list[Cycle]) -> list[Report]:
    """Audit the stencils, correct from the coarser grids, and iterate, as each problem asks."""
    run, second = batch.run, batch.run.problem.second
    omegas, may_miss, visits, checks, ends, _, debiasing_steps = zip(*cycles, strict=True)
    errors, earlier = [control.error for control in batch.controls], run.state.truncation
    extra = np.array(visits) > (0 if batch.level else math.inf)
    if min(may_miss) < math.inf:
        was_whole = [c.has_failed_check and not second.leaves_holes for c in batch.controls]
        extra = extra + audit(run, np.array(may_miss), np.array(was_whole))
    run.debiasing_steps = min(debiasing_steps)
    certifies, taken = np.array(checks), run.state.truncation
    taken = taken + certifies[:, None] * (run.truncations.whole - taken)
    by_mass = second.certifies_by_mass and True in checks and True not in ends
    keeps_defect = batch.level is not None and False in checks

    def launch() -> None:
        run.convolver.reweigh()
        if batch.level and any(visits):
            shares = [float(count > 0) for count in visits]
            hierarchy.correct(run, batch.level, errors, shares, min(filter(None, visits)))
            run.run([STEP_U])  # a correction is smooth, so the pair lists still serve
        run.balance_masses()
        each = zip(*omegas, strict=False)
        steps = iterations([own[0] if {*own} == {own[0]} else own for own in each])
        if by_mass and not keeps_defect:
            _certify_by_mass(run, steps, taken)
        else:
            run.run(steps, taken, run.keep_defect if keeps_defect else None, reports=True)
        _measure(run, cycles, taken)

    run.work.recorded(None, launch)
    bounded = certifies if by_mass and not keeps_defect else None
    return _check_convergence(batch, cycles, extra, taken, earlier, bounded)


def quasi_newton_cycle(batch: Batch, cycles: list[Cycle]) -> list[Report]:
    """Evaluate the next trial of each problem's line search, by one plain iteration."""
    run, climber, level = batch.run, batch.quasi_newton, batch.level
    whole, extra, work = run.whole_kernel(), np.full(len(cycles), bool(level)), run.work
    assert climber is not None
    climber.propose(run, [cycle.is_last for cycle in cycles])
    defect = torch.empty_like(run.state.log_u)

    def gather(chunk: slice, own: Tensor) -> None:
        work.compute(
            formulas.affine, members(defect, chunk), members(defect, chunk), 1.0, own, 1.0, 0.0
        )

    def launch() -> None:
        # With a penalty the step aims at the proximal point, and the gradient at the old marginal.
        is_penalised = run.problem.first.eps_over_rho > 0
        work.compute(formulas.same, defect, run.masses(True) if is_penalised else 0.0)
        run.run(iterations([1.0]), whole, gather, reports=True)
        if is_penalised:
            work.compute(formulas.affine, defect, defect, 1.0, run.masses(True), -1.0, 0.0)
        _measure(run, cycles, whole)

    work.recorded(None, launch)
    reports = _check_convergence(batch, cycles, extra, whole, whole)

    def from_coarser(rest: Tensor) -> Tensor:
        assert level is not None
        errors, shares = [r.error for r in reports], [parameters.CORRECTION_SHARE] * len(reports)
        before = run.state.log_u.clone()

        def respond() -> None:
            run.keep_defect(EVERY_MEMBER, rest)
            hierarchy.correct(run, level, errors, shares, visits=1)
            run.step_u_after_jump()

        work.recorded(None, respond)
        return (run.state.log_u - before).nan_to_num_(0, 0, 0)

    # The state of a problem that ends here must stay as it is.
    both = zip(batch.controls, cycles, reports, strict=True)
    goes_on = [not (cycle.is_last or control.is_met_by(report)) for control, cycle, report in both]
    if any(goes_on):
        climber.learn(run, defect, from_coarser if level and all(goes_on) else None)
    return reports


def _certify_by_mass(run: Executor, steps: Sequence[HalfStep], taken: np.ndarray) -> None:
    """Take one iteration in which only one step has the whole kernel, and read its masses.

    The whole kernel adds mass to a plan and takes none. So the marginal that the other step has
    seen is off by at most the mass that was added. The whole step is that of v if only it can find
    where mass should go. The first marginal is fixed, so its mass may be measured afterwards.
    """
    own, holes = run.state.truncation, run.problem.second.leaves_holes

    def add_up(chunk: slice, defect: Tensor) -> None:
        run.work.compute(formulas.same, members(run.readings()[Reading.LACKING], chunk), defect)

    run.run(steps[:1], taken if holes else own, reports=True)
    run.run(steps[1:], own if holes else taken, add_up, reports=True)


def _measure(run: Executor, cycles: list[Cycle], taken: np.ndarray) -> None:
    """Leave what the reports need beside the errors. A residual check needs it all."""
    may_be_exact = True in (taken == run.truncations.whole).all(1)
    if may_be_exact or True in [cycle.measures_rounding for cycle in cycles]:
        run.measure(False, rounding=True)
        run.measure(True, rounding=True)
    if run.problem.second.has_energy:
        run.work.compute(formulas.is_faulty, run.readings()[Reading.FAULTS], run.state.log_centre)


def scaling_sizes(readings: Readings) -> Readings:
    """Return how many roundings of each plan's marginals its scalings cause.

    Each log-scaling is rounded once. Their sum is about the cost of a move, which the kernel
    computes with a few roundings more.
    """
    cost = abs(readings[Reading.MOMENT_OF_U] + readings[Reading.MOMENT_OF_V])
    return cost + (readings[Reading.SIZE_OF_U] + readings[Reading.SIZE_OF_V]) / 4


def _check_convergence(
    batch: Batch,
    cycles: list[Cycle],
    extra: np.ndarray,
    taken: np.ndarray,
    earlier: np.ndarray,
    bounded: np.ndarray | None = None,
) -> list[Report]:
    """Read the cycle's one transfer, and return the reports.

    extra counts other convolutions; taken and earlier are the truncations in and before the cycle;
    and bounded says which problems were certified by mass.
    """
    run, problem, state = batch.run, batch.run.problem, batch.run.state
    readings, (_, pruned, whole) = run.work.read(), run.truncations
    if problem.second.has_energy:  # the trial of a line search may be wild enough to overflow it
        is_plain = batch.quasi_newton.is_plain if batch.quasi_newton else True
        if True in (readings[Reading.FAULTS, :, 0] > 0) & is_plain:
            raise ValueError("the energy's proximal map returned NaN or +inf")

    with np.errstate(all="ignore"):
        first, weights, masses = readings[[Reading.ERROR_OF_U, Reading.WEIGHT, Reading.MASS_OF_V]]
        if problem.is_debiased:
            first += readings[Reading.ERROR_OF_D]
        if bounded is not None:
            added = readings[Reading.MASS_OF_U] - masses - readings[Reading.LACKING]
            first += abs(added) * bounded[:, None]
        # A plan whose truncated kernel fell short has an infinite error, and leaves the stencils.
        lost, first = ~np.isfinite(first + readings[Reading.ERROR_OF_V]), first * weights
        if True in lost:
            first[lost], deeper = math.inf, np.clip(state.truncation + 1, pruned, whole)
            climb(run, np.where(lost, deeper, state.truncation))
        stray = abs(masses - 1) * weights if problem.second.is_scaled_to_one else 0 * weights
        sizes, changed = scaling_sizes(readings) * weights, state.truncation != earlier
        tallies = np.add.reduce([first, taken < whole, changed, stray, sizes], 2)
    count = min([len(cycle.omegas) for cycle in cycles])
    rows = problem.ranks.total(tallies, problem.device).T.tolist()
    resolution, reports = torch.finfo(state.log_v.dtype).eps, []
    measured = True in [cycle.measures_rounding for cycle in cycles]
    for cycle, control, others, row in zip(
        cycles, batch.controls, extra.tolist(), rows, strict=True
    ):
        error, inexact, deepened, stray_mass, size = row
        is_exact = not inexact and cycle.omegas[count - 1] == 1
        error += stray_mass if is_exact and stray_mass >= 0 else 0
        is_known = (measured or (is_exact and error <= control.tol)) and size < math.inf
        rounding = (1 / 4 + size) * resolution if is_known else 0.0
        reports += [Report(count, count + others / 2, error, is_exact, deepened > 0, rounding)]
    return reports
