"""The second marginals that a solve finds for itself: those of barycenters and of flow steps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from se2cuda._inputs import GRID, capturing
from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.distributed import Ranks
from se2cuda.solvers.energies import Energy
from se2cuda.solvers.engine.marginals import FixedMarginal, Marginal, Update
from se2cuda.solvers.engine.state import EVERY_MEMBER, State, masses_of, take, totals


@dataclass(frozen=True)
class SharedMarginal(Marginal):
    """All members have one marginal: the weighted geometric mean of their convolved scalings.

    If members come in several chunks, or from several ranks, that mean is known only at the end.
    Each is then aimed at the previous one, and `settle` takes out the weighted mean of the
    log-scalings, which must be zero. That corrects the aim exactly, and keeps no convolved field.
    """

    weights: Tensor  # [problems, members], in float64 where the device has it
    shares: Tensor  # the same, contiguous and in the type of the scalings
    ranks: Ranks
    certifies_by_mass: bool = False
    debiased: bool = False
    is_scaled_to_one = True

    @property
    def is_one_launch(self) -> bool:  # type: ignore[override]
        return self.ranks.alone and not self.debiased

    def first_state(self, kernel: KernelOperator, first: FixedMarginal) -> State:
        state = super().first_state(kernel, first)
        if self.debiased:
            state.log_d = state.next_log_d = torch.zeros_like(state.log_centre)
        return state

    def rescale(self, update: Update, state: State) -> Tensor:
        at_once = self.is_one_launch and update.chunk is EVERY_MEMBER
        return update.towards(state.log_centre, mean_weights=self.shares if at_once else None)

    def weighted_sums(self, update: Update) -> Tensor:
        """Return those of a chunk's convolved and new scalings. It overwrites the former."""
        # Not a matrix product, which autocast or TF32 might do in less precision.
        shares, scratch = self.shares[:, update.chunk, None, None, None], update.log_convolved
        convolved = scratch.mul_(shares).sum(1, keepdim=True)
        scaling = torch.mul(update.log_scaling, shares, out=scratch).sum(1, keepdim=True)
        return torch.stack([convolved, scaling])

    def settle(self, sums: Tensor, state: State) -> None:
        """End a step of v that was not one launch, given the `weighted_sums` of all chunks."""
        centre, drift = self.ranks.sum(sums)
        if self.debiased:
            state.log_d = state.next_log_d
            centre, drift = centre + state.log_d, drift - state.log_d
        # A stencil that fell short leaves holes, which must not become targets.
        state.log_centre.copy_(centre.where(centre.isfinite(), state.log_centre))
        state.log_v -= drift

    def masses(self, log_scaling: Tensor, state: State, chunk: slice = EVERY_MEMBER) -> Tensor:
        return masses_of(state.log_centre)

    def select(self, rows: Sequence[int]) -> "SharedMarginal":
        return replace(self, weights=take(self.weights, rows), shares=take(self.shares, rows))

    def coarsened(self, chunks: list[slice]) -> "SharedMarginal":
        """It is never debiased: the smooth errors that a coarser grid mends are the same."""
        return replace(self, debiased=False)

    def widened(self) -> "SharedMarginal":
        return replace(self, shares=self.weights.contiguous())


@dataclass(frozen=True)
class PenalisedSharedMarginal(Marginal):
    """Each member pays rho KL(marginal | centre), and the centre is free.

    The centre is then a power mean of the convolved scalings (Chizat, Peyre, Schmitzer and Vialard,
    Scaling algorithms for unbalanced optimal transport problems, 2018).
    """

    weights: Tensor  # [problems, members]
    ranks: Ranks
    eps_over_rho: float = 0.0
    takes_chunks = False

    def _log_mean_exp(self, logs: Tensor) -> Tensor:
        """Return it over the members of all ranks. It keeps its digits if the logs are alike."""
        weights = self.weights[..., None, None, None].to(logs.dtype)
        counted = logs.masked_fill(weights == 0, -math.inf)
        lowest = logs.new_full((len(logs), 1, *logs.shape[2:]), -math.inf)  # for an empty shard
        top = self.ranks.max(torch.cat([counted, lowest], 1).amax(1, keepdim=True))
        counted -= top
        terms = [(weights * f(counted)).sum(1, keepdim=True) for f in (torch.expm1, torch.exp)]
        excess, mean = self.ranks.sum(torch.stack(terms))
        return top + torch.where(mean > 0.5, excess.log1p(), mean.log())

    def first_state(self, kernel: KernelOperator, first: FixedMarginal) -> State:
        """Return the constant log v that would be right if moves cost nothing.

        It is about rho / eps times the log of the ratio of the masses, and so is slow to find.
        """
        state = super().first_state(kernel, first)
        log_root = totals(first.measures).log().div_(2)[..., None, None, None]
        state.log_v += (self._log_mean_exp(log_root) - log_root) / self.eps_over_rho
        return state

    def rescale(self, update: Update, state: State) -> Tensor:
        # Where a stencil fell short the target must still want mass, so that the gap is seen.
        reached = update.log_convolved.nan_to_num(neginf=0)
        power = self.eps_over_rho / (1 + self.eps_over_rho)
        state.log_centre = self._log_mean_exp(power * reached) / power
        return update.towards(state.log_centre.lerp(reached, power).contiguous())

    def masses(self, log_scaling: Tensor, state: State, chunk: slice = EVERY_MEMBER) -> Tensor:
        return masses_of(state.log_centre.sub(log_scaling, alpha=self.eps_over_rho))

    def select(self, rows: Sequence[int]) -> "PenalisedSharedMarginal":
        return replace(self, weights=take(self.weights, rows))

    def at_eps(self, eps_ratio: float) -> "PenalisedSharedMarginal":
        return replace(self, eps_over_rho=self.eps_over_rho * eps_ratio)


@dataclass(frozen=True)
class ProximalMarginal(Marginal):
    """The marginal is free, at the price of an energy. The plans have mass 1, not their own."""

    energy: Energy
    strength: float  # 2 tau / eps
    cell_volume: float
    log_mass: Tensor  # [problems, 1, 1, 1, 1]
    leaves_holes = certifies_by_mass = has_energy = True

    @property
    def coarsens(self) -> bool:  # type: ignore[override]
        return self.energy._same_on_any_grid()

    def _prox(self, log_convolved: Tensor) -> Tensor:
        given = (log_convolved + self.log_mass)[:, 0]
        found = self.energy.prox(given, self.strength, self.cell_volume)
        if not isinstance(found, Tensor) or found.shape != given.shape:
            raise ValueError(
                "the energy's proximal map must return a tensor of the shape it is given"
            )
        return found.detach().to(given.dtype)[:, None] - self.log_mass

    def first_state(self, kernel: KernelOperator, first: FixedMarginal) -> State:
        """Return the constant log v at which the first proximal step keeps the mass.

        A constant in the energy changes no plan, but the steps would be slow to take it up.
        """
        convolved = kernel(first.log_reference())
        convolved -= convolved.logsumexp(GRID, keepdim=True)
        position = convolved.new_zeros(len(convolved), 1, 1, 1, 1)
        for halving in range(24):  # bisection, on a scale that reaches 4e6
            excess = self._prox(convolved - position.sinh()).logsumexp(GRID, keepdim=True)
            if not capturing(excess) and not excess.abs().max() >= 0.02:
                break
            position += torch.where(excess > 0, 8.0, -8.0) / 2**halving
        state = super().first_state(kernel, first)
        # A map that ignores the level of its input leaves it free.
        state.log_v += position.sinh().where(position.abs() < 15.9, 0)
        return state

    def rescale(self, update: Update, state: State) -> Tensor:
        state.log_centre = self._prox(update.log_convolved).contiguous()
        return update.towards(state.log_centre)

    def masses(self, log_scaling: Tensor, state: State, chunk: slice = EVERY_MEMBER) -> Tensor:
        return masses_of(state.log_centre)

    def select(self, rows: Sequence[int]) -> "ProximalMarginal":
        return replace(self, log_mass=take(self.log_mass, rows))

    def at_eps(self, eps_ratio: float) -> "ProximalMarginal":
        return replace(self, strength=self.strength / eps_ratio)

    def coarsened(self, chunks: list[slice]) -> "ProximalMarginal":
        return replace(self, cell_volume=4 * self.cell_volume)
