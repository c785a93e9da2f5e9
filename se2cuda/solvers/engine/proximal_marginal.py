"""The constraint of a flow step."""

import copy
import math

import torch
from torch import Tensor

from se2cuda._inputs import GRID, capturing
from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.energies import Energy
from se2cuda.solvers.engine.marginals import EVERY_MEMBER, Constraint, Update, totals


class ProximalMarginal(Constraint):
    """The marginal is free, at the price of an energy. The plans have mass 1, not log_mass."""

    leaves_holes = is_proved_by_mass = True

    def __init__(
        self, operator: KernelOperator, energy: Energy, strength: float, log_mass: Tensor
    ) -> None:
        self.backend, self.cell_volume = operator.backend, operator.cell_volume
        self.energy, self.strength = energy, strength
        self._log_marginal = self.log_mass = log_mass
        self._highest = torch.zeros_like(log_mass).flatten()

    def _prox(self, log_smoothed: Tensor) -> Tensor:
        given = (log_smoothed + self.log_mass)[:, 0]
        found = self.energy.prox(given, self.strength, self.cell_volume)
        if not isinstance(found, Tensor) or found.shape != given.shape:
            raise ValueError(
                "the energy's proximal map must return a tensor of the shape it is given"
            )
        found = found.detach().to(given.dtype)
        self._highest = self._highest.maximum(found.amax(GRID))
        return found[:, None] - self.log_mass

    def highest_target(self) -> Tensor:
        return self._highest

    def first_guess(self, operator: KernelOperator, measures: Tensor) -> Tensor:
        """The constant log v at which the first proximal step keeps the mass.

        A constant in the energy changes no plan, but the loop would be slow to take it up.
        """
        smoothed = operator(measures.log())
        smoothed -= smoothed.logsumexp(GRID, keepdim=True)
        position = measures.new_zeros(len(measures), 1, 1, 1, 1)
        for halving in range(24):  # bisection, on a scale that reaches 4e6
            excess = self._prox(smoothed - position.sinh()).logsumexp(GRID, keepdim=True)
            if not capturing(excess) and not excess.abs().max() >= 0.02:
                break
            position += torch.where(excess > 0, 8.0, -8.0) / 2**halving
        # A map that ignores the level of its input leaves it free.
        return position.sinh().where(position.abs() < 15.9, 0).expand_as(measures).contiguous()

    def rescale(self, update: Update) -> Tensor:
        self._log_marginal = self._prox(update.log_smoothed).contiguous()
        return self.backend.rescale(update.towards(self._log_marginal))

    def marginal(self, chunk: slice = EVERY_MEMBER) -> Tensor:
        return self._log_marginal.flatten(2).softmax(2).view_as(self._log_marginal)

    def mass(self) -> Tensor:
        return totals(self._log_marginal.exp())

    def freedom(self, log_scaling: Tensor) -> float:
        smoothed = (self._log_marginal - log_scaling).nan_to_num_(-math.inf, 0, -math.inf)
        before, after = (f.logsumexp(GRID) for f in (self._log_marginal, self._prox(smoothed + 1)))
        return max((after - before).min().item(), 0)

    def coarsens(self) -> bool:
        return self.energy._same_on_any_grid()

    def coarsened(self, eps_ratio: float, chunks: list[slice]) -> "ProximalMarginal":
        coarse = copy.copy(self)
        coarse.strength, coarse.cell_volume = self.strength / eps_ratio, 4 * self.cell_volume
        coarse._log_marginal = self.log_mass
        return coarse
