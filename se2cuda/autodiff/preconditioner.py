"""The multigrid for a linearised problem, as a symmetric operator that needs no coarse solution.

Near a solution, the error that an iteration leaves is as if diffused under the plans' marginal, and
inverting that lifts an error of twice the wavelength four times as much. So each level adds the
local mean of the residual at its own scale, with that weight. This is the additive multigrid of
Bramble, Pasciak and Xu; the level's kernel takes the mean, since only it knows how orientations
mix.
"""

from typing import cast

import torch
from torch import Tensor

from se2cuda.kernels.domain import TARGET, Coarsening, Domain, Lattice

DEPTH = 8.0  # of its stencils, which need only be symmetric
FAINTEST_MASS = 1e-25  # keeps its weights finite in float32


class Preconditioner:
    """An operator that is symmetric and not negative under a marginal [problems, 1, *cells]."""

    def __init__(self, domain: Domain, marginal: Tensor) -> None:
        self._marginal, self._levels, gain = marginal, list[tuple[Coarsening, Tensor]](), 1.0
        while coarsening := domain.coarsened():
            domain, ratio = coarsening.domain, max(coarsening.gain, 1)
            marginal = coarsening.transfers[TARGET].restrict(
                marginal.contiguous(), Tensor.new_empty
            )
            smooth = cast(Lattice, domain).smooth
            taps = smooth(torch.ones_like(marginal[:1]), DEPTH).max()
            blurred = smooth(marginal, DEPTH).clamp_min_(FAINTEST_MASS)
            weights = gain * (ratio - 1) / (taps * blurred)
            self._levels.append((coarsening, weights.nan_to_num_(0, 0, 0)))
            gain *= ratio

    def __call__(self, residual: Tensor) -> Tensor:
        masses, means = (residual * self._marginal).contiguous(), [torch.zeros_like(residual)]
        for (domain, transfers, *_), weights in self._levels:
            masses = transfers[TARGET].restrict(masses, Tensor.new_empty)
            smooth = cast(Lattice, domain).smooth
            means.append(smooth(smooth(masses, DEPTH).mul_(weights), DEPTH))
        for coarsening, _ in reversed(self._levels):
            coarsening.transfers[TARGET].prolong(means.pop(), means[-1], adds=True)
        return means[0]
