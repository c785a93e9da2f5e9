"""The kernel of the squared half-angle distance, which the backends compute as they go."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from se2cuda import ops
from se2cuda.backends import wide
from se2cuda.backends.interface import Backend, Pruning
from se2cuda.geometry.half_angle import HalfAngle
from se2cuda.kernels.protocol import Traits, matrix_of

F = TypeVar("F", bound=Any)  # a form that is three weights
LARGEST_WEIGHT = 1e200  # beyond it, a single step costs more than a float64 can hold


class Fused(NamedTuple):
    """A `ScalableForm`, given by the metric over sqrt(eps), per pixel and per radian."""

    along: float
    across: float
    turn: float

    @property
    def identity(self) -> tuple[object, ...]:
        return tuple(self)

    def traits(self, orientations: int) -> Traits:
        cost = HalfAngle(*self, orientations)
        return Traits(
            symmetric=True,
            folds=True,
            translates=True,
            stencils=True,
            prunes=wide.prunes(cost),
            scales=True,
            separates=wide.takes_only_lines(cost),
        )

    def apply(self, field: Tensor, backend: str, adjoint: bool = False) -> Tensor:
        return ops.gibbs(field, [self.along, self.across, self.turn], backend, in_logs=False)

    def log_apply(self, field: Tensor, backend: str, adjoint: bool = False) -> Tensor:
        return ops.gibbs(field, [self.along, self.across, self.turn], backend, in_logs=True)

    def transport(
        self, field: Tensor, log_left: Tensor, log_right: Tensor, backend: str, adjoint: bool
    ) -> Tensor:
        return ops.gibbs_transport(field, log_left, log_right, list(self), backend)

    def convolve(
        self,
        fields: Tensor,
        orientations: int,
        backend: Backend,
        depth: float,
        pruning: Pruning,
        adjoint: bool,
    ) -> Tensor:
        return wide.gibbs(backend, fields, HalfAngle(*self, orientations), depth, True, pruning)

    def blur(self, fields: Tensor, orientations: int, depth: float, backend: Backend) -> Tensor:
        return wide.gibbs(backend, fields, HalfAngle(*self, orientations), depth, in_logs=False)

    def scaled(self, factor: float) -> "Fused":
        return Fused._make(weight * math.sqrt(factor) for weight in self)

    def costs(self, orientations: int, height: int, width: int) -> Tensor:
        return matrix_of(self.offset_costs(orientations, height, width))

    def offset_costs(self, orientations: int, height: int, width: int) -> Tensor:
        dy, dx = (torch.arange(1 - size, size, device="cpu") for size in (height, width))
        return HalfAngle(*self, orientations).costs(
            torch.arange(orientations, device="cpu"), dy, dx
        )

    def mean_cost(self, logs: Tensor, backend: str) -> Tensor:
        def convolve(form: Fused) -> Tensor:
            return form.log_apply(logs, backend)

        return mean_part(self, convolve, (0, 1, 2), logs).clamp_min(0)

    def largest_cost(self, orientations: int, height: int, width: int) -> float:
        farthest = max(self.along, self.across) * math.hypot(height, width)
        return min(math.hypot(farthest, self.turn * math.pi), 1e150) ** 2

    def stride_cost(self, orientations: int, height: int, width: int) -> float:
        return 4 * min(self.along, self.across, 1e8) ** 2

    def turn_cost(self, orientations: int) -> float:
        return min(self.turn * 2 * math.pi / orientations, 1e8) ** 2

    def coarsened(self, orientations: int, height: int, width: int, eps_ratio: float) -> "Fused":
        return self.stretched(2).scaled(1 / eps_ratio)

    def stretched(self, factor: float) -> "Fused":
        """Return the form of the same cost on a grid whose spacing is this many times as large."""
        return Fused(factor * self.along, factor * self.across, self.turn)


def mean_part(
    form: F, convolve: Callable[[F], Tensor], parts: Sequence[int], logs: Tensor
) -> Tensor:
    """Return the mean of those terms of the cost under the weights K exp(logs), in float64.

    It is minus the derivative of log K exp(logs) by their scale, as a central difference, which
    is right to about 1e-8.
    """
    spread = 1 - logs.nan_to_num(neginf=0).amin().item()
    alone = form._make(w * (k in parts) for k, w in enumerate(form))
    # This balances the rounding of the logs against the spread of the costs that compete.
    competing = max(min(spread, alone.largest_cost(*logs.shape[-3:])), 1e-100)
    return finite_difference(form, convolve, parts, min(2e-5 * spread ** (1 / 3) / competing, 0.5))


def finite_difference(
    form: F, function: Callable[[F], Tensor], parts: Sequence[int], step: float
) -> Tensor:
    """Return the rate at which the function falls as those terms of the cost are scaled up."""
    soft, stiff = (
        function(form._make(w * math.sqrt(s) if k in parts else w for k, w in enumerate(form)))
        for s in (1 - step, 1 + step)
    )
    return (soft - stiff) / (2 * step)
