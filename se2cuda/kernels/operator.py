"""A kernel as the solvers see it: bound to a device and a number of orientations."""

import copy
import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from se2cuda import backends, ops
from se2cuda.backends.interface import UNPRUNED, Backend, Pruning
from se2cuda.backends.wide import takes_only_lines
from se2cuda.geometry.half_angle import HalfAngle
from se2cuda.kernels.fused import Fused
from se2cuda.kernels.tabulated import Tabulated


class KernelOperator:
    """log K exp on fields [..., slices, H, W] that hold all orientations, or half of them."""

    def __init__(
        self,
        form: Fused | Tabulated,
        eps: float,
        spacing: float,
        orientations: int,
        backend: str,
        device: torch.device,
    ) -> None:
        self.form, self.eps, self.spacing, self.orientations = form, eps, spacing, orientations
        self._backend_name, self.device = backend, device
        self.cell_volume = spacing**2 * (2 * math.pi / orientations if orientations > 1 else 1)

    @functools.cached_property
    def backend(self) -> Backend:
        return backends.load(self._backend_name, self.device)

    def __call__(
        self, log_field: Tensor, depth: float = math.inf, pruning: Pruning = UNPRUNED
    ) -> Tensor:
        """A finite depth is a quick approximation; see `Backend.log_apply`."""
        smoothed = self.form.smooth(
            ops.as_batch(log_field), self.orientations, depth, self.backend, pruning
        )
        return smoothed.view(log_field.shape)

    @property
    def prunes(self) -> bool:
        """Whether the whole kernel is a sum over pairs of tiles."""
        form = self.form
        return isinstance(form, Fused) and not takes_only_lines(HalfAngle(*form, self.orientations))

    def blur(self, field: Tensor, depth: float) -> Tensor:
        """K field, without the taps under exp(-depth)."""
        blurred = self.form.blur(ops.as_batch(field), self.orientations, depth, self.backend)
        return blurred.view(field.shape)

    def transport(self, field: Tensor, log_left: Tensor, log_right: Tensor) -> Tensor:
        """exp(log_left) K (exp(log_right) field), on all orientations. Differentiable."""
        return self.form.transport(field, log_left, log_right, self._backend_name)

    def averager(self, log_weights: Tensor) -> Callable[[Tensor], Tensor]:
        """Averages a field around each cell, with the weights K exp(log_weights)."""
        normaliser = -self(log_weights)
        return lambda field: ops.signed_transport(self, field, normaliser, log_weights)

    def mean_cost(self, log_weights: Tensor) -> Tensor:
        """The cost from each cell, averaged with the weights K exp(log_weights), in float64."""
        logs = log_weights.double()
        if not logs.numel():
            return logs
        logs = logs - logs.amax((-3, -2, -1), keepdim=True)
        return self.eps * self.form.mean_cost(logs, self._backend_name)

    def weight_slopes(self, log_weights: Tensor, cotangent: Tensor) -> Tensor:
        """Of <cotangent, log K exp(log_weights)> by the three weights of a fused form, [..., 3]."""
        form, logs = self.form, log_weights.double()
        assert isinstance(form, Fused)
        if not logs.numel():
            return logs.new_zeros(*logs.shape[:-3], 3)
        logs = logs - logs.amax((-3, -2, -1), keepdim=True).nan_to_num(neginf=0)

        def smooth(other: Fused) -> Tensor:
            smoothed = other.smooth(ops.as_batch(logs), self.orientations, math.inf, self.backend)
            return smoothed.view(logs.shape).clamp_min(torch.finfo(logs.dtype).min)

        means = (
            (cotangent * form.mean_part(smooth, (k,), logs)).sum((-3, -2, -1)) for k in range(3)
        )
        return torch.stack([-2 * mean / w for mean, w in zip(means, form, strict=True)], -1)

    def lowest_eigenvalue(self, grid: torch.Size, device: torch.device) -> float:
        """As a share of the largest. An estimate from above, by power iteration."""

        def apply(field: Tensor) -> Tensor:
            return self.form.apply(field, self._backend_name)

        top = apply(torch.ones(grid, device=device)).max()
        steps = torch.arange(grid.numel(), device=device).view(grid) % 4099
        vector = (steps * steps).sin()
        for _ in range(200):
            vector = 0.6 * top * vector - apply(vector)
            vector /= vector.norm()
        return float((vector * apply(vector)).sum() / top)

    def largest_step_cost(self, height: int, width: int) -> float:
        """Over eps, of a step to a neighbouring cell or orientation."""
        return self.form.largest_step_cost(self.orientations, height, width)

    def largest_cost(self, height: int, width: int) -> float:
        """Over eps, of any move on the grid."""
        return self.form.largest_cost(self.orientations, height, width)

    def stride_cost(self, height: int, width: int) -> float:
        """Over eps, of a move by two cells along the cheaper axis."""
        return self.form.stride_cost(self.orientations, height, width)

    def coarsened(self, height: int, width: int, eps_ratio: float) -> "KernelOperator":
        """The same cost on the grid of twice the spacing, with eps times the ratio."""
        coarse = copy.copy(self)
        coarse.form = self.form.coarsened(self.orientations, height, width, eps_ratio)
        coarse.eps, coarse.spacing = eps_ratio * self.eps, 2 * self.spacing
        coarse.cell_volume = 4 * self.cell_volume
        return coarse

    def softened(self, share: float) -> "KernelOperator":
        """At a share of 0 no step costs more than eps, and at 1 this is the kernel itself."""
        soft = copy.copy(self)
        soft.form = self.form.softened(share, self.orientations)
        return soft
