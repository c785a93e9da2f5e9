"""Proximal steps: what each side of a plan diag(u) K diag(v) asks of its marginal."""

import functools
import math
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from se2cuda._inputs import GRID, capturing
from se2cuda.backends.interface import Backend, Rescaling
from se2cuda.kernels.operator import KernelOperator


class Constraint(Protocol):
    """Fields are [problems, members, slices, H, W]; members may come a chunk at a time."""

    def rescale(
        self, chunk: slice, log_scaling: Tensor, log_smoothed: Tensor, omega: Tensor
    ) -> Tensor:
        """Move the scaling towards prox(smoothed) / smoothed, in place.

        Returns how far the marginal was from the prox, in parts, as `Backend.rescale` does.
        """

    def finish(self, log_scaling: Tensor, operator: KernelOperator, depth: float) -> Tensor | None:
        """Ends a step of the second side. May return an error of its own, [problems, 1, 1]."""

    def marginal(self, chunk: slice) -> Tensor:
        """About what the marginal should be; it broadcasts against the chunk's fields."""


class FixedMarginal:
    """The marginal is the given measure, scaled to mass 1 if `normalised`."""

    def __init__(self, backend: Backend, measures: Tensor, normalised: bool = True) -> None:
        self.backend, self.measures = backend, measures
        self.factor = (
            1 / measures.sum(GRID) if normalised else measures.new_ones(measures.shape[:2])
        )

    def rescale(
        self, chunk: slice, log_scaling: Tensor, log_smoothed: Tensor, omega: Tensor
    ) -> Tensor:
        target = self.measures[:, chunk].to(log_scaling.dtype).flatten(2)
        target = target if target.stride(2) == 1 else target.contiguous()
        factor = self.factor[:, chunk].to(log_scaling.dtype).contiguous()
        step = Rescaling(log_scaling.flatten(2), log_smoothed.flatten(2), target, omega, factor)
        return self.backend.rescale(step)

    def finish(self, log_scaling: Tensor, operator: KernelOperator, depth: float) -> None:
        pass

    def marginal(self, chunk: slice) -> Tensor:
        return self.measures[:, chunk] * self.factor[:, chunk, None, None, None]


class PenalisedMarginal(FixedMarginal):
    """The marginal pays rho KL(marginal | measure). softness is eps / rho."""

    def __init__(self, backend: Backend, measures: Tensor, softness: float) -> None:
        super().__init__(backend, measures, normalised=False)
        self._log_measures = functools.cache(lambda dtype: measures.to(dtype).log().contiguous())
        self._freedom, self._log_marginal = softness / (1 + softness), measures.log()

    def rescale(
        self, chunk: slice, log_scaling: Tensor, log_smoothed: Tensor, omega: Tensor
    ) -> Tensor:
        # Where a stencil fell short the target must still want mass, so that the gap is seen.
        reached = log_smoothed.nan_to_num(neginf=0)
        self._log_marginal = self._log_measures(log_scaling.dtype).add(reached, alpha=self._freedom)
        return _aim(self.backend, log_scaling, log_smoothed, self._log_marginal, omega)

    def marginal(self, chunk: slice) -> Tensor:
        return self._log_marginal.clamp_max(60).exp()


def balance_masses(
    measures: tuple[Tensor, Tensor], softness: tuple[float, ...]
) -> Callable[[Tensor, Tensor], None]:
    """Moves a factor from v to u, so that both sides ask for the same total mass.

    The plan stays as it is. The loop alone would need about rho / eps iterations to find it.
    """
    logs = [measure.log() for measure in measures]

    def shift(log_u: Tensor, log_v: Tensor) -> None:
        first, second = (
            torch.where(own > -math.inf, log - soft * (own - log), own).logsumexp(
                GRID, keepdim=True
            )
            for log, own, soft in zip(logs, (log_u, log_v), softness, strict=True)
        )
        gap = first - second
        # A gap that is only rounding must not be magnified.
        gap = gap.where(gap.abs() > 16 * torch.finfo(gap.dtype).eps, 0) / sum(softness)
        log_u += gap
        log_v -= gap

    return shift


class ProximalMarginal:
    """The marginal is free, at the price of an energy. prox takes logs at the true mass."""

    def __init__(
        self, backend: Backend, prox: Callable[[Tensor], Tensor], log_mass: Tensor
    ) -> None:
        self.backend, self._log_marginal = backend, log_mass
        self._prox = lambda log: prox(log + log_mass) - log_mass

    def level(self, operator: KernelOperator, measures: Tensor) -> Tensor:
        """The constant log v at which the first proximal step keeps the mass.

        A constant in the energy changes no plan, but the loop would be slow to take it up.
        """
        smoothed = operator(measures.log() - operator(torch.zeros_like(measures)))
        position = measures.new_zeros(len(measures), 1, 1, 1, 1)
        for halving in range(24):  # bisection, on a scale that reaches 4e6
            excess = self._prox(smoothed - position.sinh()).logsumexp(GRID, keepdim=True)
            if not capturing(excess) and excess.abs().max() < 0.02:
                break
            position += torch.where(excess > 0, 8.0, -8.0) / 2**halving
        # A map that ignores the level of its input leaves it free.
        return position.sinh().where(position.abs() < 15.9, 0).expand_as(measures).contiguous()

    def rescale(
        self, chunk: slice, log_scaling: Tensor, log_smoothed: Tensor, omega: Tensor
    ) -> Tensor:
        self._log_marginal = self._prox(log_smoothed).contiguous()
        return _aim(self.backend, log_scaling, log_smoothed, self._log_marginal, omega)

    def finish(self, log_scaling: Tensor, operator: KernelOperator, depth: float) -> None:
        pass

    def marginal(self, chunk: slice) -> Tensor:
        return self._log_marginal.flatten(2).softmax(2).view_as(self._log_marginal)


def _aim(
    backend: Backend, log_scaling: Tensor, log_smoothed: Tensor, log_target: Tensor, omega: Tensor
) -> Tensor:
    return backend.rescale(
        Rescaling(log_scaling.flatten(2), log_smoothed.flatten(2), log_target.flatten(2), omega)
    )
