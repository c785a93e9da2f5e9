"""Entropic Wasserstein barycenters."""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import GRID, warn_the_caller
from se2cuda._memory import require_memory
from se2cuda._transforms import Gradient, untraced, with_gradient
from se2cuda.kernels.base import Kernel
from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.barycenter_inputs import Shard, batch_of, continues, weight_total
from se2cuda.solvers.distributed import Ranks
from se2cuda.solvers.engine import parameters
from se2cuda.solvers.engine.continuation import Continuation
from se2cuda.solvers.engine.loop import Report
from se2cuda.solvers.engine.marginals import EVERY_MEMBER, FixedMarginal, PenalisedMarginal
from se2cuda.solvers.engine.shared_marginal import (
    DebiasedMarginal,
    PenalisedSharedMarginal,
    SharedMarginal,
)
from se2cuda.solvers.engine.state import Plans
from se2cuda.solvers.implicit_diff import FixedPoint, gradients
from se2cuda.solvers.job import MAX_ITER, ConvergenceWarning, Job, rows
from se2cuda.solvers.symmetry import folded, unfolded
from se2cuda.solvers.validation import as_penalty

LEAST_GRADIENT_ITER = 1000  # a small max_iter is a budget for the solve, not for its gradient
FIELDS_WITH_A_PENALTY = 12  # for each member, since all are handled at once


@dataclass(frozen=True)
class BarycenterResult:
    """
    Attributes:
        measure: the barycenter [..., N, H, W], with the mass of an input unless there is a
            penalty. Differentiable once.
        residual: the L1 error of the plans' marginals for the whole kernel, as a share of the mass
            and averaged with the weights, [...]. Not differentiable.
        n_iter: the iterations that the slowest problem took, on the given grid.
        converged: residual <= tol, [...].
    """

    measure: Tensor
    residual: Tensor
    n_iter: int
    converged: Tensor

    def __getstate__(self) -> dict[str, Any]:
        """A copy is detached from the graph, which could not be copied."""
        return vars(self) | {"measure": self.measure.detach()}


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
    softness: float = 0.0  # eps / rho, if the marginals have a penalty

    def solve(self, measures: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The barycenters, with mass 1 unless there is a penalty, and their residuals."""
        batch = batch_of(measures, weights)
        members, *grid = measures.shape[-4:]
        centres, residuals = (
            measures.new_empty(batch.numel(), *grid),
            measures.new_empty(batch.numel()),
        )
        on_path = (
            self.ranks.alone
            and not (self.debias or self.softness)
            and continues(batch, measures, self.job.tol)
        )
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
        if self.softness:
            return self._solve_unbalanced(group, given, weights)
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
            if isinstance(second, DebiasedMarginal):
                point = point._replace(
                    centre=centre.masked_fill(second.vanishing(self.operator), 0)
                )
            self.kept.append((group, point))
        if self.on_solved:
            self.on_solved(group, point)
        return centre[:, 0], residual

    def _solve_unbalanced(
        self, group: slice, given: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The entropy is that of the plan itself, which the power of the measures makes it."""
        backend, ranks, softness = self.operator.backend, self.ranks, self.softness
        needed = FIELDS_WITH_A_PENALTY * given.nbytes
        ranks.together(lambda: require_memory(self.job.name, needed, given.device))
        first = PenalisedMarginal(backend, given ** (1 / (1 + softness)), softness)
        second = PenalisedSharedMarginal(backend, weights, given, ranks, softness)
        mass = ranks.sum((weights * given.sum(GRID)).sum(1, keepdim=True))
        residual_weights = weights.clamp_min(self.least_residual_weight) / mass
        plans = Plans(
            self.operator, first, second, residual_weights, given.new_zeros(given.shape), ranks
        )
        plans.chunks = [EVERY_MEMBER]
        residual = self.job.solve(plans)
        if self.kept is not None:
            log_mass = second.log_centre.logsumexp(GRID, keepdim=True)
            unit = (second.log_centre - log_mass).exp()
            self.kept.append(
                (
                    group,
                    FixedPoint(weights, unit, plans.log_u - log_mass, plans.log_v, None, log_mass),
                )
            )
        return second.log_centre[:, 0].exp(), residual

    def backward(
        self, cotangent: Tensor, members: int, learning: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The `Gradients` by the measures, the weights and the geometry, for the whole batch."""
        orientations, flat = (
            self.operator.orientations,
            cotangent.reshape(-1, 1, *cotangent.shape[-3:]),
        )
        grad_measures = flat.new_empty(len(flat), members, *flat.shape[2:])
        grad_weights = flat.new_empty(len(flat), members)
        grad_geometry = torch.zeros(4, dtype=torch.float64, device="cpu")
        limits = self.job.tol, max(self.job.max_iter, LEAST_GRADIENT_ITER)
        for group, point in self.kept or ():
            given = (
                flat[group] if point.centre.shape[-3] == orientations else folded(flat[group])[0]
            )
            if given.shape[-3] == orientations:
                point = point.unfolded(orientations)
            found = gradients(
                self.operator,
                self.ranks,
                point,
                given,
                *limits,
                softness=self.softness,
                learning=learning,
            )
            share = given.shape[-3] / orientations if self.softness else 1  # of a cell's mass
            grad_measures[group] = unfolded(found.measures * share, orientations)
            grad_weights[group] = found.weights
            grad_geometry += found.geometry
            if not found.converged:
                warn_the_caller("the gradient of barycenter did not converge", ConvergenceWarning)
        batch = cotangent.shape[:-3]
        return (
            grad_measures.view(*batch, *grad_measures.shape[1:]),
            grad_weights.view(*batch, members),
            grad_geometry,
        )


@dataclass
class _Solve:
    """Scales masses and weights to 1 itself, which copies no measure and works on shards."""

    solver: Barycenters
    members: int  # on all ranks
    can_fold: bool
    residual: Tensor = field(init=False)

    def __call__(
        self, measures: Tensor, weights: Tensor, geometry: Tensor | None
    ) -> tuple[Tensor, Gradient]:
        solver, ranks = self.solver, self.solver.ranks
        measures, weights, learning = measures.detach(), weights.detach(), geometry is not None
        orientations, total = measures.shape[-3], weight_total(weights, ranks)
        slices = orientations // 2 if self.can_fold else orientations
        centres, self.residual = solver.solve(measures.narrow(-3, 0, slices), weights / total)
        masses = measures.sum(GRID, keepdim=True)
        if solver.softness:
            mass = centres.sum(GRID, keepdim=True) * (orientations / slices)
            unit = unfolded(centres / mass.clamp_min(torch.finfo(mass.dtype).tiny), orientations)
        else:
            mass = ranks.sum((masses / self.members).sum(-4))
            unit = unfolded(centres * (slices / orientations), orientations)

        def gradient(cotangent: Tensor) -> tuple[Tensor | None, ...]:
            own, grad_share, grad_geometry = solver.backward(
                cotangent * mass, measures.shape[-4], learning
            )
            if solver.softness:  # the slope in an empty cell is infinite
                grad_measures = (own / measures).where(measures > 0, 0)
            else:
                grad_measures = (own - (own * measures).sum(GRID, keepdim=True) / masses) / masses
                grad_measures += (cotangent * unit).sum(GRID, keepdim=True).unsqueeze(
                    -4
                ) / self.members
            mean = ranks.sum((grad_share * weights / total).sum(-1, keepdim=True))
            grad_weights = ((grad_share - mean) / total).sum_to_size(weights.shape)
            return (
                grad_measures.sum_to_size(measures.shape),
                grad_weights,
                grad_geometry if learning else None,
            )

        return unit * mass, gradient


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
    verdict: Callable[[], Tensor]  # whether each problem converged; warns if not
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
    penalty: float | None = None,
    within: Job | None = None,
) -> Solution:
    """within is a job that is under way, and has its own limits and progress bar."""
    ranks = Ranks(group)

    def prepare() -> tuple[Job, Shard, float]:
        job, rho = within or Job("barycenter", tol, max_iter, progress), as_penalty(penalty)
        if debias and rho < math.inf:
            raise ValueError("debias together with a marginal_penalty is not supported")
        return job, Shard.checked(measures, kernel, weights, ranks, job.tol, with_plans), rho

    job, shard, rho = ranks.together(prepare)
    settings = {"tol": job.tol, "max_iter": job.max_iter, "debias": debias, "marginal_penalty": rho}
    members, largest = shard.agree(ranks, balanced=rho == math.inf, **settings)
    operator = shard.operator
    solver = Barycenters(job, operator, ranks, debias, largest, softness=operator.eps / rho)
    if shard.keeps_plans:
        # The gradient by a weight of zero needs that member's plan too.
        wanted = torch.is_grad_enabled() and shard.weights.requires_grad
        solver.kept, solver.least_residual_weight = [], wanted / (10 * members)
    solve, problems = (
        _Solve(solver, members, shard.can_fold),
        batch_of(shard.measures, shard.weights),
    )
    with contextlib.nullcontext() if within else job.solving(problems.numel()):
        measure = with_gradient("barycenter", solve, shard.measures, shard.weights, shard.geometry)
    residual = solve.residual
    explain = _why_debiasing_stopped(operator, measure) if debias else str
    plans = [point.unfolded(operator.orientations) for _, point in solver.kept or () if with_plans]
    verdict = functools.partial(job.converged, residual, explain)
    return Solution(measure, residual, job.n_iter, verdict, plans)


@untraced("barycenter")
def barycenter(
    measures: Any,
    kernel: Kernel,
    weights: Any = None,
    *,
    tol: float = 1e-3,
    max_iter: int = MAX_ITER,
    debias: bool = False,
    marginal_penalty: float | None = None,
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
        marginal_penalty: rho. Both marginals of each plan may then stray at the price rho KL, as in
            POT's `barycenter_unbalanced`, and the totals may differ. It takes no coarser grids.
        group: a `torch.distributed` process group, on each rank of which this is called with a
            shard of the measures and their weights. A shard may be empty. All get the same result.
        progress: show a progress bar.

    The barycenter is differentiable by the measures, the weights and a learned kernel, once.
    """
    options: dict[str, Any] = {
        "debias": debias,
        "group": group,
        "progress": progress,
        "penalty": marginal_penalty,
    }
    found = solve_barycenter(measures, kernel, weights, tol=tol, max_iter=max_iter, **options)
    return BarycenterResult(found.measure, found.residual, found.n_iter, found.verdict())
