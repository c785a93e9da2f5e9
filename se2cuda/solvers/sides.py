"""Proximal steps: what each side of a plan diag(u) K diag(v) asks of its marginal."""

from typing import Protocol

import torch
from torch import Tensor

from se2cuda.backends.interface import Backend


class Side(Protocol):
    """Fields are [problems, members, slices, H, W]; members may come a chunk at a time."""

    def rescale(
        self, chunk: slice, log_scaling: Tensor, log_smoothed: Tensor, omega: Tensor
    ) -> Tensor:
        """Move the scaling towards prox(smoothed) / smoothed, in place.

        Returns how far the marginal was from the prox, [problems, members], as a share of the mass.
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
        return self.backend.rescale(
            log_scaling.flatten(2), log_smoothed.flatten(2), target, factor, omega
        )

    def finish(self, log_scaling: Tensor) -> None:
        pass

    def marginal(self, chunk: slice) -> Tensor:
        return self.measures[:, chunk] * self.factor[:, chunk, None, None, None]


class SharedMarginal:
    """All members have one marginal, the weighted geometric mean of their smoothed scalings.

    That mean is known only after the last chunk. So each member is aimed at the previous one, and
    the weighted mean of the log-scalings, which must be zero, is then taken out. That corrects the
    aim exactly, and no smoothed field has to be kept.
    """

    def __init__(self, backend: Backend, weights: Tensor, like: Tensor) -> None:
        self.backend, self.weights = backend, weights
        self._field = like.shape[2:]
        self.log_centre = like.new_zeros(len(weights), 1, self._field.numel())
        self._next_centre: Tensor | None = None

    def rescale(
        self, chunk: slice, log_scaling: Tensor, log_smoothed: Tensor, omega: Tensor
    ) -> Tensor:
        log_smoothed = log_smoothed.flatten(2)
        share = self._mean(chunk, log_smoothed)
        self._next_centre = share if self._next_centre is None else self._next_centre.add_(share)
        aim = self.log_centre.to(log_scaling.dtype).expand_as(log_smoothed)
        return self.backend.rescale(log_scaling.flatten(2), log_smoothed, aim, None, omega)

    def finish(self, log_scaling: Tensor) -> None:
        assert self._next_centre is not None
        centre, self._next_centre = self._next_centre, None
        # A stencil that fell short leaves holes, which must not become targets.
        self.log_centre = torch.where(centre.isfinite(), centre, self.log_centre)
        log_scaling = log_scaling.flatten(2)
        log_scaling -= self._mean(slice(None), log_scaling)

    def marginal(self, chunk: slice) -> Tensor:
        return self.log_centre.softmax(-1).unflatten(-1, self._field)

    def _mean(self, chunk: slice, fields: Tensor) -> Tensor:
        weights = self.weights[:, None, chunk].to(fields.dtype)
        # A matrix product might be done in less precision, under autocast or with TF32.
        if fields.is_cpu and not torch.is_autocast_enabled("cpu"):
            return weights @ fields
        return (weights.mT * fields).sum(1, keepdim=True)
