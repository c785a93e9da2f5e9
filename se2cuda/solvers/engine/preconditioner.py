"""The multigrid for a linearised problem, as a symmetric operator that needs no coarse solution.

Near a solution, the error that an iteration leaves is as if diffused under the plans' marginal, and
inverting that lifts an error of twice the wavelength four times as much. So each level adds the
local mean of the residual at its own scale, with that weight. This is the additive multigrid of
Bramble, Pasciak and Xu; the level's kernel takes the mean, since only it knows how orientations
mix.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from se2cuda import backends
from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.engine import hierarchy, parameters
from se2cuda.solvers.engine.transfers import prolong, restrict

COARSEST_SIDE = 4  # since no iterations solve its coarsest level
DEPTH = 8.0  # of its stencils, which need only be symmetric
FAINTEST_MASS = 1e-25  # keeps its weights finite in float32


@dataclass(frozen=True)
class _Scale:
    operator: KernelOperator
    weights: Tensor  # the level's gain, over the blurred marginal and the sum of the taps


class Preconditioner:
    """An operator that is symmetric and not negative under a marginal [problems, 1, *grid]."""

    def __init__(self, operator: KernelOperator, marginal: Tensor) -> None:
        self._marginal, self._scales = marginal, list[_Scale]()
        self._backend, gain = backends.load(operator.backend, marginal.device), 1.0
        while max(marginal.shape[-2:]) > COARSEST_SIDE:
            height, width = marginal.shape[-2:]
            eps_ratio = hierarchy.eps_ratio(operator, height, width)
            operator = operator.coarsened(height, width, eps_ratio)
            marginal = restrict(self._backend, marginal)
            eps_ratio = min(eps_ratio, parameters.LARGEST_GAIN)
            taps = operator.blur(marginal.new_ones(marginal.shape[-3:]), DEPTH).max()
            blurred = operator.blur(marginal, DEPTH).clamp_min_(FAINTEST_MASS)
            weights = gain * (eps_ratio - 1) / (taps * blurred)
            self._scales.append(_Scale(operator, weights.nan_to_num_(0, 0, 0)))
            gain *= eps_ratio

    def __call__(self, residual: Tensor) -> Tensor:
        if not self._scales:
            return torch.zeros_like(residual)
        return self._from_coarser(residual * self._marginal, self._scales)

    def _from_coarser(self, masses: Tensor, scales: list[_Scale]) -> Tensor:
        (scale, *coarser), coarse = scales, restrict(self._backend, masses)
        mean = scale.operator.blur(scale.operator.blur(coarse, DEPTH).mul_(scale.weights), DEPTH)
        if coarser:
            mean += self._from_coarser(coarse, coarser)
        return prolong(self._backend, mean, *masses.shape[-2:], extrapolates=False)
