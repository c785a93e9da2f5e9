"""Entropic Wasserstein barycenters."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from se2cuda._inputs import as_tensor, check_devices, check_values, widest
from se2cuda._stored import State, Stored
from se2cuda._traffic import resident
from se2cuda._transforms import untraced, with_gradient_and_report
from se2cuda.autodiff.implicit import FixedPoint
from se2cuda.engine.ranks import Ranks
from se2cuda.kernels.base import Kernel, operator_for
from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.probes import is_symmetric, lowest_eigenvalue
from se2cuda.solvers.barycenter_solve import Barycenters, DifferentiableSolve, batch_of
from se2cuda.solvers.job import MAX_ITER, Effort, Job
from se2cuda.solvers.request import Footprint, Request, as_penalty, check_balance, rounding_of

WEIGHT_ROUNDINGS = 4  # by which a weight of 0 may be negative, as 1 - 0.8 - 0.2 is


@dataclass(frozen=True)
class BarycenterResult(Stored):
    """A solved barycenter.

    Attributes:
        measure: the barycenter [..., N, H, W], with the mass of an input unless there is a
            penalty. Differentiable once.
        residual: the L1 error of the plans' marginals for the whole kernel, as a share of the mass
            and averaged with the weights, [...]. Not differentiable. With debias, it is at least a
            tenth of the estimated L1 error of the measure itself.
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
            return (
                ". Debiasing is a deconvolution, which is slow if the kernel blurs over a cell or "
                "two, and then tends to dots. Lower eps, or stop early for a smooth picture"
            )
        return (
            f". The kernel is not positive definite (it has an eigenvalue of {lowest:.1%} of the "
            "largest, or lower), so the debiased problem is not convex; try less anisotropy"
        )

    return explain


def as_weights(weights: Any, members: int, like: Tensor, name: str) -> Tensor:
    """Return the checked weights as [..., members], in float64 where the device has it."""
    dtype = widest(like)
    if weights is None:
        return like.new_ones((), dtype=dtype).expand(members)
    if isinstance(weights, Tensor):
        check_devices(**{name: like, "weights": weights})
    weights = as_tensor(weights, "weights")
    rounding, weights = WEIGHT_ROUNDINGS * torch.finfo(weights.dtype).eps, weights.to(dtype)
    if weights.dim() == 0 or weights.shape[-1] != members:
        raise ValueError(
            f"weights must have the shape [..., {members}], one for each of the {name}, "
            f"not {list(weights.shape)}"
        )
    fixed = weights.detach()
    is_zero = (fixed < 0) & (fixed > -rounding * fixed.nan_to_num(0, 0, 0).sum(-1, keepdim=True))
    weights = weights - fixed.where(is_zero, 0)  # which keeps the gradient
    check_values(weights, "weights")
    if weights.device == like.device or weights.requires_grad or not weights.is_cpu:
        return weights.to(like.device)
    # A capture can upload nothing, but finds what the call before it has.
    return resident(weights.numpy(), like.device, is_input=True)


def footprint(
    problems: int, members: int, keeps: bool = False, rho: float = math.inf, debias: bool = False
) -> Footprint:
    """Return what some barycenters hold in memory. keeps says whether their plans are kept."""
    is_plain = rho == math.inf and not debias
    # The answer is held as solved, unfolded, and at the mass of the inputs.
    scalings = 3 * members * keeps + (0 if is_plain else 6 * members / max(problems, 1))
    return Footprint(problems, members, scalings, results=3, in_float64=debias)


class _Shard(NamedTuple):
    """The checked arguments of a barycenter, of whose members this process may hold only some."""

    job: Job
    request: Request
    measures: Tensor  # [..., n, N, H, W], cropped as the request's are, but in the graph
    weights: Tensor  # [..., n], as given
    geometry: Tensor | None  # of a learned kernel
    rho: float
    rounding: float  # of the masses, in the type that they came in
    keeps_plans: bool

    @classmethod
    def checked(
        cls,
        job: Job,
        given: Any,
        kernel: Kernel,
        weights: Any,
        ranks: Ranks,
        penalty: Any,
        debias: bool,
        keeps: bool,
    ) -> "_Shard":
        measures, rho = as_tensor(given, "measures"), as_penalty(penalty)
        if debias and rho < math.inf:
            raise ValueError("debias together with a marginal_penalty is not supported")
        if measures.dim() < 4 or 0 in measures.shape[-4 if ranks.alone else -3 :]:
            raise ValueError(
                "measures must have the shape [..., n, N, H, W] with none of those axes empty, "
                f"not {list(measures.shape)}"
            )
        members, slices = measures.shape[-4:-2]
        weights = as_weights(weights, members, measures, "measures")
        operator, geometry = operator_for(kernel, slices), kernel._operator().geometry
        inputs = (x for x in (measures, weights, geometry) if x is not None)
        keeps |= torch.is_grad_enabled() and any(x.requires_grad for x in inputs)
        size = footprint(batch_of(measures, weights).numel(), members, keeps, rho, debias)
        # Other ranks may hold mass in other rooms, and a gradient asks what mass there would do.
        request = Request.of(
            job, operator, {"measures": measures}, size, by_mass=ranks.alone and not keeps
        )
        if walls := request.operator.walls:
            if debias:
                raise ValueError("debias with a PathKernel is not supported")
            if geometry is not None and geometry.requires_grad:
                raise TypeError("barycenter is not differentiable by a running_cost; detach it")
            walls.check_members(request.measures[0], rho == math.inf, job.tol or rounding_of(given))
            measures, geometry = request.cropped(measures), None
        if debias and not is_symmetric(operator, measures):
            raise ValueError("debias needs a symmetric kernel; this one differs from its adjoint")
        return cls(job, request, measures, weights, geometry, rho, rounding_of(given), keeps)

    def agree(self, ranks: Ranks, debias: bool) -> tuple[list[int], int]:
        """Check that all ranks agree. Return how many members each has, and the slices to solve."""
        measures, weights, operator = self.measures, self.weights, self.request.operator
        ranks.agree(
            **{
                "the shape of a measure": (measures.shape[:-4], measures.shape[-3:]),
                "the type of the measures": measures.dtype,
                "the batch shape of the weights": weights.shape[:-1],
            },
            requires_grad=(measures.requires_grad, weights.requires_grad, self.geometry is None),
            kernel=(operator.form.identity, operator.orientations),
            tol=self.job.tol,
            max_iter=self.job.max_iter,
            debias=debias,
            marginal_penalty=self.rho,
        )
        own = self.request.masses[0], self.request.measures[0].shape[-3], self.rounding
        masses, slices, roundings = zip(
            *ranks.gather(own if ranks.alone else (own[0].cpu(), *own[1:])), strict=True
        )
        if not sum(counts := [theirs.shape[-1] for theirs in masses]):
            raise ValueError("measures must not be empty on every rank")
        if self.rho == math.inf:
            check_balance(torch.cat(masses, -1), "measures", max(roundings))
        return counts, max(slices)


class Outcome(NamedTuple):
    """What `barycenter` and the adapters make their results and warnings of."""

    measure: Tensor
    residual: Tensor
    effort: Effort
    verdict: Callable[[], Tensor]  # whether each problem converged; warns if not
    plans: list[FixedPoint]  # if asked for: of each group of problems, at mass 1, and unfolded


def solve_barycenter(
    job: Callable[[], Job],
    measures: Any,
    kernel: Kernel,
    weights: Any,
    *,
    debias: bool = False,
    penalty: float | None = None,
    group: Any = None,
    with_plans: bool = False,
) -> Outcome:
    """Check the arguments of `barycenter`, and solve it. The job is checked with the others."""
    ranks = Ranks(group, measures)
    shard = ranks.together(
        lambda: _Shard.checked(job(), measures, kernel, weights, ranks, penalty, debias, with_plans)
    )
    (counts, slices), operator = shard.agree(ranks, debias), shard.request.operator
    # The gradient by a weight of zero needs that member's plan too. And ranks sum the terms of
    # that gradient together, so all of them must take it.
    by_weights = torch.is_grad_enabled() and shard.weights.requires_grad
    settings = max(counts), debias, operator.eps / shard.rho, by_weights / (10 * sum(counts))
    with shard.job.solving(batch_of(shard.measures, shard.weights).numel()) as running:
        solver = Barycenters(running, operator, ranks, *settings)
        solve = DifferentiableSolve(
            solver, sum(counts), slices, shard.keeps_plans, by_weights or not ranks.alone
        )
        inputs = shard.measures, shard.weights, shard.geometry
        measure, (_, residual, effort, kept) = with_gradient_and_report(
            "barycenter", solve, *inputs
        )
    explain = _why_debiasing_stopped(operator, measure) if debias else str
    plans = [point.unfolded(operator.orientations) for _, point in kept if with_plans]
    verdict = functools.partial(shard.job.verdict, residual, effort, explain)
    return Outcome(shard.request.on_the_map(measure, 0), residual, effort, verdict, plans)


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
    job = functools.partial(Job.checked, "barycenter", tol, max_iter, progress)
    found = solve_barycenter(
        job, measures, kernel, weights, debias=debias, penalty=marginal_penalty, group=group
    )
    return BarycenterResult(found.measure, found.residual, found.effort.n_iter, found.verdict())
