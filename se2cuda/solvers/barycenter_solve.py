"""Solves checked barycenters a group at a time, and gives their gradients."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from se2cuda._inputs import GRID, broadcast, capturing, field_sums, warn_the_caller
from se2cuda._transforms import Gradient
from se2cuda.autodiff.implicit import FixedPoint, gradients
from se2cuda.backends.recording import fields_at_once
from se2cuda.engine.debiasing import solve_debiased, surviving
from se2cuda.engine.duals import Barycenter, Measures
from se2cuda.engine.ranks import Ranks
from se2cuda.engine.solve import Solution, solve
from se2cuda.kernels.grid import Grid, folded, unfolded
from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.job import ConvergenceWarning, Effort, Job, groups, rows

LEAST_GRADIENT_ITER = 1000  # a small max_iter is a budget for the solve, not for its gradient
Keep = Callable[[slice, FixedPoint], Any]  # makes what is wanted of a group's plans


def batch_of(measures: Tensor, weights: Tensor) -> torch.Size:
    return broadcast(measures=measures.shape[:-4], weights=weights.shape[:-1])


def weight_total(weights: Tensor, ranks: Ranks) -> Tensor:
    total = ranks.sum(weights.sum(-1, keepdim=True))
    if not capturing(total) and not ((total > 0) & total.isfinite()).all():
        raise ValueError("weights must not all be zero, and their sum must be finite")
    return total


class Solved(NamedTuple):
    centres: Tensor  # with mass 1, unless there is a penalty
    residual: Tensor
    effort: Effort
    kept: list[Any]  # for each group of problems


@dataclass(frozen=True)
class Barycenters:
    """Solves for measures of any mass, folded or not, and weights that sum to 1."""

    job: Job
    operator: KernelOperator
    ranks: Ranks
    largest_shard: int  # the most members on any rank
    debias: bool = False
    eps_over_rho: float = 0.0  # if the marginals have a penalty
    least_weight: float = 0.0  # each member counts at least this much in the residual

    def solve(self, measures: Tensor, weights: Tensor, keep: Keep | None = None) -> Solved:
        batch, grid = batch_of(measures, weights), measures.shape[-3:]
        centres = measures.new_empty(batch.numel(), *grid)
        residuals = measures.new_empty(batch.numel())
        effort, kept = Effort(), []
        for group in groups(batch, measures, self.largest_shard):
            shares = rows(weights, 1, batch, group)
            dual = self._dual(rows(measures, 4, batch, group), shares, keep is not None)
            solution = self.job.solve(dual, method=solve_debiased if self.debias else solve)
            centre = solution.point.target.shared
            mass = field_sums(centre)
            unit = centre / mass.clamp_min(torch.finfo(mass.dtype).tiny)
            centres[group] = (centre if self.eps_over_rho else unit)[:, 0]
            residuals[group], effort = solution.residual, effort.beside(Effort.of(solution))
            if keep:
                kept.append(keep(group, self._fixed_point(solution, shares, unit, mass)))
        return Solved(centres.view(*batch, *grid), residuals.view(batch), effort, kept)

    def _dual(self, masses: Tensor, weights: Tensor, keeps_plans: bool) -> Barycenter:
        masses = masses if masses[:1, :1].is_contiguous() else masses.contiguous()
        domain, ratio = Grid(self.operator, masses.shape, masses.device), self.eps_over_rho
        shares = weights[..., None, None, None].contiguous()
        counted = shares.clamp_min(self.least_weight)
        if ratio:
            # Each plan's entropy is relative to diag(a) K / (K^T 1), its measure as K spreads it.
            # That plan is free, so copies keep their mass, and the result scales with the measures.
            log_spread = self.operator(masses.new_zeros(masses.shape[2:]), adjoint=True)
            factor = (log_spread.nan_to_num(neginf=0) * (-ratio / (1 + ratio))).exp()
            given = Measures.as_given(masses * factor, ratio)
            mean_mass = (shares * masses.sum(GRID, keepdim=True)).sum(1, keepdim=True)
            counted /= self.ranks.sum(mean_mass)
        else:
            given = Measures.at_mass_one(domain, masses)
        return Barycenter(
            domain=domain,
            given=given,
            weights=counted.to(masses.dtype),
            ranks=self.ranks,
            keeps_plans=keeps_plans,
            shares=shares.to(masses.dtype),
            exact_shares=shares,
            joined=self._joined(masses) if domain.has_gaps else None,
        )

    def _joined(self, masses: Tensor) -> Tensor:
        """Return the cells that each member reaches; without a penalty, that all reach."""
        at_once = fields_at_once(masses.shape[2:], masses.device)
        each = (self.operator.reached(some > 0) for some in masses.split(at_once, 1))
        if self.eps_over_rho:
            return torch.cat(list(each), 1)
        missed = sum(((~cells).sum(1, keepdim=True) for cells in each), masses.new_zeros(()))
        common = self.ranks.sum(missed) == 0
        if walls := self.operator.walls:
            self.ranks.together(lambda: walls.check_meeting(masses, common))
        return common

    def _fixed_point(
        self, solution: Solution, weights: Tensor, unit: Tensor, mass: Tensor
    ) -> FixedPoint:
        log_u, log_v = solution.point.other_side[1], solution.point.logs
        if self.eps_over_rho:
            log_v = log_v.masked_fill(solution.point.returned == -math.inf, -math.inf)
            return FixedPoint(weights, unit, log_u - mass.log(), log_v, None, mass.log())
        log_d = cast(Barycenter, solution.dual).offset
        centre = unit if log_d is None else unit * surviving(log_d)
        return FixedPoint(weights, centre, log_u, log_v, log_d)

    def backward(
        self,
        kept: list[tuple[slice, FixedPoint]],
        cotangent: Tensor,
        members: int,
        wanted: tuple[bool, bool],
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the whole batch's gradients by the measures, the weights and the geometry.

        wanted says whether the last two are needed.
        """
        operator, orientations = self.operator, self.operator.orientations
        flat = cotangent.reshape(-1, 1, *cotangent.shape[-3:])
        by_measures = flat.new_empty(len(flat), members, *flat.shape[2:])
        by_weights = flat.new_empty(len(flat), members)
        by_geometry = torch.zeros(4, dtype=torch.float64, device="cpu")
        limits = self.job.tol, max(self.job.max_iter, LEAST_GRADIENT_ITER)
        for group, point in kept:
            is_folded = point.centre.shape[-3] < orientations
            given = folded(operator, flat[group])[0] if is_folded else flat[group]
            if given.shape[-3] == orientations:
                point = point.unfolded(orientations)
            found = gradients(
                operator, self.ranks, point, given, *limits, self.eps_over_rho, *wanted
            )
            share = given.shape[-3] / orientations if self.eps_over_rho else 1  # of a cell's mass
            by_measures[group] = unfolded(found.measures * share, orientations)
            by_weights[group] = found.weights
            by_geometry += found.geometry
            if not found.converged:
                warn_the_caller("the gradient of barycenter did not converge", ConvergenceWarning)
        batch = cotangent.shape[:-3]
        return (
            by_measures.view(*batch, *by_measures.shape[1:]),
            by_weights.view(*batch, members),
            by_geometry,
        )


@dataclass(frozen=True)
class DifferentiableSolve:
    """Scales masses and weights to 1 itself, which copies no measure and works on shards."""

    solver: Barycenters
    members: int  # on all ranks
    slices: int  # that are solved for
    keeps_plans: bool
    wants_weights: bool  # their gradient

    def __call__(
        self, measures: Tensor, weights: Tensor, geometry: Tensor | None
    ) -> tuple[Tensor, Gradient, Solved]:
        solver, ranks = self.solver, self.solver.ranks
        measures, weights, learning = measures.detach(), weights.detach(), geometry is not None
        orientations, total = measures.shape[-3], weight_total(weights, ranks)
        keep = (lambda *both: both) if self.keeps_plans else None
        solved = solver.solve(measures.narrow(-3, 0, self.slices), weights / total, keep)
        masses, centres, kept = measures.sum(GRID, keepdim=True), solved.centres, solved.kept
        if solver.eps_over_rho:
            mass = centres.sum(GRID, keepdim=True) * (orientations / self.slices)
            unit = unfolded(centres / mass.clamp_min(torch.finfo(mass.dtype).tiny), orientations)
        else:
            mass = ranks.sum((masses / self.members).sum(-4))
            unit = unfolded(centres * (self.slices / orientations), orientations)

        def gradient(cotangent: Tensor) -> tuple[Tensor | None, ...]:
            by_measures, by_shares, by_geometry = solver.backward(
                kept, cotangent * mass, measures.shape[-4], (self.wants_weights, learning)
            )
            if not solver.eps_over_rho:
                mean = (by_measures * measures).sum(GRID, keepdim=True) / masses
                by_mass = (cotangent * unit).sum(GRID, keepdim=True).unsqueeze(-4)
                by_measures = (by_measures - mean) / masses + by_mass / self.members
            mean = ranks.sum((by_shares * weights / total).sum(-1, keepdim=True))
            by_weights = ((by_shares - mean) / total).sum_to_size(weights.shape)
            return (
                by_measures.sum_to_size(measures.shape),
                by_weights,
                by_geometry if learning else None,
            )

        return unit * mass, gradient, solved
