"""The proximal step of a barycenter: all members have one marginal."""

import functools

import torch
from torch import Tensor

from se2cuda.backends.interface import Rescaling
from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.distributed import Ranks


class SharedMarginal:
    """The marginal is the weighted geometric mean of the members' smoothed scalings.

    If members come in several chunks, or from several ranks, that mean is known only at the end.
    Each is then aimed at the previous one, and the weighted mean of the log-scalings, which must be
    zero, is taken out afterwards. That corrects the aim exactly, and keeps no smoothed field.
    """

    def __init__(
        self, operator: KernelOperator, weights: Tensor, like: Tensor, ranks: Ranks
    ) -> None:
        self.backend, self.ranks, self._field = operator.backend, ranks, like.shape[2:]
        self._weights = functools.cache(lambda dtype: weights.to(dtype).contiguous())
        self.log_centre = like.new_zeros(len(weights), 1, self._field.numel())
        self._in_one_launch = ranks.alone
        self._means: Tensor | None = None  # of the smoothed and of the new scalings, so far

    def rescale(
        self, chunk: slice, log_scaling: Tensor, log_smoothed: Tensor, omega: Tensor
    ) -> Tensor:
        weights = self._weights(log_scaling.dtype)
        self.log_centre = self.log_centre.to(log_scaling.dtype)
        step = Rescaling(log_scaling.flatten(2), log_smoothed.flatten(2), self.log_centre, omega)
        if self._in_one_launch and log_scaling.shape[1] == weights.shape[1]:
            return self.backend.rescale(step._replace(mean_weights=weights))
        error = self.backend.rescale(step)
        # Not a matrix product, which autocast or TF32 might do in less precision.
        shares = weights[:, chunk, None]
        smoothed = step.log_smoothed.mul_(shares).sum(1, keepdim=True)
        scaling = torch.mul(step.log_scaling, shares, out=step.log_smoothed).sum(1, keepdim=True)
        means = torch.stack([smoothed, scaling])
        self._means = means if self._means is None else means.add_(self._means)
        return error

    def finish(self, log_scaling: Tensor, operator: KernelOperator, depth: float) -> Tensor | None:
        if self._means is not None:
            self._settle(log_scaling, 0)
        return None

    def marginal(self, chunk: slice) -> Tensor:
        return self.log_centre.softmax(-1).unflatten(-1, self._field)

    def _settle(self, log_scaling: Tensor, log_bias: Tensor | float) -> None:
        assert self._means is not None
        (centre, drift), self._means = self.ranks.sum(self._means), None
        # A stencil that fell short leaves holes, which must not become targets.
        self.log_centre = torch.where(centre.isfinite(), centre + log_bias, self.log_centre)
        log_scaling.flatten(2).sub_(drift - log_bias)


class DebiasedMarginal(SharedMarginal):
    """The mean is multiplied by the scaling d that transports the marginal to itself: d K d.

    That takes the barycenter's own entropic cost out of the objective, and with it the blur
    (Janati, Cuturi and Gramfort, Debiased Sinkhorn barycenters, 2020).
    """

    def __init__(
        self, operator: KernelOperator, weights: Tensor, like: Tensor, ranks: Ranks
    ) -> None:
        super().__init__(operator, weights, like, ranks)
        self._in_one_launch = False
        self.log_d = torch.zeros_like(self.log_centre)

    def finish(self, log_scaling: Tensor, operator: KernelOperator, depth: float) -> Tensor | None:
        log_d = self.log_d.to(log_scaling.dtype)
        self._settle(log_scaling, log_d)
        seen = log_d + operator(log_d.unflatten(-1, self._field), depth).flatten(2)
        self.log_d = log_d + (self.log_centre - seen).nan_to_num(0, 0, 0) / 2
        return (
            (seen.clamp_max(60).exp() - self.log_centre.clamp_max(60).exp())
            .abs()
            .sum(2, keepdim=True)
        )
