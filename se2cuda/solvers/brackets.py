"""Brackets the least cost of one transport at mass 1, on a grid or between sets.

Sinkhorn's method soon shows where mass goes, but is slow to remove the last blur from short moves.
The simplex is exact, but its time grows with the square of the poses. So it finishes the job.
"""

import math
from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from se2cuda.autodiff.values import Ends, Wanted, total
from se2cuda.geometry.frame import Frame
from se2cuda.kernels.domain import SOURCE, TARGET
from se2cuda.kernels.fused import Fused
from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.pose_set import Sorted
from se2cuda.kernels.sampling import poses_of
from se2cuda.kernels.sets import cost_of_a_step
from se2cuda.solvers.cost_bounds import block_bound, lower_bound, upper_bound
from se2cuda.solvers.job import Job
from se2cuda.solvers.plans import solve_plan
from se2cuda.solvers.set_plans import SetTransport, are_equal
from se2cuda.solvers.set_request import SetRequest
from se2cuda.solvers.simplex import FIRST_PAIRS, Bracket, finish_exactly

# The shares of the gap that is asked for, at which a stage aims its blur and its leftover mass.
BLUR_SHARE, REST_SHARE = 0.7, 0.15
LARGEST_STEP = 4  # of eps from one stage to the next; a longer one spoils the warm start
# Of eps over the largest cost. On DOTmark, the leftover mass then costs under a third of the blur.
FIRST_TOL_SHARE = 3
# A first estimate of the cost only has to pick eps, and so is taken on a small grid, and roughly.
ESTIMATE_SIDE, ESTIMATE_RTOL, ESTIMATE_MAX_ITER = 48, 0.05, 100
# The range of a stage's tol. Under the second, it is solved in float64 from the start.
LOOSEST_TOL, FINEST_FLOAT32_TOL, FINEST_TOL = 1e-3, 1e-5, 1e-13
# If this many stages in a row do not narrow the gap to this share, only rounding is left.
MOST_IDLE_STAGES, NARROWING = 4, 0.9
PAIRS_A_CELL = 8  # of the two supports, that cost the simplex as much as a cell does an iteration
ROUGH_TOL, ROUGH_MAX_ITER = 1e-2, 60  # of a solve that is only to show the simplex its pairs


def _estimate(unit: KernelOperator, a: Tensor, b: Tensor) -> float:
    """Return about the cost, from a much coarser grid. It is too high if mass moves little."""
    if (step := max(a.shape[1:]) // ESTIMATE_SIDE) < 2:
        return math.inf
    coarse = unit._replace(form=cast(Fused, unit.form).stretched(step))
    first, second = (avg_pool2d(x, step, ceil_mode=True, divisor_override=1) for x in (a, b))
    return bracket_on_a_grid(Job("", ESTIMATE_RTOL, ESTIMATE_MAX_ITER), coarse, first, second)[1]


def bracket_on_a_grid(job: Job, unit: KernelOperator, a: Tensor, b: Tensor) -> Bracket:
    """Return the bounds for one pair at mass 1, and the iterations that they took.

    unit is the kernel at eps 1, and job.tol is rtol. Each stage solves at one eps, and measures how
    much of the gap is due to blur, and how much to the mass that its plan leaves over. The next
    lowers eps and tol by what each part calls for. Once the stages have taken about as long as the
    simplex would, that takes over.
    """
    lower, upper, rtol = 0.0, block_bound(unit, a, b), job.tol
    guess = BLUR_SHARE * rtol * (upper and min(upper, _estimate(unit, a, b)))
    # However small the answer, a first eps under half the cost of a step would only be slow.
    eps = max(guess, unit.stride_cost(*a.shape[1:]) / 8)
    tol = min(LOOSEST_TOL, FIRST_TOL_SHARE * eps / unit.largest_cost(*a.shape[1:]))
    spent, idle, narrowest, potential, half_log_b = 0, 0, math.inf, None, b.log() / 2
    pairs = int(a.count_nonzero()) * int(b.count_nonzero()) * (unit.orientations // len(a)) ** 2
    budget = max(pairs // (PAIRS_A_CELL * a.numel()), ROUGH_MAX_ITER)
    while upper - lower > rtol * upper and spent < job.max_iter:
        if potential is not None and (spent >= budget or idle >= MOST_IDLE_STAGES):
            if budget >= job.max_iter:
                break
            return _finish(job, unit, a, b, potential, (lower, upper, spent))
        operator = unit.at_eps(eps)
        dtype = torch.float32 if tol >= FINEST_FLOAT32_TOL else torch.float64
        stage = Job(job.name, tol, min(job.max_iter, budget) - spent)
        start = None if potential is None else (half_log_b + potential / eps).to(dtype)
        plan, effort = solve_plan(stage, Ends(operator, a.to(dtype), b.to(dtype)), log_v=start)
        log_u, log_v = (log.double() for log in plan.logs)
        each = zip(plan.logs, plan.seen, (a, b), strict=True)
        residual = sum(total(((logs + seen).exp() - x).abs()).item() for logs, seen, x in each)
        # Half of the log of a measure is its scaling against itself, and so is no potential.
        potential = eps * (log_v - half_log_b).nan_to_num(-math.inf, -math.inf, -math.inf)
        of_plan, of_rest = upper_bound(operator, a, b, log_u, log_v, min(rtol, 1) / 100)
        lower = max(lower, lower_bound(operator, a, b, potential))
        upper = min(upper, of_plan + of_rest)
        spent, gap = spent + effort.n_iter, of_plan + of_rest - lower
        idle, narrowest = 0 if gap < NARROWING * narrowest else idle + 1, min(gap, narrowest)
        job.report(1, spent, 1 - lower / upper)

        blur, wanted = max(of_plan - lower, math.ulp(upper)), rtol * max(lower, upper / 2)
        shrink = min(max(BLUR_SHARE * wanted / blur, 1 / LARGEST_STEP), 1)
        allowed = REST_SHARE * max(wanted, shrink * blur)
        tol = max(min(tol, residual * allowed / max(of_rest, math.ulp(upper))), FINEST_TOL)
        eps *= shrink
    return lower, upper, spent


def _finish(
    job: Job, unit: KernelOperator, a: Tensor, b: Tensor, potential: Tensor, known: Bracket
) -> Bracket:
    """Return `finish_exactly` for the cells with mass, which are unfolded first."""
    a, b, potential = (x.repeat(unit.orientations // len(x), 1, 1) for x in (a, b, potential))
    form, frame, sets = cast(Fused, unit.form), Frame.of(a.shape, 1.0, (0.0, 0.0)), []
    for measure in (a, b):
        cells = measure.flatten().nonzero()[:, 0]
        sets.append(
            Sorted.of(poses_of(cells, frame)[None], measure.flatten()[None, cells], form, 1)
        )
    return finish_exactly(job, sets, form, potential[b > 0], known)


def bracket_sets(job: Job, request: SetRequest) -> Bracket:
    """Return the bounds for a request of one pair, whose kernel is at eps 1. job.tol is rtol."""
    if are_equal(request).item():
        return 0.0, 0.0, 0
    form, b = cast(Fused, request.operator.form), request.sets[TARGET]
    potential, spent = b.masses.new_zeros(b.order.shape[1]), 0
    eps = min(cost_of_a_step(own.poses, own.masses, form) for own in request.sets)
    is_small = min(int(own.masses.count_nonzero()) for own in request.sets) <= FIRST_PAIRS
    if job.max_iter > 1 and eps < math.inf and not is_small:  # or else all pairs are taken anyway
        rough = Job(job.name, ROUGH_TOL, min(ROUGH_MAX_ITER, job.max_iter - 1))
        blurred = request._replace(operator=request.operator.at_eps(eps))
        transport = SetTransport(blurred, (SOURCE, TARGET), Wanted())
        spent = transport.solve(rough).n_iter
        potential = b.as_given(transport.found.potentials[TARGET][:, 0, 0])[0]
    return finish_exactly(job, request.sets, form, potential, (0.0, math.inf, spent))
