"""The Wasserstein cost itself, with no blur, between a lower and an upper bound."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from se2cuda._inputs import float64_device, positive, warn_the_caller
from se2cuda._stored import Stored
from se2cuda._transforms import undifferentiated
from se2cuda.autodiff.values import Ends, total
from se2cuda.kernels.base import operator_for
from se2cuda.kernels.box import Box
from se2cuda.kernels.fused import Fused
from se2cuda.kernels.gibbs import GibbsKernel
from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.cost_bounds import block_bound, lower_bound, upper_bound
from se2cuda.solvers.job import MAX_ITER, ConvergenceWarning, Job, rows
from se2cuda.solvers.plans import solve_plan
from se2cuda.solvers.request import Footprint, as_ends, transport_request

FIELDS = 24  # in float64, that are alive at once while the bounds are taken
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


@dataclass(frozen=True)
class TransportCostResult(Stored):
    """The least cost of a transport, between two bounds. Tensors have the shape of the batch.

    Attributes:
        lower, upper: bounds on the least <C, P> over all plans P. They hold however early the solve
            has stopped.
        value: half-way between them.
        converged: whether upper - lower <= rtol * upper.
        n_iter: the iterations that the slowest problem took, over all of its values of eps.
    """

    lower: Tensor
    upper: Tensor
    value: Tensor
    converged: Tensor
    n_iter: int


def _estimate(unit: KernelOperator, a: Tensor, b: Tensor) -> float:
    """Return about the cost, from a much coarser grid. It is too high if mass moves little."""
    if (step := max(a.shape[1:]) // ESTIMATE_SIDE) < 2:
        return math.inf
    coarse = unit._replace(form=cast(Fused, unit.form).stretched(step))
    first, second = (avg_pool2d(x, step, ceil_mode=True, divisor_override=1) for x in (a, b))
    return _bracket(Job("", ESTIMATE_RTOL, ESTIMATE_MAX_ITER), coarse, first, second)[1]


def _bracket(job: Job, unit: KernelOperator, a: Tensor, b: Tensor) -> tuple[float, float, int]:
    """Return the bounds for one pair at mass 1, and the iterations that they took.

    unit is the kernel at eps 1, and job.tol is rtol. Each stage solves at one eps, and measures how
    much of the gap is due to blur, and how much to the mass that its plan leaves over. The next
    lowers eps and tol by what each part calls for.
    """
    lower, upper, rtol = 0.0, block_bound(unit, a, b), job.tol
    guess = BLUR_SHARE * rtol * (upper and min(upper, _estimate(unit, a, b)))
    # However small the answer, a first eps under half the cost of a step would only be slow.
    eps = max(guess, unit.stride_cost(*a.shape[1:]) / 8)
    tol = min(LOOSEST_TOL, FIRST_TOL_SHARE * eps / unit.largest_cost(*a.shape[1:]))
    spent, idle, narrowest, potential, half_log_b = 0, 0, math.inf, None, b.log() / 2
    while upper - lower > rtol * upper and spent < job.max_iter and idle < MOST_IDLE_STAGES:
        operator = unit.at_eps(eps)
        dtype = torch.float32 if tol >= FINEST_FLOAT32_TOL else torch.float64
        stage = Job(job.name, tol, job.max_iter - spent)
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
    job.finish(1, spent)
    return lower, upper, spent


def _rounded(bounds: Tensor, like: Tensor, towards: float) -> Tensor:
    """Return bounds in the type of the input, rounded away from the value that they hold."""
    near = bounds.to(like.dtype)
    is_inside = (near - bounds) * math.copysign(1, towards) < 0
    return near.nextafter(near.new_tensor(towards)).where(is_inside, near).to(like.device)


@undifferentiated("transport_cost")
def transport_cost(
    a: Any,
    b: Any,
    metric: Sequence[float] = (1.0, 1.0, 1.0),
    *,
    spacing: float = 1.0,
    rtol: float = 1e-3,
    max_iter: int = MAX_ITER,
    progress: bool = False,
) -> TransportCostResult:
    """Return the least cost of moving a to b, with no entropy, between two bounds.

    The cost of a move is the squared half-angle distance, so on the plane this is the square of the
    Wasserstein distance. It chooses eps itself. If the bounds do not come within rtol, it warns
    with `ConvergenceWarning`, and they still hold. It is not differentiable.

    Args:
        a, b: [..., N, H, W], masses per cell with equal totals; N = 1 is the plane. Their batch
            axes broadcast. If rounding has left the totals apart, b is scaled to that of a.
        metric, spacing: as for `GibbsKernel`.
        rtol: the gap between the bounds to reach, as a share of the upper one.
        max_iter: the most iterations for each problem, over all values of eps.
        progress: show a progress bar.

    Returns:
        A `TransportCostResult`.
    """
    (a, b, slack), rtol = as_ends(a, b), positive(rtol, "rtol")
    unit = operator_for(GibbsKernel(1.0, metric, spacing=spacing), a.shape[-3])
    # The last roundings must not take a gap that was reached back over rtol.
    aim = max(rtol - 4 * torch.finfo(a.dtype).eps, rtol / 2)
    job, given = Job.checked("transport_cost", aim, max_iter, progress), Ends(unit, a, b)
    batch, device = given.batch, float64_device(a.device)
    footprint = Footprint(batch.numel(), others=8 * FIELDS * a.shape[-3:].numel(), one_by_one=True)
    request, ends = transport_request(job, given, slack, footprint)
    bounds, n_iter = torch.empty(batch.numel(), 2, dtype=torch.float64, device="cpu"), 0
    with job.solving(batch.numel()) as job:
        for k in range(batch.numel()):
            pair = [
                rows(x, 3, batch, slice(k, k + 1))[0].to(device).double() for x in request.measures
            ]
            if box := Box.around(pair[0], pair[1], unit.traits):
                pair = [box.crop(x) for x in pair]
            *own, spent = _bracket(job, unit, *(x / x.sum() for x in pair))
            bounds[k] = ends.copies * pair[0].sum().item() * bounds.new_tensor(own)
            n_iter = max(n_iter, spent)
    lower, upper = (_rounded(bounds[:, k], a, (-math.inf, math.inf)[k]).view(batch) for k in (0, 1))
    converged = upper - lower <= rtol * upper
    if not converged.all():
        cause = "rounding allows no better"
        if n_iter >= job.max_iter:
            cause = f"max_iter={max_iter} was reached; mass that moves only a cell or two is slow"
        which = f" for {int((~converged).sum())} of {converged.numel()}" if batch else ""
        gap = (1 - lower / upper)[~converged].max()
        warn_the_caller(
            f"transport_cost did not converge{which}: its bounds hold, but are {gap:.2g} apart, "
            f"above rtol={rtol:g}, and {cause}",
            ConvergenceWarning,
        )
    return TransportCostResult(lower, upper, lower + (upper - lower) / 2, converged, n_iter)
