"""The Sinkhorn divergence from its three transports: of a to b, and of each to itself."""

from collections.abc import Sequence

import torch
from torch import Tensor

from se2cuda._inputs import GRID, capturing
from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.dual import Dual
from se2cuda.solvers.job import Job
from se2cuda.solvers.transport_solve import problems, solve_dual

# Of the distance between nearly equal measures, for the residual; their divergence is then right to
# a few per cent. The finest such tol is about what float64 can reach on a large grid.
NEAR_SHARE, FINEST_TOL = 0.02, 1e-11


def divergence_tols(job: Job, distance: Tensor, masses: Tensor) -> Tensor:
    """Return the tol of each transport, from the L1 distance and the total mass of its measures.

    A residual as large as that distance would leave nothing of the divergence or its slope.
    """
    share = (2 * distance / masses).cpu().double()
    tols = (NEAR_SHARE * share).clamp(min(FINEST_TOL, job.tol), job.tol)
    return tols.where(share > 0, job.tol)  # equal measures cancel at any tol


def solve_divergence(
    job: Job,
    operator: KernelOperator,
    a: Tensor,
    b: Tensor,
    penalties: list[float],
    learning: bool,
    sloped: Sequence[bool],
) -> Dual:
    """Return the divergence of checked measures, with its slopes by those that are `sloped`."""
    tols: list[Tensor | None] = [None] * 3
    if job.tol and not capturing(a) and problems(a, b).numel():
        own = divergence_tols(job, (a - b).abs_().sum(GRID), a.sum(GRID) + b.sum(GRID))
        # A measure that is broadcast serves all of its pairs.
        tols = [own, *(own if own.shape == x.shape[:-3] else own.min() for x in (a, b))]
    between = solve_dual(job, operator, a, b, penalties, tols[0], learning, sloped)
    value, geometry_slope, residual = between.value, between.geometry_slope, between.residual
    for x, tol, slope, has_slope in zip((a, b), tols[1:], between.slopes, sloped, strict=True):
        itself = solve_dual(job, operator, x, x, penalties, tol, learning, [has_slope] * 2)
        value, geometry_slope = value - itself.value / 2, geometry_slope - itself.geometry_slope / 2
        slope -= ((itself.slopes[0] + itself.slopes[1]) / 2).to(slope.dtype)
        residual = torch.maximum(residual, itself.residual)
    if operator.traits.symmetric:
        # Equal measures are at the minimum of 0, which terms that were solved differently may miss.
        equal = (a == b).flatten(-3).all(-1)
        value = value.masked_fill(equal, 0)
        if learning:
            geometry_slope = geometry_slope.masked_fill(equal[..., None].cpu(), 0)
        for slope in between.slopes:
            if slope.dim():
                slope.masked_fill_(equal[..., None, None, None], 0)
    return Dual(value, between.slopes, geometry_slope, residual)
