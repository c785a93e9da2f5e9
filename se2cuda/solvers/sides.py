"""Proximal steps: what each side of a plan diag(u) K diag(v) asks of its marginal."""

import functools
from typing import Protocol

import torch
from torch import Tensor

from se2cuda.backends.interface import Backend, Rescaling


class Side(Protocol):
    """Fields are [problems, members, slices, H, W]; members may come a chunk at a time."""

    def rescale(
        self, chunk: slice, log_scaling: Tensor, log_smoothed: Tensor, omega: Tensor
    ) -> Tensor:
        """Move the scaling towards prox(smoothed) / smoothed, in place.

        Returns how far the marginal was from the prox, in parts, as `Backend.rescale` does.
        """

    def finish(self, log_scaling: Tensor) -> None:
        """Called once all chunks have been rescaled."""

    def marginal(self, chunk: slice) -> Tensor:
        """About what the marginal should be; it broadcasts against the chunk's fields."""


class FixedMarginal:
    """The marginal is the given measure, scaled to mass 1."""

    def __init__(self, backend: Backend, measures: Tensor) -> None:
        self.backend, self.measures = backend, measures
        self.factor = 1 / measures.sum((2, 3, 4))

    def rescale(
        self, chunk: slice, log_scaling: Tensor, log_smoothed: Tensor, omega: Tensor
    ) -> Tensor:
        target = self.measures[:, chunk].to(log_scaling.dtype).flatten(2)
        target = target if target.stride(2) == 1 else target.contiguous()
        factor = self.factor[:, chunk].to(log_scaling.dtype).contiguous()
        step = Rescaling(log_scaling.flatten(2), log_smoothed.flatten(2), target, omega, factor)
        return self.backend.rescale(step)

    def finish(self, log_scaling: Tensor) -> None:
        pass

    def marginal(self, chunk: slice) -> Tensor:
        return self.measures[:, chunk] * self.factor[:, chunk, None, None, None]


class SharedMarginal:
    """All members have one marginal, the weighted geometric mean of their smoothed scalings.

    If they come in several chunks, that mean is known only after the last. Each is then aimed at the
    previous one, and the weighted mean of the log-scalings, which must be zero, is taken out at the
    end. That corrects the aim exactly, and no smoothed field has to be kept.
    """

    def __init__(self, backend: Backend, weights: Tensor, like: Tensor) -> None:
        self.backend, self._field = backend, like.shape[2:]
        self._weights = functools.cache(lambda dtype: weights.to(dtype).contiguous())
        self.log_centre = like.new_zeros(len(weights), 1, self._field.numel())
        self._means: Tensor | None = None  # of the smoothed and of the new scalings, so far

    def rescale(
        self, chunk: slice, log_scaling: Tensor, log_smoothed: Tensor, omega: Tensor
    ) -> Tensor:
        self.log_centre, weights = (
            self.log_centre.to(log_scaling.dtype),
            self._weights(log_scaling.dtype),
        )
        step = Rescaling(log_scaling.flatten(2), log_smoothed.flatten(2), self.log_centre, omega)
        if log_scaling.shape[1] == weights.shape[1]:
            return self.backend.rescale(step._replace(mean_weights=weights))
        error = self.backend.rescale(step)
        # Not a matrix product, which autocast or TF32 might do in less precision.
        shares = weights[:, chunk, None]
        smoothed = step.log_smoothed.mul_(shares).sum(1, keepdim=True)
        scaling = torch.mul(step.log_scaling, shares, out=step.log_smoothed).sum(1, keepdim=True)
        means = torch.stack([smoothed, scaling])
        self._means = means if self._means is None else means.add_(self._means)
        return error

    def finish(self, log_scaling: Tensor) -> None:
        if self._means is not None:
            (centre, drift), self._means = self._means, None
            # A stencil that fell short leaves holes, which must not become targets.
            self.log_centre = torch.where(centre.isfinite(), centre, self.log_centre)
            log_scaling.flatten(2).sub_(drift)

    def marginal(self, chunk: slice) -> Tensor:
        return self.log_centre.softmax(-1).unflatten(-1, self._field)
