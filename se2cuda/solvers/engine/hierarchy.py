"""Coarser grids, which move information across the image in a few iterations.

The potentials eps log u and eps log v hardly depend on eps or on the grid. So a level has half the
side, the same cost, a larger eps, and half of the orientations if they are many. Each is solved
once, which starts the level below. From then on it is asked how that solution would move if its
first marginal changed by the defect below, and the answer corrects the smooth errors that the
iterations there leave.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from se2cuda.backends import formulas, recording
from se2cuda.backends.operations import Prolongation
from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.engine import parameters
from se2cuda.solvers.engine.execute import STEP_U, STEP_V, Executor, iterations
from se2cuda.solvers.engine.problem import Problem
from se2cuda.solvers.engine.state import State, absent, members
from se2cuda.solvers.engine.tiles import Tiles
from se2cuda.solvers.engine.transfers import prolong, prolong_orientations, restrict_orientations


@dataclass(frozen=True)
class Level:
    """A coarser grid with its solution. A correction works on copies of its measures and state."""

    problem: Problem
    measures: Tensor  # near the restricted first ones, and solved exactly by the state
    state: State  # without u
    held: Tensor  # its first marginals
    tiles: Tiles
    eps_ratio: float  # its eps over that of the level below
    coarser: "Level | None"
    responder: Executor | None  # holds those copies, if the level is small enough to keep them

    def select(self, rows: Sequence[int]) -> "Level":
        problem = self.problem.with_marginals(
            self.problem.first.on(self.measures), self.problem.second
        )
        run = Executor(problem.select(rows), self.state.select(rows), parameters.COARSE_TOL)
        return settled(run, self.eps_ratio, self.coarser and self.coarser.select(rows))


def kernel_widths(problem: Problem) -> float:
    """Return how many of them information must cross, or 0 if no coarser grid could help."""
    kernel, size = problem.kernel, problem.size
    if not (problem.traits.scales and problem.second.coarsens):
        return 0
    step_cost = kernel.stride_cost(*size) / 4
    if max(size) <= parameters.COARSEST_SIDE or step_cost > parameters.STIFF:
        return 0
    damping = max(problem.first.eps_over_rho, problem.second.eps_over_rho)
    reach = parameters.PENALTY_REACH / math.sqrt(damping) if damping else math.inf
    return min(max(size) * min(math.sqrt(step_cost), 1), reach)


def eps_ratio(kernel: KernelOperator, height: int, width: int) -> float:
    """Return the eps of the next coarser level over that of this kernel."""
    return max(kernel.stride_cost(height, width) / parameters.COARSE_STEP_COST, 1)


def interpolate(coarse: Executor, ratio: float, run: Executor, keeps: list[bool]) -> None:
    """Interpolate the potential of v from a solved coarser grid, unless a problem keeps its own."""
    problem, work = run.problem, run.work
    reference, coarse_reference = (p.second.log_reference() for p in (problem, coarse.problem))
    for chunk in problem.chunks:
        log_v, solved = members(run.state.log_v, chunk), members(coarse.state.log_v, chunk)
        potential = solved.new_empty(solved.shape)
        work.compute(formulas.affine, potential, solved, 1.0, coarse_reference, -1.0, 0.0)
        potential = prolong_orientations(work.backend, potential, problem.shape[2])
        start = prolong(work.backend, potential, *problem.size)
        work.compute(formulas.difference, start, start, 0.0, ratio)
        work.compute(
            formulas.affine, start if any(keeps) else log_v, start, 1.0, reference, 1.0, 0.0
        )
        if any(keeps):
            log_v.copy_(log_v.where(work.numbers(keeps) > 0, start))


def settled(run: Executor, ratio: float, coarser: Level | None) -> Level:
    """Return a level whose first measures are changed to those that its v solves exactly."""
    return run.work.recorded(None, _settle, run, ratio, coarser)


def _settle(run: Executor, ratio: float, coarser: Level | None) -> Level:
    problem, state, first, work = run.problem, run.state, run.problem.first, run.work
    state.truncation = np.minimum(state.truncation, run.truncations.pruned)
    run.tiles.lifetime = math.inf  # it must keep one kernel from one correction to the next

    def absorb(chunk: slice, defect: Tensor) -> None:
        measures, bounds = members(first.measures, chunk), (1 / math.e, math.e)
        wanted = run.masses(True, chunk)
        work.compute(formulas.perturbed, measures, measures, defect, wanted, -1.0, *bounds)

    # A step that searches for its pairs does not sum quite the same as those that reuse them.
    searches = run.truncations.pruned in state.truncation and not run.tiles.are_listed
    count = 1 + (searches or not problem.ranks.alone)
    run.run(
        [STEP_U] * (state.log_u.ndim < state.log_v.ndim) + iterations([1.0] * count), None, absorb
    )

    def kept(fields: Tensor) -> Tensor:
        is_copied = work.is_lasting and fields.ndim == 5
        return (
            work.compute(formulas.same, torch.empty_like(fields), fields) if is_copied else fields
        )

    if first.eps_over_rho:
        first.reweigh()
    measures = kept(first.measures)
    held = kept(run.masses(True)) if first.eps_over_rho else measures
    solved = State.of(kept(state.log_v))
    solved.truncation, solved.log_centre = state.truncation, kept(state.log_centre)
    run.drop_u()
    return Level(
        problem, measures, solved, held, run.tiles, ratio, coarser, run if work.is_lasting else None
    )


def correct(
    run: Executor, level: Level, errors: Sequence[float], shares: Sequence[float], visits: int
) -> None:
    """Add these shares of the level's answer to log v. The next step must be a plain one of u.

    The errors are about the size of the state's defect, which is used up. Each level asks the next
    one `visits` times: once in a V-cycle, and twice in a W-cycle.
    """
    lifts = [max(parameters.SMALLEST_DEFECT / max(error, 1e-30), 1) for error in errors]
    gain = min(level.eps_ratio, parameters.LARGEST_GAIN)
    run.drop_u()
    responder = _given_defect(level, run, lifts)
    responder.work.recorded(("respond", visits), _respond, responder, level, visits)
    work, change = responder.work, responder.state.log_v
    del responder
    gains = work.by_problem(
        [gain * share / lift for share, lift in zip(shares, lifts, strict=True)]
    )
    work.compute(formulas.difference, change, change, level.state.log_v, gains)
    change = prolong_orientations(work.backend, _as(run.state.log_v, change), run.problem.shape[2])
    run.work.backend.perform(Prolongation(run.state.log_v, change, adds=True))


def _as(like: Tensor, fields: Tensor) -> Tensor:
    """Return the fields in its type. The levels stay in theirs when a solve widens."""
    if fields.dtype != like.dtype:
        recording.flush()
        return fields.to(like.dtype)
    return fields


def _given_defect(level: Level, below: Executor, lifts: Sequence[float]) -> Executor:
    """Return an executor for the level's problem, with the lifted defect from below added."""
    problem, solved, defect = level.problem, level.state, _as(level.held, below.state.defect)
    if not below.work.is_lasting:
        below.state.defect = absent(defect)
    if defect.shape != level.held.shape:
        defect = restrict_orientations(below.work.backend, defect)
    if (run := level.responder) is None:  # the measures take the place of the defect
        log_v, log_centre = torch.empty_like(solved.log_v), torch.empty_like(solved.log_centre)
        state = replace(solved, log_v=log_v, log_centre=log_centre)
        problem = problem.with_marginals(problem.first.on(defect), problem.second)
        run = Executor(problem, state, parameters.COARSE_TOL, level.tiles)
    bounds = 1 - parameters.LARGEST_DEFECT, 1 + parameters.LARGEST_DEFECT
    given = level.measures, defect, level.held, run.work.by_problem(lifts)
    run.work.compute(formulas.perturbed, run.problem.first.measures, *given, *bounds)
    return run


def _respond(run: Executor, level: Level, visits: int) -> None:
    """Solve the level roughly for the executor's measures, from the solution for its own."""
    run.problem.first.reweigh()
    run.work.compute(formulas.same, run.state.log_v, level.state.log_v)
    if level.state.log_centre.ndim == level.state.log_v.ndim:
        run.work.compute(formulas.same, run.state.log_centre, level.state.log_centre)
    # A V-cycle takes one more iteration in place of the second visit.
    sweeps = 2 - visits if level.coarser else parameters.COARSEST_ITERATIONS
    steps = [STEP_U, *iterations([parameters.SWEEP_OMEGA] * sweeps), STEP_V]
    if level.coarser:
        ones = [1.0] * run.problem.shape[0]
        shares = [parameters.VISIT_SHARE] * len(ones)
        for _ in range(visits):
            run.run([*steps, STEP_U], None, run.keep_defect)
            correct(run, level.coarser, ones, shares, visits)
        steps = [STEP_U, STEP_V]
    run.run(steps)
