"""The Sinkhorn divergence from its three transports: of a to b, and of each to itself."""

from dataclasses import replace

import torch
from torch import Tensor

from se2cuda._inputs import GRID, capturing, warn_the_caller
from se2cuda.autodiff.values import Ends, Transport, Wanted
from se2cuda.engine.watch import Status
from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.probes import is_symmetric
from se2cuda.solvers.job import Effort, Job
from se2cuda.solvers.plans import solve_transport
from se2cuda.solvers.value_error import FINEST_TOL, allowed_error, mean_mass, solve_to_value

# Of the distance between nearly equal measures, for the residual; their divergence is then right to
# a few per cent.
NEAR_SHARE = 0.02
ROUNDINGS = 16  # that the terms of a divergence may carry


def divergence_tols(job: Job, distance: Tensor, masses: Tensor) -> Tensor:
    """Return the tol of each transport, from the L1 distance and the total mass of its measures.

    A residual as large as that distance would leave nothing of the divergence or its gradient.
    """
    share = (2 * distance / masses).cpu().double()
    tols = (NEAR_SHARE * share).clamp(min(FINEST_TOL, job.tol), job.tol)
    return tols.where(share > 0, job.tol)  # equal measures cancel at any tol


def check_two_way(name: str, operator: KernelOperator) -> None:
    """Raise for one-way paths, along which a measure is not the nearest to itself."""
    if operator.traits.walled and operator.walled.is_one_way:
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
    if not (values < -rounding - allowed_error(job, operator.eps, 0 * values, masses)).any():
        return
    cause = "positive definite; try less anisotropy, or dearer turns"
    if not is_symmetric(operator, like):
        cause = "symmetric, so that a move and its return differ in cost"
    warn_the_caller(f"{job.name} is negative, and so no distance: the kernel is not {cause}")


def with_needs(effort: Effort, job: Job, tols: Tensor) -> Effort:
    """Return the effort with a note, if max_iter may have cut short the work for a finer tol."""
    finest = tols.min().item() if tols.numel() else job.tol
    if finest < job.tol and Status.MAX_ITER in effort.statuses:
        return effort._replace(
            unmet=f"the residual of {finest:.1g} that nearly equal measures need"
        )
    return effort


def solve_divergence(job: Job, ends: Ends, wanted: Wanted) -> tuple[Transport, Effort]:
    """Return the transport between checked measures, with the divergence in place of its value."""
    operator, a, b, _ = ends
    check_two_way(job.name, operator)
    tols = None
    if job.tol and not capturing(a) and ends.batch.numel():
        tols = divergence_tols(job, (a - b).abs_().sum(GRID), a.sum(GRID) + b.sum(GRID))
    selves, effort = [], Effort()
    for x, has_gradient in zip((a, b), wanted.gradients, strict=True):
        # A measure that is broadcast serves all of its pairs.
        own = tols if tols is None or tols.shape == x.shape[:-3] else tols.min()
        both = wanted._replace(gradients=[has_gradient] * 2)
        itself, its_effort = solve_transport(job, ends._replace(a=x, b=x), both, own)
        selves.append((itself.value, sum(itself.gradients), itself.by_geometry, itself.residual))
        effort = effort.beside(its_effort)
    values, gradients, by_geometries, residuals = zip(*selves, strict=True)
    offset = torch.add(*values) / 2
    between, its_effort, _ = solve_to_value(job, ends, wanted, tols, None, offset)
    effort = effort.beside(its_effort)
    effort = effort if tols is None else with_needs(effort, job, tols)

    value, by_geometry = between.value - offset, between.by_geometry - sum(by_geometries) / 2
    residual = between.residual.maximum(torch.maximum(*residuals))
    for gradient, of_itself in zip(between.gradients, gradients, strict=True):
        gradient.sub_(of_itself.to(gradient.dtype), alpha=0.5)
    if operator.traits.symmetric:
        # Equal measures are at the minimum of 0, which terms that were solved differently may miss.
        equal = (a == b).flatten(-3).all(-1)
        value = value.masked_fill(equal, 0)
        if wanted.by_geometry:
            by_geometry = by_geometry.masked_fill(equal[..., None].cpu(), 0)
        for gradient in (gradient for gradient in between.gradients if gradient.dim()):
            gradient.masked_fill_(equal[..., None, None, None], 0)
    if job.tol and not effort.unmet and (residual <= job.tol).all():
        warn_if_negative(job, operator, value, offset, mean_mass(ends), a)
    return replace(between, value=value, by_geometry=by_geometry, residual=residual), effort
