"""A kernel as the solvers see it: bound to a device and a number of orientations."""

import copy
import math

import torch
from torch import Tensor

from se2cuda import backends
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

    def __call__(self, log_field: Tensor, depth: float = math.inf) -> Tensor:
        """A finite depth is a quick approximation from below; see `Backend.log_apply`."""
        fields = log_field.reshape(-1, *log_field.shape[-3:]).contiguous()
        return self.backend.log_apply(fields, self.cost, depth).view(log_field.shape)

    def softer(self) -> tuple[list["Smoother"], float]:
        """Kernels that lead up to this one if it is stiff, and how much stiffer each next one is.

        In each, the cost of one step along any axis is capped.
        """
        along, across, turn, orientations = self.cost
        angle = 2 * math.pi / orientations
        stiffest = min(max(along, across, turn * angle * (orientations > 1)), 1e8)
        if stiffest**2 < 50:
            return [], 1.0
        stages = min(math.ceil(math.log(stiffest**2, 3)), 24)
        softer = [copy.copy(self) for _ in range(stages)]
        for k, smoother in enumerate(softer):
            cap = stiffest ** (k / stages)
            smoother.cost = HalfAngle(
                min(along, cap), min(across, cap), min(turn, cap / angle), orientations
            )
        return softer, stiffest ** (2 / stages)
