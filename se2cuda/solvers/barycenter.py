"""Entropic Wasserstein barycenters."""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from se2cuda._stored import State, Stored
from se2cuda._transforms import untraced, with_gradient
from se2cuda.kernels.base import Kernel
from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.probes import is_symmetric, lowest_eigenvalue
from se2cuda.solvers import reach
from se2cuda.solvers.barycenter_inputs import Shard, batch_of
from se2cuda.solvers.barycenter_solve import Barycenters, DifferentiableSolve
from se2cuda.solvers.distributed import Ranks
from se2cuda.solvers.engine.solve import Progress
from se2cuda.solvers.implicit_diff import FixedPoint
from se2cuda.solvers.job import MAX_ITER, Job
from se2cuda.solvers.validation import as_penalty


@dataclass(frozen=True)
class BarycenterResult(Stored):
    """A solved barycenter.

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

    def _to_store(self) -> State:
        """Detach a copy from the graph, which could not be copied."""
        return vars(self) | {"measure": self.measure.detach()}


def _why_debiasing_stopped(operator: KernelOperator, like: Tensor) -> Callable[[], str]:
    def explain() -> str:
        lowest = lowest_eigenvalue(operator, like.shape[-3:], like.device)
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
    progress: bool | Progress = False,
    with_plans: bool = False,
    penalty: float | None = None,
    within: Job | None = None,
) -> Solution:
    """Check the arguments of `barycenter`, and solve it.

    within may be a job that is under way, whose limits and progress bar are then used.
    """
    ranks = Ranks(group, measures)

    def prepare() -> tuple[Job, Shard, float]:
        job, rho = within or Job("barycenter", tol, max_iter, progress), as_penalty(penalty)
        if debias and rho < math.inf:
            raise ValueError("debias together with a marginal_penalty is not supported")
        shard = Shard.checked(measures, kernel, weights, ranks, job.tol, with_plans)
        if debias and shard.operator.traits.walled:
            raise ValueError("debias with a PathKernel is not supported")
        if debias and not is_symmetric(shard.operator, shard.measures):
            raise ValueError("debias needs a symmetric kernel; this one differs from its adjoint")
        walled = shard.operator.traits.walled
        if walled and shard.geometry is not None and shard.geometry.requires_grad:
            raise TypeError("barycenter is not differentiable by a running_cost; detach it")
        is_balanced = rho == math.inf
        reach.check_members(
            shard.operator, shard.measures.detach(), is_balanced, job.tol or shard.rounding
        )
        return job, shard, rho

    job, shard, rho = ranks.together(prepare)
    settings = {"tol": job.tol, "max_iter": job.max_iter, "debias": debias, "marginal_penalty": rho}
    members, largest = shard.agree(ranks, balanced=rho == math.inf, **settings)
    operator = shard.operator
    solver = Barycenters(job, operator, ranks, debias, largest, eps_over_rho=operator.eps / rho)
    if shard.keeps_plans:
        # The gradient by a weight of zero needs that member's plan too.
        wanted = torch.is_grad_enabled() and shard.weights.requires_grad
        solver.kept, solver.least_residual_weight = [], wanted / (10 * members)
    # Ranks sum the terms of the weights' gradient together, so all of them must take it.
    wants_weights = shard.weights.requires_grad or not ranks.alone
    solve = DifferentiableSolve(solver, members, shard.can_fold, wants_weights)
    problems = batch_of(shard.measures, shard.weights)
    with contextlib.nullcontext() if within else job.solving(problems.numel()):
        geometry = None if operator.traits.walled else shard.geometry
        measure = with_gradient("barycenter", solve, shard.measures, shard.weights, geometry)
    residual = solve.residual
    explain = _why_debiasing_stopped(operator, measure) if debias else str
    plans = [point.unfolded(operator.orientations) for _, point in solver.kept or () if with_plans]
    verdict = functools.partial(job.converged, residual, explain)
    return Solution(shard.window.paste(measure, 0), residual, job.n_iter, verdict, plans)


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
    """Return the measure with the least weighted entropic transport cost to the given ones.

    Args:
        measures: [..., n, N, H, W], masses per cell with equal totals.
        kernel: the geometry and eps.
        weights: [..., n], not negative; they are scaled to sum to 1. Equal by default. Their batch
            axes broadcast with those of the measures, so [T, n] gives a whole path.
        tol: the residual to reach. 0 asks for exactly max_iter iterations, and then warns.
        max_iter: a solve that stops here warns with `ConvergenceWarning`.
        debias: minimise Sinkhorn divergences instead, which takes out the blur that eps adds.
        marginal_penalty: rho. Both marginals of each plan may then stray at the price rho KL, and
            the totals may differ. The result scales with the measures, and copies keep their mass.
        group: a `torch.distributed` process group, on each rank of which this is called with a
            shard of the measures and their weights. A shard may be empty. All get the same result.
        progress: show a progress bar.

    Returns:
        A `BarycenterResult`. Its measure is differentiable once, by the measures, the weights and
        a learned kernel.
    """
    options: dict[str, Any] = {"debias": debias, "group": group, "penalty": marginal_penalty}
    options |= {"tol": tol, "max_iter": max_iter, "progress": progress}
    found = solve_barycenter(measures, kernel, weights, **options)
    return BarycenterResult(found.measure, found.residual, found.n_iter, found.verdict())
