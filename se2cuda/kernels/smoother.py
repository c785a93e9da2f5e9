"""A kernel as the solvers see it: bound to a device and a number of orientations."""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor

from se2cuda import backends, ops
from se2cuda.geometry.half_angle import HalfAngle
from se2cuda.kernels.gibbs import GibbsKernel


class Smoother:
    """log K exp on fields [..., slices, H, W] that hold all orientations, or half of them."""

    def __init__(self, kernel: GibbsKernel, orientations: int, device: torch.device) -> None:
        if not isinstance(kernel, GibbsKernel):
            raise TypeError(f"kernel must be a GibbsKernel, not {type(kernel).__name__}")
        self.backend = backends.load(kernel.backend, device)
        along, across, turn = kernel._weights
        self.cost = HalfAngle(along, across, turn, orientations)
        self.kernel = kernel
        self.cell_volume = kernel.spacing**2 * (
            2 * math.pi / orientations if orientations > 1 else 1
        )

    def __call__(self, log_field: Tensor, depth: float = math.inf) -> Tensor:
        """A finite depth is a quick approximation from below; see `Backend.log_apply`."""
        fields = log_field.reshape(-1, *log_field.shape[-3:]).contiguous()
        return self.backend.log_apply(fields, self.cost, depth).view(log_field.shape)

    def transport(self, field: Tensor, log_left: Tensor, log_right: Tensor) -> Tensor:
        """exp(log_left) K (exp(log_right) field), on all orientations. Differentiable."""
        return ops.gibbs_transport(field, log_left, log_right, self.cost[:3], self.kernel.backend)

    def averager(self, log_weights: Tensor) -> Callable[[Tensor], Tensor]:
        """Averages a field around each cell, with the weights K exp(log_weights)."""
        normaliser = -self(log_weights)
        return lambda field: self.transport(field, normaliser, log_weights)

    def mean_cost(self, log_weights: Tensor) -> Tensor:
        """The cost from each cell, averaged with the weights K exp(log_weights), in float64.

        It is minus the derivative of log K^s exp(log_weights) at s = 1, by a central difference.
        """
        logs = log_weights.double()
        if not logs.numel():
            return logs
        logs = logs - logs.amax((-3, -2, -1), keepdim=True)
        spread = 1 - logs.nan_to_num(neginf=0).amin().item()
        along, across, turn, orientations = self.cost
        dearest = math.hypot(max(along, across) * math.hypot(*logs.shape[-2:]), turn * math.pi)
        # This balances the rounding of the logs against the spread of the costs that compete.
        step = min(2e-5 * spread ** (1 / 3) / max(min(spread, dearest * dearest), 1e-100), 0.5)
        sides, scaled = [], copy.copy(self)
        for root in (math.sqrt(1 - step), math.sqrt(1 + step)):
            scaled.cost = HalfAngle(along * root, across * root, turn * root, orientations)
            sides.append(scaled(logs))
        return (sides[0] - sides[1]).clamp_min(0) * (self.kernel.eps / (2 * step))

    def lowest_eigenvalue(self, grid: torch.Size, device: torch.device) -> float:
        """As a share of the largest. An estimate from above, by power iteration."""
        top = self.kernel.apply(torch.ones(grid, device=device)).max()
        steps = torch.arange(grid.numel(), device=device).view(grid) % 4099
        vector = (steps * steps).sin()
        for _ in range(200):
            vector = 0.6 * top * vector - self.kernel.apply(vector)
            vector /= vector.norm()
        return float((vector * self.kernel.apply(vector)).sum() / top)

    def softer(self) -> tuple[list["Smoother"], float]:
        """Kernels that lead up to this one if it is stiff, and how much stiffer each next one is.

        They start where no step costs more than eps, and lie on a straight line in their costs, so
        that the scalings lie nearly on one too.
        """
        along, across, turn, orientations = self.cost
        angle = 2 * math.pi / orientations
        stiffest = min(max(along, across, turn * angle * (orientations > 1)), 1e8) ** 2
        if stiffest < 50:
            return [], 1.0
        stages = min(math.ceil(math.log(stiffest, 3)), 24)
        softer = [copy.copy(self) for _ in range(stages)]
        for k, smoother in enumerate(softer):
            share = (stiffest ** (k / stages) - 1) / (stiffest - 1)
            weights = (
                math.sqrt((1 - share) * min(w, unit) ** 2 + share * min(w, 1e8 * unit) ** 2)
                for w, unit in ((along, 1), (across, 1), (turn, 1 / angle))
            )
            smoother.cost = HalfAngle._make((*weights, orientations))
        return softer, stiffest ** (1 / stages)
