"""Solves checked barycenters a group at a time, and keeps what their gradient needs."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from se2cuda._inputs import GRID, warn_the_caller
from se2cuda._memory import require_memory
from se2cuda._transforms import Gradient
from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.barycenter_inputs import batch_of, continues, weight_total
from se2cuda.solvers.distributed import Ranks
from se2cuda.solvers.engine import parameters
from se2cuda.solvers.engine.continuation import Continuation
from se2cuda.solvers.engine.debiased_marginal import DebiasedMarginal
from se2cuda.solvers.engine.marginals import FixedMarginal, PenalisedMarginal
from se2cuda.solvers.engine.shared_marginal import PenalisedSharedMarginal, SharedMarginal
from se2cuda.solvers.engine.state import Plans
from se2cuda.solvers.implicit_diff import FixedPoint, gradients
from se2cuda.solvers.job import ConvergenceWarning, Job, rows
from se2cuda.solvers.symmetry import folded, unfolded

LEAST_GRADIENT_ITER = 1000  # a small max_iter is a budget for the solve, not for its gradient
FIELDS_WITH_A_PENALTY = 12  # for each member, since all are handled at once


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
        # A gradient or a colour needs the plans in their faintest cells too.
        second.is_proved_by_mass = not (self.debias or self.kept is not None or self.on_solved)
        residual_weights = weights.clamp_min(self.least_residual_weight)
        plans = Plans(
            self.operator, first, second, residual_weights, given.new_zeros(given.shape), self.ranks
        )
        residual = self.job.solve(plans, continuation=continuation).residual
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
        residual = self.job.solve(plans).residual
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
class DifferentiableSolve:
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
