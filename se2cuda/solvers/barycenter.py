"""Entropic Wasserstein barycenters."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import as_grid, as_tensor, broadcast, capturing, check_devices, check_values
from se2cuda.kernels.gibbs import GibbsKernel
from se2cuda.kernels.smoother import Smoother
from se2cuda.solvers.job import MAX_ITER, Job, check_balance, folded, rows, total_mass, unfolded
from se2cuda.solvers.plans import Plans
from se2cuda.solvers.sides import FixedMarginal, SharedMarginal


@dataclass(frozen=True)
class BarycenterResult:
    """
    Attributes:
        measure: the barycenter [..., N, H, W], with the mass of an input.
        residual: the L1 error of the plans' marginals for the whole kernel, as a share of the mass
            and averaged with the weights, [...].
        n_iter: the iterations that the slowest problem took.
        converged: residual <= tol, [...].
    """

    measure: Tensor
    residual: Tensor
    n_iter: int
    converged: Tensor


def barycentric_weights(weights: Any, members: int, like: Tensor, name: str) -> Tensor:
    """Weights [..., members] that sum to 1, in float64 where the device has it."""
    dtype = like.dtype if like.device.type == "mps" else torch.float64
    if weights is None:
        return like.new_full((members,), 1 / members, dtype=dtype)
    if isinstance(weights, Tensor):
        check_devices(**{name: like, "weights": weights})
    weights = as_tensor(weights, "weights").to(like.device, dtype)
    if weights.dim() == 0 or weights.shape[-1] != members:
        raise ValueError(
            f"weights must have the shape [..., {members}], one for each of the {name}, "
            f"not {list(weights.shape)}"
        )
    check_values(weights, "weights")
    if not capturing(weights) and (weights.amax(-1) == 0).any():
        raise ValueError("weights must not all be zero")
    weights = weights / weights.amax(-1, keepdim=True)
    return weights / weights.sum(-1, keepdim=True)


def solve_barycenters(
    job: Job, smoother: Smoother, measures: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """The barycenters of mass 1 and their residuals, for measures of any mass, folded or not."""
    batch = broadcast(measures=measures.shape[:-4], weights=weights.shape[:-1])
    members, *field = measures.shape[-4:]
    centres, residuals = (
        measures.new_empty(batch.numel(), *field),
        measures.new_empty(batch.numel()),
    )
    for group in job.groups(batch, measures, members):
        given, shares = rows(measures, 4, batch, group), rows(weights, 1, batch, group)
        first = FixedMarginal(smoother.backend, given)
        second = SharedMarginal(smoother.backend, shares, given)
        scalings = (given.new_zeros(given.shape) for _ in "uv")
        residuals[group] = job.solve(Plans(smoother, first, second, shares, *scalings))
        centres[group] = second.marginal(slice(None))[:, 0]
    return centres.view(*batch, *field), residuals.view(batch)


def barycenter(
    measures: Any,
    kernel: GibbsKernel,
    weights: Any = None,
    *,
    tol: float = 1e-3,
    max_iter: int = MAX_ITER,
    progress: bool = False,
) -> BarycenterResult:
    """The measure with the least weighted entropic transport cost to the given ones.

    Args:
        measures: [..., n, N, H, W], masses per cell with equal totals.
        kernel: the geometry and eps.
        weights: [..., n], not negative; they are scaled to sum to 1. Equal by default. Their batch
            axes broadcast with those of the measures, so [T, n] gives a whole path.
        tol: the residual to reach. 0 asks for exactly max_iter iterations.
        max_iter: a solve that stops here warns with `ConvergenceWarning`.
        progress: show a progress bar.

    The result is not differentiable.
    """
    given, measures = measures, as_grid(measures, "measures", ("n", "N", "H", "W")).detach()
    orientations = measures.shape[-3]
    smoother = Smoother(kernel, orientations, measures.device)
    weights = barycentric_weights(weights, measures.shape[-4], measures, "measures").detach()
    masses = total_mass(measures, "measures")
    check_balance(masses, "measures", given)
    with Job("barycenter", tol, max_iter, progress) as job:
        centres, residual = solve_barycenters(job, smoother, folded(measures)[0], weights)
    mass = masses.mean(-1)[..., None, None, None] * (centres.shape[-3] / orientations)
    return BarycenterResult(
        unfolded(centres * mass, orientations), residual, job.n_iter, job.converged(residual)
    )
