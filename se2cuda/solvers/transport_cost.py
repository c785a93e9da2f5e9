"""The Wasserstein cost itself, with no blur, between a lower and an upper bound."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import broadcast, float64_device, positive, warn_the_caller
from se2cuda._stored import Stored
from se2cuda._transforms import undifferentiated
from se2cuda.autodiff.values import Ends
from se2cuda.kernels.base import operator_for
from se2cuda.kernels.box import Box
from se2cuda.kernels.gibbs import GibbsKernel
from se2cuda.solvers.brackets import bracket_on_a_grid, bracket_sets
from se2cuda.solvers.job import MAX_ITER, ConvergenceWarning, Job, rows
from se2cuda.solvers.request import Footprint, as_ends, transport_request
from se2cuda.solvers.set_request import SetRequest, are_sets, slack_of, tensors_of
from se2cuda.solvers.simplex import Bracket

FIELDS = 24  # in float64, that are alive at once while the bounds are taken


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


def _on_grids(
    job: Job, kernel: GibbsKernel, a: Tensor, b: Tensor, slack: float
) -> Iterator[tuple[float, Bracket]]:
    """Yield the mass and the bounds at mass 1 of each problem."""
    given = Ends(unit := operator_for(kernel, a.shape[-3]), a, b)
    batch, device = given.batch, float64_device(a.device)
    footprint = Footprint(batch.numel(), others=8 * FIELDS * a.shape[-3:].numel(), one_by_one=True)
    request, ends = transport_request(job, given, slack, footprint)
    for k in range(batch.numel()):
        pair = [rows(x, 3, batch, slice(k, k + 1))[0].to(device).double() for x in request.measures]
        if box := Box.around(pair[0], pair[1], unit.traits):
            pair = [box.crop(x) for x in pair]
        mass = ends.copies * pair[0].sum().item()
        yield mass, bracket_on_a_grid(job, unit, *(x / x.sum() for x in pair))


def _of_sets(
    job: Job, kernel: GibbsKernel, tensors: list[Tensor], slack: float
) -> Iterator[tuple[float, Bracket]]:
    """Yield the same for sets."""
    request = SetRequest.checked(job.name, kernel._operator(), tensors, (math.inf, math.inf), slack)
    for k in range(request.batch.numel()):
        own = request.alone(k)
        yield own.sets[0].masses.cpu().double().sum().item(), bracket_sets(job, own)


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
    Wasserstein distance. It chooses eps itself, and finishes by a network simplex on the likely
    pairs where that is quicker. If the bounds do not come within rtol, it warns
    with `ConvergenceWarning`, and they still hold. It is not differentiable.

    Args:
        a, b: [..., N, H, W], masses per cell with equal totals; N = 1 is the plane. Or each is a
            `PoseSet`. Their batch axes broadcast.
            If rounding has left the totals apart, b is scaled to that of a.
        metric, spacing: as for `GibbsKernel`.
        rtol: the gap between the bounds to reach, as a share of the upper one.
        max_iter: the most iterations for each problem, over all values of eps. A round of the
            exact solver counts as one.
        progress: show a progress bar.

    Returns:
        A `TransportCostResult`.
    """
    rtol, kernel = positive(rtol, "rtol"), GibbsKernel(1.0, metric, spacing=spacing)
    if is_sets := are_sets(a, b):
        tensors, slack = tensors_of(a, b), slack_of(a, b)
        like, batch = tensors[1], tensors[1].shape[:-1]
    else:
        a, b, slack = as_ends(a, b)
        like, batch = a, broadcast(a=a.shape[:-3], b=b.shape[:-3])
    # The last roundings must not take a gap that was reached back over rtol.
    aim = max(rtol - 4 * torch.finfo(like.dtype).eps, rtol / 2)
    bounds, n_iter = torch.empty(batch.numel(), 2, dtype=torch.float64, device="cpu"), 0
    with Job.checked("transport_cost", aim, max_iter, progress).solving(batch.numel()) as job:
        each = (
            _of_sets(job, kernel, tensors, slack)
            if is_sets
            else _on_grids(job, kernel, a, b, slack)
        )
        for k, (mass, (*own, spent)) in enumerate(each):
            bounds[k], n_iter = mass * bounds.new_tensor(own), max(n_iter, spent)
            job.finish(1, spent)
    lower, upper = (
        _rounded(bounds[:, k], like, (-math.inf, math.inf)[k]).view(batch) for k in (0, 1)
    )
    converged = upper - lower <= rtol * upper
    if not converged.all():
        cause = "rounding allows no better"
        if n_iter >= job.max_iter:
            cause = f"max_iter={max_iter} was reached"
        which = f" for {int((~converged).sum())} of {converged.numel()}" if batch else ""
        gap = (1 - lower / upper)[~converged].max()
        warn_the_caller(
            f"transport_cost did not converge{which}: its bounds hold, but are {gap:.2g} apart, "
            f"above rtol={rtol:g}, and {cause}",
            ConvergenceWarning,
        )
    return TransportCostResult(lower, upper, lower + (upper - lower) / 2, converged, n_iter)
