"""The form of the Gaussian on volumes, which is a line pass along each axis."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from se2cuda import ops
from se2cuda.backends import wide
from se2cuda.backends.interface import Backend, Pruning
from se2cuda.kernels.fused import Fused, mean_part
from se2cuda.kernels.protocol import Traits, matrix_of


class Separable(NamedTuple):
    """A `ScalableForm` whose slices are depths, given by each axis's spacing over sqrt(eps)."""

    deep: float
    down: float
    across: float

    @property
    def identity(self) -> tuple[object, ...]:
        return "volume", *self

    @property
    def _plane(self) -> Fused:
        return Fused(self.across, self.down, 0.0)

    def traits(self, orientations: int) -> Traits:
        if orientations == 1:
            return self._plane.traits(1)._replace(folds=False, has_depth=True)
        return Traits(
            symmetric=True,
            translates=True,
            stencils=True,
            scales=True,
            separates=True,
            has_depth=True,
        )

    def apply(self, field: Tensor, backend: str, adjoint: bool = False) -> Tensor:
        found: Tensor = ops.volume_apply(field, list(self), backend)
        return found

    def log_apply(self, field: Tensor, backend: str, adjoint: bool = False) -> Tensor:
        found: Tensor = ops.volume_log_apply(field, list(self), backend)
        return found

    def transport(
        self, field: Tensor, log_left: Tensor, log_right: Tensor, backend: str, adjoint: bool
    ) -> Tensor:
        found: Tensor = ops.volume_transport(field, log_left, log_right, list(self), backend)
        return found

    def convolve(
        self,
        fields: Tensor,
        orientations: int,
        backend: Backend,
        depth: float,
        pruning: Pruning,
        adjoint: bool,
    ) -> Tensor:
        return wide.volume(backend, fields, self, depth, True, pruning)

    def blur(self, fields: Tensor, orientations: int, depth: float, backend: Backend) -> Tensor:
        return wide.volume(backend, fields, self, depth, in_logs=False)

    def scaled(self, factor: float) -> "Separable":
        return Separable._make(weight * math.sqrt(factor) for weight in self)

    def costs(self, orientations: int, height: int, width: int) -> Tensor:
        return matrix_of(self.offset_costs(orientations, height, width))

    def offset_costs(self, orientations: int, height: int, width: int) -> Tensor:
        depths = torch.arange(orientations, dtype=torch.float64, device="cpu")
        between = (self.deep * (depths[:, None] - depths)).square()
        return between[..., None, None] + self._plane.offset_costs(1, height, width)

    def costs_of(self, moves: Sequence[Tensor]) -> Tensor:
        """Return those of moves that are given in cells, by axis."""
        deep, down, across = ((w * move).square() for w, move in zip(self, moves, strict=True))
        return deep + down + across

    def mean_cost(self, logs: Tensor, backend: str) -> Tensor:
        mean = mean_part(self, lambda form: form.log_apply(logs, backend), (0, 1, 2), logs)
        return mean.clamp_min(0)

    def largest_cost(self, orientations: int, height: int, width: int) -> float:
        depth = self.deep * orientations * (orientations > 1)
        return math.hypot(depth, self.down * height, self.across * width) ** 2

    def stride_cost(self, orientations: int, height: int, width: int) -> float:
        return 4 * min(self[orientations == 1 :]) ** 2

    def turn_cost(self, orientations: int) -> float:
        return math.inf
