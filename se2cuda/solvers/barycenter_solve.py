"""Solves checked barycenters a group at a time, and keeps what their gradient needs."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from se2cuda import backends
from se2cuda._inputs import GRID, warn_the_caller
from se2cuda._memory import require_memory
from se2cuda._transforms import Gradient
from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers import reach
from se2cuda.solvers.barycenter_inputs import batch_of, weight_total
from se2cuda.solvers.distributed import Ranks
from se2cuda.solvers.engine.debiasing import surviving_centre
from se2cuda.solvers.engine.free_marginals import PenalisedSharedMarginal, SharedMarginal
from se2cuda.solvers.engine.marginals import FixedMarginal, Marginal, PenalisedMarginal
from se2cuda.solvers.engine.problem import Problem
from se2cuda.solvers.engine.solve import Solution
from se2cuda.solvers.engine.state import per_plan
from se2cuda.solvers.engine.workspace import fields_at_once
from se2cuda.solvers.implicit_diff import FixedPoint, gradients
from se2cuda.solvers.job import ConvergenceWarning, Job, rows
from se2cuda.solvers.symmetry import folded, unfolded

LEAST_GRADIENT_ITER = 1000  # a small max_iter is a budget for the solve, not for its gradient
FIELDS_WITH_A_PENALTY = 12  # for each member, since all are handled at once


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
    eps_over_rho: float = 0.0  # if the marginals have a penalty

    def solve(self, measures: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return the barycenters, with mass 1 unless there is a penalty, and their residuals."""
        batch = batch_of(measures, weights)
        members, *grid = measures.shape[-4:]
        centres = measures.new_empty(batch.numel(), *grid)
        residuals = measures.new_empty(batch.numel())
        solve = self._solve_unbalanced if self.eps_over_rho else self._solve_balanced
        for group in self.job.groups(batch, measures, self.largest_shard or members):
            given, shares = rows(measures, 4, batch, group), rows(weights, 1, batch, group)
            centres[group], residuals[group] = solve(group, given, shares)
        return centres.view(*batch, *grid), residuals.view(batch)

    def _solved(
        self, first: FixedMarginal, second: Marginal, weights: Tensor, mass: Tensor | float = 1.0
    ) -> Solution:
        counted, shards = weights.clamp_min(self.least_residual_weight) / mass, self.largest_shard
        return self.job.solve(Problem(self.operator, first, second, counted, self.ranks, shards))

    def _solve_balanced(
        self, group: slice, given: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        # A gradient or a colour needs the plans in their faintest cells too.
        by_mass = not (self.debias or self.kept is not None or self.on_solved)
        shares = per_plan(weights, given.dtype)
        first = FixedMarginal(backends.load(self.operator.backend, given.device), given)
        common = self._common_cells(given) if self.operator.traits.walled else None
        second = SharedMarginal(weights, shares, self.ranks, by_mass, self.debias, common)
        solution = self._solved(first, second, weights)
        state, centre = solution.state, solution.state.unit_centre()
        log_d = state.log_d if self.debias else None
        point = FixedPoint(weights, centre, state.log_u, state.log_v, log_d)
        if self.kept is not None:
            surviving = surviving_centre(state, self.operator) if self.debias else centre
            self.kept.append((group, point._replace(centre=surviving)))
        if self.on_solved:
            self.on_solved(group, point)
        return centre[:, 0], solution.residual

    def _common_cells(self, given: Tensor) -> Tensor:
        """Return the cells that every member reaches, whatever its weight."""
        missed = given.new_zeros(len(given), 1, *given.shape[2:])
        for some in given.split(fields_at_once(given.shape[2:], given.device), 1):
            missed += (~self.operator.reached(some > 0)).sum(1, keepdim=True)
        common = self.ranks.sum(missed) == 0
        self.ranks.together(lambda: reach.check_meeting(self.operator, given, common))
        return common

    def _solve_unbalanced(
        self, group: slice, given: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Solve with penalties.

        Each plan's entropy is relative to diag(a) K / (K^T 1), its measure as K spreads it.
        That plan is free, so copies keep their mass, and the result scales with the measures.
        """
        ranks, eps_over_rho = self.ranks, self.eps_over_rho
        needed = FIELDS_WITH_A_PENALTY * given.nbytes
        ranks.together(lambda: require_memory(self.job.name, needed, given.device))
        backend, shares = (
            backends.load(self.operator.backend, given.device),
            per_plan(weights, given.dtype),
        )
        log_spread = self.operator(given.new_zeros(given.shape[2:]), adjoint=True)
        factor = (log_spread.nan_to_num(neginf=0) * (-eps_over_rho / (1 + eps_over_rho))).exp()
        first = PenalisedMarginal(backend, given * factor, eps_over_rho)
        second = PenalisedSharedMarginal(weights, shares, ranks, eps_over_rho)
        mass = ranks.sum((weights * given.sum(GRID)).sum(1, keepdim=True))
        solution = self._solved(first, second, weights, mass)
        state = solution.state
        if self.kept is not None:
            log_mass = state.log_centre.logsumexp(GRID, keepdim=True)
            scalings = state.log_u - log_mass, state.log_v
            point = FixedPoint(weights, state.unit_centre(), *scalings, None, log_mass)
            self.kept.append((group, point))
        return state.log_centre[:, 0].exp(), solution.residual

    def backward(
        self, cotangent: Tensor, members: int, learning: bool, wants_weights: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the whole batch's gradients by the measures, the weights and the geometry."""
        operator, orientations = self.operator, self.operator.orientations
        flat = cotangent.reshape(-1, 1, *cotangent.shape[-3:])
        grad_measures = flat.new_empty(len(flat), members, *flat.shape[2:])
        grad_weights = flat.new_empty(len(flat), members)
        grad_geometry = torch.zeros(4, dtype=torch.float64, device="cpu")
        limits = self.job.tol, max(self.job.max_iter, LEAST_GRADIENT_ITER)
        for group, point in self.kept or ():
            is_folded = point.centre.shape[-3] < orientations
            given = folded(operator, flat[group])[0] if is_folded else flat[group]
            if given.shape[-3] == orientations:
                point = point.unfolded(orientations)
            found = gradients(
                operator,
                self.ranks,
                point,
                given,
                *limits,
                self.eps_over_rho,
                learning,
                wants_weights,
            )
            share = given.shape[-3] / orientations if self.eps_over_rho else 1  # of a cell's mass
            grad_measures[group] = unfolded(found.measures * share, orientations)
            grad_weights[group] = found.weights
            grad_geometry += found.geometry
            if not found.converged:
                warn_the_caller("the gradient of barycenter did not converge", ConvergenceWarning)
        batch = cotangent.shape[:-3]
        by_measures = grad_measures.view(*batch, *grad_measures.shape[1:])
        return by_measures, grad_weights.view(*batch, members), grad_geometry


@dataclass
class DifferentiableSolve:
    """Scales masses and weights to 1 itself, which copies no measure and works on shards."""

    solver: Barycenters
    members: int  # on all ranks
    can_fold: bool
    wants_weights: bool  # their gradient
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
        if solver.eps_over_rho:
            mass = centres.sum(GRID, keepdim=True) * (orientations / slices)
            unit = unfolded(centres / mass.clamp_min(torch.finfo(mass.dtype).tiny), orientations)
        else:
            mass = ranks.sum((masses / self.members).sum(-4))
            unit = unfolded(centres * (slices / orientations), orientations)

        def gradient(cotangent: Tensor) -> tuple[Tensor | None, ...]:
            own, grad_share, grad_geometry = solver.backward(
                cotangent * mass, measures.shape[-4], learning, self.wants_weights
            )
            if solver.eps_over_rho:
                grad_measures = own
            else:
                grad_measures = (own - (own * measures).sum(GRID, keepdim=True) / masses) / masses
                by_mass = (cotangent * unit).sum(GRID, keepdim=True)
                grad_measures += by_mass.unsqueeze(-4) / self.members
            mean = ranks.sum((grad_share * weights / total).sum(-1, keepdim=True))
            grad_weights = ((grad_share - mean) / total).sum_to_size(weights.shape)
            by_geometry = grad_geometry if learning else None
            return grad_measures.sum_to_size(measures.shape), grad_weights, by_geometry

        return unit * mass, gradient
