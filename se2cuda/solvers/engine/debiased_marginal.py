"""The constraint of a debiased barycenter."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from se2cuda.backends.interface import Backend
from se2cuda.solvers.distributed import Ranks
from se2cuda.solvers.engine import parameters
from se2cuda.solvers.engine.marginals import LARGEST_LOG_MASS, Smooth
from se2cuda.solvers.engine.shared_marginal import SharedMarginal


class DebiasedMarginal(SharedMarginal):
    """The mean is multiplied by the scaling d that transports the marginal to itself: d K d.

    That takes the barycenter's own entropic cost out of the objective, and with it the blur
    (Janati, Cuturi and Gramfort, Debiased Sinkhorn barycenters, 2020).
    """

    longest_cycle = parameters.LONGEST_DEBIASED_CYCLE

    def __init__(self, backend: Backend, weights: Tensor, like: Tensor, ranks: Ranks) -> None:
        super().__init__(backend, weights, like, ranks)
        self.is_one_launch = False
        # The first goes with the plans, and a gradient needs the two to agree.
        self.log_d = self._next_log_d = torch.zeros_like(self.log_centre)
        self._extra_steps = np.zeros(len(weights), int)
        self._most_steps = np.full(len(weights), parameters.MOST_DEBIASING_STEPS)
        self._last = np.full(len(weights), math.inf)  # the error that ended the last cycle

    def finish(self, log_scaling: Tensor, smooth: Smooth) -> Tensor | None:
        log_d = self.log_d = self._next_log_d.to(log_scaling.dtype)
        self._settle(log_scaling, log_d)
        seen = log_d + smooth(log_d, False)
        step = (self.log_centre - seen).nan_to_num_(0, 0, 0).div_(2)
        self._next_log_d = self._hurried(log_d, step, smooth)
        own, wanted = (log.clamp_max(LARGEST_LOG_MASS).exp() for log in (seen, self.log_centre))
        return (own - wanted).abs().flatten(2).sum(2)

    def _hurried(self, log_d: Tensor, step: Tensor, smooth: Smooth) -> Tensor:
        """Takes the step, and goes on with momentum until log K d has moved that far too.

        The step itself settles the smooth modes of d, which the plans follow. The fine ones, which
        K nearly hides, hardly move the plans, and so can be hurried on with the plans held still.
        """
        earlier, log_d = log_d, log_d + step
        if count := self._extra_steps.min():
            target = smooth(earlier, True).add_(step)
            for k in range(count):
                ahead = earlier.lerp(log_d, 1 + (k + 1) / (k + 3))  # as in Nesterov's method
                gap = (target - smooth(ahead, True)).nan_to_num_(0, 0, 0)
                earlier, log_d = log_d, gap.add_(ahead)
        return log_d

    def end_cycles(self, ended: np.ndarray, errors: np.ndarray) -> None:
        """A plan that contracts follows finer modes too, and then extra steps make it swing."""
        steps = self._extra_steps
        swings = ended & (steps > 0) & (errors >= self._last)
        self._most_steps = np.where(swings, steps // 2, self._most_steps)
        steps = steps + (ended & (errors < parameters.DEBIASING_HURRIES_BELOW))
        self._extra_steps = np.where(swings, 0, np.minimum(steps, self._most_steps))
        self._last = np.where(ended, errors, self._last)

    def log_reference(self) -> Tensor:
        return self._next_log_d

    def vanishing(self, operator: Callable[[Tensor], Tensor]) -> Tensor:
        """The cells that are empty at the optimum. Each iteration takes a share of what they hold.

        At the optimum either a cell's mass or that share is zero, so the smaller is taken for it.
        """
        shrinkage = self.log_d + operator(self.log_d) - self.log_centre
        return shrinkage > self.marginal() * self.log_centre.shape[2:].numel()
