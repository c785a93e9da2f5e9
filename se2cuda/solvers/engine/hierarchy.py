"""Coarser grids, which move information across the image in a few iterations.

The potentials eps log u and eps log v hardly depend on eps or on the grid. So a level has half the
side, the same cost and orientations, and a larger eps. Each is solved once, which starts the level
below. From then on it is asked how that solution would move if its first marginal changed by the
defect below, and the answer corrects the smooth errors that the iterations there leave.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.engine import parameters
from se2cuda.solvers.engine.execute import STEP_U, STEP_V, Executor, Watcher, iterations
from se2cuda.solvers.engine.problem import Problem
from se2cuda.solvers.engine.state import State, absent, members
from se2cuda.solvers.engine.tiles import Tiles
from se2cuda.solvers.engine.transfers import new_coarse, prolong, restrict


@dataclass(frozen=True)
class Level:
    problem: Problem  # for measures near the restricted ones, which the state solves exactly
    state: State  # without u
    held: Tensor  # its first marginals
    tiles: Tiles
    eps_ratio: float  # its eps over that of the level below
    coarser: "Level | None"

    def select(self, rows: Sequence[int]) -> "Level":
        problem, state = self.problem.select(rows), self.state.select(rows)
        coarser = self.coarser and self.coarser.select(rows)
        return settled(problem, state, self.eps_ratio, coarser)


def kernel_widths(problem: Problem) -> float:
    """Return how many of them information must cross, or 0 if no coarser grid could help."""
    kernel, size = problem.kernel, problem.size
    if not (kernel.traits.scales and problem.second.coarsens):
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
    problem, log_v = run.problem, run.state.log_v
    kept = run.numbers(keeps).view(-1, 1, 1, 1, 1) > 0
    reference, coarse_reference = (p.second.log_reference() for p in (problem, coarse.problem))
    for chunk in problem.chunks:
        potential = (coarse.state.log_v[:, chunk] - coarse_reference).mul_(ratio)
        start = prolong(potential, *problem.size).nan_to_num_(0, 0, 0).add_(reference)
        log_v[:, chunk] = log_v[:, chunk].where(kept, start)


def settled(problem: Problem, state: State, ratio: float, coarser: Level | None) -> Level:
    """Return a level whose first measures are changed to those that its v solves exactly."""
    run = Executor(problem, state, parameters.COARSE_TOL)
    state.truncation = np.minimum(state.truncation, run.truncations.pruned)
    run.tiles.lifetime = math.inf  # it must keep one kernel from one correction to the next

    def absorb(chunk: slice, defect: Tensor) -> None:
        ratios = defect.div_(run.masses(True, chunk)).nan_to_num_(0).neg_().add_(1)
        members(problem.first.measures, chunk).mul_(ratios.clamp_(1 / math.e, math.e))

    # A step that searches for its pairs does not sum quite the same as those that reuse them.
    count = 1 + int((state.truncation == run.truncations.pruned).any() or not problem.ranks.alone)
    run.run(
        [STEP_U] * (state.log_u.dim() < state.log_v.dim()) + iterations([1.0] * count),
        watcher=absorb,
    )
    first = problem.first.on(problem.first.measures)
    held = run.masses(True) if first.eps_over_rho else first.measures
    state.log_u = absent(state.log_u)
    return Level(replace(problem, first=first), state, held, run.tiles, ratio, coarser)


def keeping_defect(run: Executor) -> Watcher:
    """Return a watcher that restricts the defect of a step into the state."""
    state = run.state
    state.defect = absent(state.defect)  # one that no correction has used makes room
    state.defect = new_coarse(run.problem.first.measures, run.problem.first.dtype)

    def keep(chunk: slice, defect: Tensor) -> None:
        state.defect[:, chunk] = restrict(defect)

    return keep


def correct(run: Executor, level: Level, errors: Sequence[float], shares: Sequence[float]) -> None:
    """Add these shares of the level's answer to log v. The next step must be a plain one of u.

    The errors are about the size of the state's defect, which is used up.
    """
    lifts = [max(parameters.SMALLEST_DEFECT / max(error, 1e-30), 1) for error in errors]
    lift, share = (run.numbers(x).view(-1, 1, 1, 1, 1) for x in (lifts, shares))
    run.drop_u()
    run.state.defect.mul_(lift)
    change = _v_cycle(level, run.state).to(lift.dtype).mul_(share / lift)
    for chunk in run.problem.chunks:
        members(run.state.log_v, chunk).add_(prolong(members(change, chunk), *run.problem.size))


def _v_cycle(level: Level, below: State) -> Tensor:
    """Solve the level roughly with the defect from below added, and return how v has moved."""
    solved, first = level.state, level.problem.first
    measures, below.defect = below.defect.to(first.dtype), absent(below.defect)
    for chunk in level.problem.chunks:
        ratios = members(measures, chunk).div_(members(level.held, chunk)).nan_to_num_(0)
        ratios.clamp_(-parameters.LARGEST_DEFECT, parameters.LARGEST_DEFECT).add_(1)
        ratios.mul_(members(first.measures, chunk))
    state = replace(solved, log_v=solved.log_v.clone(), log_centre=solved.log_centre.clone())
    problem = replace(level.problem, first=first.on(measures))
    run = Executor(problem, state, parameters.COARSE_TOL, level.tiles)
    sweeps = 1 if level.coarser else parameters.COARSEST_ITERATIONS
    steps = [STEP_U, *iterations([parameters.SWEEP_OMEGA] * sweeps), STEP_V]
    if level.coarser:
        run.run([*steps, STEP_U], watcher=keeping_defect(run))
        correct(run, level.coarser, [1.0] * len(problem), [1.0] * len(problem))
        steps = [STEP_U, STEP_V]
    run.run(steps)
    change = state.log_v.sub_(solved.log_v).nan_to_num_(0, 0, 0)
    return change.mul_(min(level.eps_ratio, parameters.LARGEST_GAIN))
