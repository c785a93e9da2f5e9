"""A kernel as the solvers see it: bound to a device and a number of orientations."""

import copy
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from se2cuda import backends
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
        self.backend, self._backend_name = backends.load(backend, device), backend
        self.cell_volume = spacing**2 * (2 * math.pi / orientations if orientations > 1 else 1)

    def __call__(self, log_field: Tensor, depth: float = math.inf) -> Tensor:
        """A finite depth is a quick approximation; see `Backend.log_apply`."""
        fields = log_field.reshape(-1, *log_field.shape[-3:]).contiguous()
        return self.form.smooth(fields, self.orientations, depth, self.backend).view(
            log_field.shape
        )

    def transport(self, field: Tensor, log_left: Tensor, log_right: Tensor) -> Tensor:
        """exp(log_left) K (exp(log_right) field), on all orientations. Differentiable."""
        return self.form.transport(field, log_left, log_right, self._backend_name)

    def averager(self, log_weights: Tensor) -> Callable[[Tensor], Tensor]:
        """Averages a field around each cell, with the weights K exp(log_weights)."""
        normaliser = -self(log_weights)
        return lambda field: self.transport(field, normaliser, log_weights)

    def mean_cost(self, log_weights: Tensor) -> Tensor:
        """The cost from each cell, averaged with the weights K exp(log_weights), in float64."""
        logs = log_weights.double()
        if not logs.numel():
            return logs
        logs = logs - logs.amax((-3, -2, -1), keepdim=True)
        return self.eps * self.form.mean_cost(logs, self._backend_name)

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

    def softer(self, height: int, width: int) -> tuple[Iterator["KernelOperator"], int, float]:
        """Kernels that lead up to this one if it is stiff, their number, and the ratio of two.

        They start where no step costs more than eps, and lie on a straight line in their costs, so
        that the scalings lie nearly on one too.
        """
        stiffest = min(self.form.largest_step_cost(self.orientations, height, width), 1e16)
        if stiffest < 50:
            return iter(()), 0, 1.0
        stages = min(math.ceil(math.log(stiffest, 3)), 24)

        def stage(k: int) -> "KernelOperator":
            operator, share = copy.copy(self), (stiffest ** (k / stages) - 1) / (stiffest - 1)
            operator.form = self.form.softened(share, self.orientations)
            return operator

        return map(stage, range(stages)), stages, stiffest ** (1 / stages)
