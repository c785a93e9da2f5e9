"""Entropic Wasserstein barycenters."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from se2cuda._inputs import GRID
from se2cuda.kernels.base import Kernel
from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.barycenter_inputs import Shard, batch_of, continues, weight_total
from se2cuda.solvers.distributed import Ranks
from se2cuda.solvers.engine import parameters
from se2cuda.solvers.engine.continuation import Continuation
from se2cuda.solvers.engine.loop import Report
from se2cuda.solvers.engine.marginals import FixedMarginal
from se2cuda.solvers.engine.shared_marginal import DebiasedMarginal, SharedMarginal
from se2cuda.solvers.engine.state import Plans
from se2cuda.solvers.implicit_diff import FixedPoint, gradients
from se2cuda.solvers.job import MAX_ITER, ConvergenceWarning, Job, rows
from se2cuda.solvers.symmetry import folded, unfolded

LEAST_GRADIENT_ITER = 1000  # a small max_iter is a budget for the solve, not for its gradient


@dataclass(frozen=True)
class BarycenterResult:
    """
    Attributes:
        measure: the barycenter [..., N, H, W], with the mass of an input. Differentiable once.
        residual: the L1 error of the plans' marginals for the whole kernel, as a share of the mass
            and averaged with the weights, [...]. Not differentiable.
        n_iter: the iterations that the slowest problem took, on the given grid.
        converged: residual <= tol, [...].
    """

    measure: Tensor
    residual: Tensor
    n_iter: int
    converged: Tensor


def _neighbours(weights: Tensor, others: Tensor) -> bool:
    return bool((weights - others).abs().sum() / 2 <= parameters.FARTHEST_NEIGHBOUR)


@dataclass
class Barycenters:
    """Solves for measures of any mass, folded or not, and weights that sum to 1."""

    job: Job
    operator: KernelOperator
    ranks: Ranks = field(default_factory=Ranks)
    debias: bool = False
    largest_shard: int = 0
    least_residual_weight: float = 0.0  # each member counts at least this much in the residual
    kept: list[tuple[slice, FixedPoint]] | None = None  # filled for the gradient, if it is a list
    on_solved: Callable[[slice, FixedPoint], None] | None = None  # sees each group of problems

    def solve(self, measures: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The barycenters, with mass 1, and their residuals."""
        batch = batch_of(measures, weights)
        members, *grid = measures.shape[-4:]
        centres, residuals = (
            measures.new_empty(batch.numel(), *grid),
            measures.new_empty(batch.numel()),
        )
        on_path = self.ranks.alone and not self.debias and continues(batch, measures, self.job.tol)
        continuation, last = None, weights
        for group in self.job.groups(
            batch, measures, self.largest_shard or members, singly=on_path
        ):
            given, shares = rows(measures, 4, batch, group), rows(weights, 1, batch, group)
            if on_path and not (group.start % batch[-1] and _neighbours(shares, last)):
                continuation = Continuation()
            centres[group], residuals[group] = self._solve_group(group, given, shares, continuation)
            last = shares
        return centres.view(*batch, *grid), residuals.view(batch)

    def _solve_group(
        self, group: slice, given: Tensor, weights: Tensor, continuation: Continuation | None
    ) -> tuple[Tensor, Tensor]:
        first = FixedMarginal(self.operator.backend, given)
        second = (DebiasedMarginal if self.debias else SharedMarginal)(
            self.operator.backend, weights, given, self.ranks
        )
        residual_weights = weights.clamp_min(self.least_residual_weight)
        plans = Plans(
            self.operator, first, second, residual_weights, given.new_zeros(given.shape), self.ranks
        )
        residual = self.job.solve(plans, continuation=continuation)
        centre = second.marginal()
        log_d = second.log_d if isinstance(second, DebiasedMarginal) else None
        point = FixedPoint(weights, centre, plans.log_u, plans.log_v, log_d)
        if self.kept is not None:
            self.kept.append((group, point))
        if self.on_solved:
            self.on_solved(group, point)
        return centre[:, 0], residual

    def backward(self, cotangent: Tensor, members: int) -> tuple[Tensor, Tensor]:
        """By the measures at mass 1 and by the weights, for the whole batch, up to constants."""
        orientations, flat = (
            self.operator.orientations,
            cotangent.reshape(-1, 1, *cotangent.shape[-3:]),
        )
        grad_measures = flat.new_empty(len(flat), members, *flat.shape[2:])
        grad_weights = flat.new_empty(len(flat), members)
        for group, point in self.kept or ():
            given = (
                flat[group] if point.centre.shape[-3] == orientations else folded(flat[group])[0]
            )
            if given.shape[-3] == orientations:
                point = point.unfolded(orientations)
            limits = self.job.tol, max(self.job.max_iter, LEAST_GRADIENT_ITER)
            gradient, grad_weights[group], solved = gradients(
                self.operator, self.ranks, point, given, *limits
            )
            grad_measures[group] = unfolded(gradient, orientations)
            if not solved:
                warnings.warn("the gradient of barycenter did not converge", ConvergenceWarning, 2)
        batch = cotangent.shape[:-3]
        return grad_measures.view(*batch, *grad_measures.shape[1:]), grad_weights.view(
            *batch, members
        )


class _Barycenter(torch.autograd.Function):
    """Scales masses and weights to 1 itself, which copies no measure and works on shards."""

    @staticmethod
    def forward(
        ctx: Any, measures: Tensor, weights: Tensor, shard: Shard, solver: Barycenters, members: int
    ) -> tuple[Tensor, Tensor]:
        orientations, total = measures.shape[-3], weight_total(weights, solver.ranks)
        slices = orientations // 2 if shard.can_fold else orientations
        centres, residual = solver.solve(measures.narrow(-3, 0, slices), weights / total)
        unit = unfolded(centres * (slices / orientations), orientations)
        mass = solver.ranks.sum((shard.masses / members).sum(-1))[..., None, None, None]
        ctx.save_for_backward(measures, weights, total, shard.masses, unit, mass)
        ctx.solver, ctx.members = solver, members
        ctx.mark_non_differentiable(residual)
        return unit * mass, residual

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, cotangent: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        measures, weights, total, masses, unit, mass = ctx.saved_tensors
        grad_unit, grad_share = ctx.solver.backward(cotangent * mass, measures.shape[-4])
        masses = masses[..., None, None, None]
        grad_measures = (
            grad_unit - (grad_unit * measures).sum(GRID, keepdim=True) / masses
        ) / masses
        grad_measures += (cotangent * unit).sum(GRID, keepdim=True).unsqueeze(-4) / ctx.members
        mean = ctx.solver.ranks.sum((grad_share * weights / total).sum(-1, keepdim=True))
        grad_weights = ((grad_share - mean) / total).sum_to_size(weights.shape)
        return grad_measures.sum_to_size(measures.shape), grad_weights, None, None, None


def _why_debiasing_stopped(operator: KernelOperator, like: Tensor) -> Callable[[], str]:
    def explain() -> str:
        lowest = operator.lowest_eigenvalue(like.shape[-3:], like.device)
        if lowest > -1e-6:
            return ". Debiasing is a deconvolution, so fine detail converges slowly"
        return (
            f". The kernel is not positive definite (it has an eigenvalue of {lowest:.1%} of the "
            "largest, or lower), so the debiased problem is not convex; try less anisotropy"
        )

    return explain


@dataclass(frozen=True)
class Solution:
    """What `barycenter` and the adapters make their results and warnings of."""

    measure: Tensor
    residual: Tensor
    n_iter: int
    verdict: Callable[[], Tensor]  # whether each problem converged; warns at the caller's caller
    plans: list[FixedPoint]  # if asked for: of each group of problems, at mass 1, and unfolded


def solve_barycenter(
    measures: Any,
    kernel: Kernel,
    weights: Any,
    *,
    tol: float,
    max_iter: int,
    debias: bool = False,
    group: Any = None,
    progress: bool | Report = False,
    with_plans: bool = False,
) -> Solution:
    ranks = Ranks(group)

    def prepare() -> tuple[Job, Shard]:
        job = Job("barycenter", tol, max_iter, progress)
        return job, Shard.checked(measures, kernel, weights, ranks, job.tol, with_plans)

    job, shard = ranks.together(prepare)
    members, largest = shard.agree(ranks, tol=job.tol, max_iter=job.max_iter, debias=debias)
    operator = shard.operator
    solver = Barycenters(job, operator, ranks, debias, largest, kept=[] if with_plans else None)
    if torch.is_grad_enabled() and (shard.measures.requires_grad or shard.weights.requires_grad):
        # The gradient by a weight of zero needs that member's plan too.
        solver.kept, solver.least_residual_weight = [], shard.weights.requires_grad / (10 * members)
    with job.solving(batch_of(shard.measures, shard.weights).numel()):
        measure, residual = _Barycenter.apply(shard.measures, shard.weights, shard, solver, members)
    explain = _why_debiasing_stopped(operator, measure) if debias else str
    plans = [point.unfolded(operator.orientations) for _, point in solver.kept or () if with_plans]
    verdict = functools.partial(job.converged, residual, explain)
    return Solution(measure, residual, job.n_iter, verdict, plans)


def barycenter(
    measures: Any,
    kernel: Kernel,
    weights: Any = None,
    *,
    tol: float = 1e-3,
    max_iter: int = MAX_ITER,
    debias: bool = False,
    group: Any = None,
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
        debias: minimise Sinkhorn divergences instead, which takes out the blur that eps adds.
        group: a `torch.distributed` process group, on each rank of which this is called with a
            shard of the measures and their weights. A shard may be empty. All get the same result.
        progress: show a progress bar.

    The barycenter is differentiable by the measures and the weights, once.
    """
    options = {"debias": debias, "group": group, "progress": progress}
    found = solve_barycenter(measures, kernel, weights, tol=tol, max_iter=max_iter, **options)
    return BarycenterResult(found.measure, found.residual, found.n_iter, found.verdict())
