"""The Sinkhorn divergence from its three transports: of a to b, and of each to itself."""

from collections.abc import Sequence

import torch
from torch import Tensor

from se2cuda._inputs import GRID, capturing, warn_the_caller
from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.path_form import Paths
from se2cuda.kernels.probes import is_symmetric
from se2cuda.solvers.dual import Dual
from se2cuda.solvers.job import Job
from se2cuda.solvers.transport_solve import problems, solve_dual
from se2cuda.solvers.value_error import FINEST_TOL, allowed_error, mean_mass, solve_to_value

# Of the distance between nearly equal measures, for the residual; their divergence is then right to
# a few per cent.
NEAR_SHARE = 0.02
ROUNDINGS = 16  # that the terms of a divergence may carry


def divergence_tols(job: Job, distance: Tensor, masses: Tensor) -> Tensor:
    """Return the tol of each transport, from the L1 distance and the total mass of its measures.

    A residual as large as that distance would leave nothing of the divergence or its slope.
    """
    share = (2 * distance / masses).cpu().double()
    tols = (NEAR_SHARE * share).clamp(min(FINEST_TOL, job.tol), job.tol)
    return tols.where(share > 0, job.tol)  # equal measures cancel at any tol


def check_two_way(name: str, operator: KernelOperator) -> None:
    """Raise for one-way paths, along which a measure is not the nearest to itself."""
    if isinstance(form := operator.form, Paths) and form.hops.cost.is_one_way:
        raise ValueError(
            f"{name} needs paths that go both ways, and forward_only or a drift would make it "
            "negative; compare by sinkhorn(a, b, kernel).value, or take a kernel without those"
        )


def warn_if_negative(
    job: Job,
    operator: KernelOperator,
    values: Tensor,
    offsets: Tensor,
    masses: Tensor,
    like: Tensor,
) -> None:
    """Give the cause, if a divergence is under 0 by more than its error.

    It is the value of a converged transport less its offset, between measures like these.
    """
    rounding = ROUNDINGS * torch.finfo(like.dtype).eps * offsets.abs()
    if (
        job.leaves_doubt
        or not (values < -rounding - allowed_error(job, operator, 0 * values, masses)).any()
    ):
        return
    cause = "positive definite; try less anisotropy, or dearer turns"
    if not is_symmetric(operator, like):
        cause = "symmetric, so that a move and its return differ in cost"
    warn_the_caller(f"{job.name} is negative, and so no distance: the kernel is not {cause}")


def solve_between(
    job: Job,
    operator: KernelOperator,
    a: Tensor,
    b: Tensor,
    penalties: list[float],
    tols: Tensor | None,
    offset: Tensor,
    learning: bool = False,
    sloped: Sequence[bool] = (False, False),
) -> Dual:
    """Return the transport from a to b, solved until its value less the offset is right."""

    def solve(own: Job, a: Tensor, b: Tensor, tols: Tensor | None, start: Tensor | None) -> Dual:
        return solve_dual(
            own, operator, a, b, penalties, tols, learning, sloped, start, own.tol > 0
        )

    return solve_to_value(job, operator, solve, (a, b), penalties, tols, offset)[0]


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
    check_two_way(job.name, operator)
    tols: list[Tensor | None] = [None] * 3
    if job.tol and not capturing(a) and problems(a, b).numel():
        own = divergence_tols(job, (a - b).abs_().sum(GRID), a.sum(GRID) + b.sum(GRID))
        # A measure that is broadcast serves all of its pairs.
        tols = [own, *(own if own.shape == x.shape[:-3] else own.min() for x in (a, b))]
    selves = [
        solve_dual(job, operator, x, x, penalties, tol, learning, [has_slope] * 2)
        for x, tol, has_slope in zip((a, b), tols[1:], sloped, strict=True)
    ]
    offset = (selves[0].value + selves[1].value) / 2
    between = solve_between(job, operator, a, b, penalties, tols[0], offset, learning, sloped)
    value, geometry_slope, residual = (
        between.value - offset,
        between.geometry_slope,
        between.residual,
    )
    for itself, slope in zip(selves, between.slopes, strict=True):
        geometry_slope = geometry_slope - itself.geometry_slope / 2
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
    if job.tol and (residual <= job.tol).all():
        warn_if_negative(job, operator, value, offset, mean_mass(operator, a, b), a)
    return Dual(value, between.slopes, geometry_slope, residual)
