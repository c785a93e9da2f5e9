"""Estimates whether coarser grids, or softer kernels, would pay."""

import math

import numpy as np

from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.engine import eps_scaling, multigrid, parameters
from se2cuda.solvers.engine.course import Course
from se2cuda.solvers.engine.state import Plans
from se2cuda.solvers.engine.transfers import coarse_size


def _widths(operator: KernelOperator, height: int, width: int) -> float:
    """Across the grid, for a kernel that counts as at least a cell wide."""
    return max(height, width) * min(math.sqrt(operator.stride_cost(height, width)) / 2, 1)


def suits_multigrid(plans: Plans, stiffest: float = parameters.STIFF) -> bool:
    """Whether there are smooth errors that iterations are slow to remove."""
    return (
        multigrid.coarsens(plans)
        and plans.operator.stride_cost(*plans.size) / 4 < stiffest
        and _widths(plans.operator, *plans.size) >= parameters.NARROWEST_GRID
    )


def _works(plans: Plans) -> tuple[float, float]:
    """Of one iteration, and of all the calls on coarser grids."""
    truncation = plans.truncation
    fields = np.where(truncation.rungs < truncation.pruned, 1, parameters.WHOLE_KERNEL_WORK)
    cells = plans.ranks.total(fields.sum(keepdims=True), plans.log_v.device).item()
    cells *= plans.log_v.shape[2:].numel()
    levels = math.ceil(math.log2(max(plans.size) / parameters.COARSEST_SIDE))
    return parameters.ITERATION_WORK + cells, parameters.LEVEL_WORK * levels


def _pays(widths: float, work: float, overhead: float) -> bool:
    saved = parameters.ITERATIONS_PER_WIDTH * widths - parameters.MULTIGRID_ITERATIONS
    return saved * work > overhead


def needs_eps_scaling(plans: Plans) -> bool:
    """Dear turns alone need none, if they grow cheap enough on the way to the coarsest level."""
    operator, (height, width) = plans.operator, plans.size
    if not eps_scaling.stage_count(operator, height, width):
        return False
    soft = suits_multigrid(plans, parameters.SOFT)
    if soft and _pays(_widths(operator, height, width), *_works(plans)):
        while max(height, width) > parameters.COARSEST_SIDE:
            operator, _ = multigrid.coarser_operator(operator, height, width)
            height, width = coarse_size(height), coarse_size(width)
    return eps_scaling.stage_count(operator, height, width) > 0


def _is_slow(course: Course) -> bool:
    """By the rate of a cycle that has just ended; or sooner, by that of the second iteration."""
    stopping, cycle = course.stopping, course.relaxation
    if stopping.wants_proof or stopping.n_iter + parameters.CYCLE_LENGTHS[0] > stopping.max_iter:
        return False
    if cycle.position == 0:
        return stopping.error * min(cycle.rate, 1) ** parameters.CYCLES_TO_GO > stopping.tol
    is_known = stopping.n_iter == 2 and stopping.first_rate < 1  # not if a stencil fell short
    foreseen = stopping.error * stopping.first_rate**parameters.ITERATIONS_TO_GO
    return is_known and foreseen > stopping.tol


def needs_multigrid(plans: Plans, courses: list[Course]) -> list[bool]:
    """For problems that have gone without. On a small grid, its many calls outweigh its gain."""
    slow = [_is_slow(course) for course in courses]
    if not any(slow):
        return slow
    work, overhead = _works(plans)
    if _pays(_widths(plans.operator, *plans.size), work, overhead):
        freedom = plans.first.freedom(plans.log_u) + plans.second.freedom(plans.log_v)
        if not freedom or _pays(parameters.PENALTY_REACH / math.sqrt(freedom), work, overhead):
            return slow
    return [
        is_slow and course.stopping.n_iter * work > parameters.OVERDUE * overhead
        for is_slow, course in zip(slow, courses, strict=True)
    ]
