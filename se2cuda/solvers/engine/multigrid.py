"""Coarser grids, which move information across the image in a few iterations.

The potentials eps log v hardly depend on eps or on the grid. So a level has half the side, the same
cost and orientations, and a larger eps. Each is solved once, which starts the level below. From
then on it is asked how that solution would move if its first marginal changed by the defect below,
and the answer corrects the smooth errors that the iterations there leave.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.engine import parameters
from se2cuda.solvers.engine.half_steps import HalfStep, iterations, restart_u, run, step_u
from se2cuda.solvers.engine.marginals import totals
from se2cuda.solvers.engine.per_problem import PerProblem
from se2cuda.solvers.engine.state import Plans
from se2cuda.solvers.engine.transfers import new_coarse, prolong, restrict
from se2cuda.solvers.engine.truncation import Truncation


@dataclass
class Level(PerProblem):
    plans: Plans  # solved exactly, for measures near the restricted ones; without u
    eps_ratio: float  # its eps over that of the level below
    coarser: "Level | None"
    usable: np.ndarray  # for each problem, whether it came near its solution there


def coarsens(plans: Plans) -> bool:
    return (
        max(plans.size) > parameters.COARSEST_SIDE
        and max(plans.first.softness, plans.second.softness) < parameters.LARGEST_SOFTNESS
        and plans.second.coarsens()
    )


def coarser_operator(
    operator: KernelOperator, height: int, width: int
) -> tuple[KernelOperator, float]:
    """And its eps over that of the given one."""
    eps_ratio = max(operator.stride_cost(height, width) / parameters.COARSE_STEP_COST, 1)
    return operator.coarsened(height, width, eps_ratio), eps_ratio


def coarsened(plans: Plans) -> tuple[Plans, float]:
    """The same problems on the next level, unsolved, and its eps ratio."""
    operator, eps_ratio = coarser_operator(plans.operator, *plans.size)
    first = plans.first.coarsened(eps_ratio, plans.chunks)
    second = plans.second.coarsened(eps_ratio, plans.chunks)
    log_v = new_coarse(plans.log_v).add_(second.first_guess(operator, first.measures))
    coarse = Plans(operator, first, second, plans.residual_weights, log_v, plans.ranks)
    coarse.truncation = Truncation(
        log_v.shape, plans.truncation.tol, operator.prunes, is_level=True
    )
    coarse.truncation.leave_stencils(np.array(second.leaves_holes))  # they cannot be interpolated
    return coarse, eps_ratio


def settle(plans: Plans) -> None:
    """Changes the first measures to those that the plans solve exactly, and lets go of u."""
    measures = plans.first.measures

    def absorb(chunk: slice, defect: Tensor) -> None:
        lacking = defect.div_(plans.first.marginal(chunk)).nan_to_num_(0)
        measures[:, chunk] *= lacking.neg_().add_(1).clamp_(1 / math.e, math.e)

    plans.truncation.freeze()
    plans.reweigh_tiles()
    plans.tiles.expire()
    run(plans, iterations([1.0], absorb))
    plans.first = plans.first.on(measures)
    plans.drop_u()


def start_from(level: Level, plans: Plans, errors: list[float]) -> bool:
    """Interpolates the level's potentials where a problem's own are worse. True if all were."""
    coarse = level.plans
    expected = min(parameters.START_ERROR * level.eps_ratio, parameters.LARGEST_START_ERROR)
    keeps = [e < expected or not usable for e, usable in zip(errors, level.usable, strict=True)]
    kept = _per_problem(keeps, plans).bool()
    reference, coarse_reference = plans.second.log_reference(), coarse.second.log_reference()
    for chunk in plans.chunks:
        potential = (coarse.log_v[:, chunk] - coarse_reference).mul_(level.eps_ratio)
        start = prolong(potential, *plans.size).nan_to_num_(0, 0, 0).add_(reference)
        plans.log_v[:, chunk] = plans.log_v[:, chunk].where(kept, start)
    return not any(keeps)


class Defect(PerProblem):
    """What the first marginals lacked before a plain step of u, restricted to the next level."""

    def __init__(self, plans: Plans) -> None:
        self.masses = new_coarse(plans.log_v, torch.bfloat16 if _crowded(plans) else None)

    def watch(self, chunk: slice, defect: Tensor) -> None:
        self.masses[:, chunk] = restrict(defect)

    def size(self, plans: Plans) -> Tensor:
        """In the measure of the residual."""
        return plans.mean(
            plans.for_each_plan(lambda chunk: totals(self.masses[:, chunk].float().abs()))
        )

    def take(self) -> Tensor:
        """So that the memory goes when the taker is done."""
        masses = self.masses
        del self.masses
        return masses


def correct(plans: Plans, level: Level, defect: Defect, errors: list[float]) -> None:
    """Follows a plain step of u, and ends with one.

    The correction is shortened, or dropped, until it raises the dual objective of the transport
    between the two present marginals. The step of u that shows this is needed in any case.
    """
    first = copy.copy(plans.first)

    def move(chunk: slice) -> Tensor:
        """Adds some of the change to log v, and returns what its own term gains."""
        step = prolong(change[:, chunk] * further, *plans.size)
        plans.log_v[:, chunk] += step
        return totals(step.mul_(plans.second.marginal(chunk)))

    def outcome(faults: Tensor | float) -> np.ndarray:
        return plans.readout.now(plans.mean(gain + plans.first_term(first) + faults))

    before = plans.first_term(first)
    noise = parameters.OBJECTIVE_NOISE * torch.finfo(plans.log_v.dtype).eps * (1 + before.abs())
    plans.drop_u()
    lifts = [max(parameters.SMALLEST_DEFECT / max(error, 1e-30), 1) for error in errors]
    lift = _per_problem(lifts, plans)
    change = _response(level, defect, lift, False).to(
        torch.float16 if _crowded(plans) else lift.dtype
    )
    gain, taken, trying = noise - before, 0.0, [True] * len(plans)
    for length in (*parameters.STEP_LENGTHS, 0.0):
        further = _per_problem([(length - taken) * still for still in trying], plans) / lift
        gain += plans.for_each_plan(move)
        gains = outcome(step_u(plans) * 0)  # which is NaN where a stencil fell short
        if not np.isfinite(gains).all():
            restart_u(plans)
            gains = outcome(0)
        taken, trying = length, [t and not g >= 0 for t, g in zip(trying, gains, strict=True)]
        if not any(trying):
            return


def _response(level: Level, defect: Defect, lift: Tensor | float, deep: bool) -> Tensor:
    """The level's answer to lift times the defect: a change of log v below, on its own grid.

    It is deep if that is not the grid being solved.
    """
    solved = level.plans
    measures = defect.take().to(solved.log_v.dtype).mul_(lift)
    for chunk in solved.chunks:
        share = measures[:, chunk].div_(solved.first.marginal(chunk)).nan_to_num_(0)
        share.clamp_(-parameters.LARGEST_DEFECT, parameters.LARGEST_DEFECT)
        share.add_(1).mul_(solved.first.measures[:, chunk])
    plans = copy.copy(solved)
    plans.first, plans.second = solved.first.on(measures), copy.copy(solved.second)
    plans.log_v = solved.log_v.clone()
    _v_cycle(plans, level.coarser, deep)
    change = plans.log_v.sub_(solved.log_v).nan_to_num_(0, 0, 0)
    change.mul_(min(level.eps_ratio, parameters.LARGEST_GAIN))
    change.clamp_(-parameters.LARGEST_CORRECTION, parameters.LARGEST_CORRECTION)
    plans.second.make_feasible(change, plans.chunks)
    return change


def _v_cycle(plans: Plans, coarser: Level | None, deep: bool) -> None:
    sweeps, factor = parameters.SWEEPS, parameters.SWEEP_OMEGA
    if coarser is None:
        sweeps, factor = parameters.COARSEST_SWEEPS[deep], parameters.COARSEST_OMEGA
    u, v = HalfStep(True), HalfStep(False)
    steps = [u, *iterations([factor] * (sweeps - 1)), v]
    if coarser is None:
        run(plans, steps)
        return
    defect = Defect(plans)
    run(plans, [*steps, HalfStep(True, 1.0, defect.watch)])
    plans.drop_u()
    change = _response(coarser, defect, 1.0, True)
    for chunk in plans.chunks:
        plans.log_v[:, chunk] += prolong(change[:, chunk], *plans.size)
    run(plans, [u, v])


def _crowded(plans: Plans) -> bool:
    """If so, what waits beside u, v and the levels is held in 16 bits, which is ample for it."""
    return plans.log_v.shape[1] >= parameters.CROWD


def _per_problem(values: Sequence[float], plans: Plans) -> Tensor:
    return plans.numbers(values).view(-1, 1, 1, 1, 1)
