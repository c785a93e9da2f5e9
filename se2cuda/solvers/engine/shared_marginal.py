"""The constraint of a barycenter: all members have one marginal."""

import math

import numpy as np
import torch
from torch import Tensor

from se2cuda._inputs import GRID
from se2cuda.backends.interface import Backend
from se2cuda.solvers.distributed import Ranks
from se2cuda.solvers.engine import parameters
from se2cuda.solvers.engine.marginals import (
    EVERY_MEMBER,
    LARGEST_LOG_MASS,
    Constraint,
    Smooth,
    Update,
    totals,
)
from se2cuda.solvers.engine.transfers import new_coarse


class SharedMarginal(Constraint):
    """The marginal is the weighted geometric mean of the members' smoothed scalings.

    If members come in several chunks, or from several ranks, that mean is known only at the end.
    Each is then aimed at the previous one, and the weighted mean of the log-scalings, which must be
    zero, is taken out afterwards. That corrects the aim exactly, and keeps no smoothed field.
    """

    def __init__(self, backend: Backend, weights: Tensor, like: Tensor, ranks: Ranks) -> None:
        self.backend, self.weights, self.ranks = backend, weights.contiguous(), ranks
        self.log_centre = like.new_zeros(len(weights), 1, *like.shape[2:])
        self._dtype, self._shares = like.dtype, self.weights.to(like.dtype)
        self.is_one_launch = ranks.alone
        self._means: Tensor | None = None  # of the smoothed and of the new scalings, so far

    def rescale(self, update: Update) -> Tensor:
        chunk, log_scaling, log_smoothed = update.chunk, update.log_scaling, update.log_smoothed
        if self._dtype != log_scaling.dtype:
            self._dtype, self._shares = log_scaling.dtype, self.weights.to(log_scaling.dtype)
            self.log_centre = self.log_centre.to(log_scaling.dtype)
        weights, step = self._shares, update.towards(self.log_centre)
        if self.is_one_launch and log_scaling.shape[1] == weights.shape[1]:
            return self.backend.rescale(step._replace(mean_weights=weights))
        error = self.backend.rescale(step)
        # Not a matrix product, which autocast or TF32 might do in less precision.
        shares = weights[:, chunk, None, None, None]
        smoothed = log_smoothed.mul_(shares).sum(1, keepdim=True)
        scaling = torch.mul(log_scaling, shares, out=log_smoothed).sum(1, keepdim=True)
        means = torch.stack([smoothed, scaling])
        self._means = means if self._means is None else self._means.add_(means)
        return error

    def finish(self, log_scaling: Tensor, smooth: Smooth) -> Tensor | None:
        if self._means is not None:
            self._settle(log_scaling, 0)
        return None

    def marginal(self, chunk: slice = EVERY_MEMBER) -> Tensor:
        return self.log_centre.flatten(2).softmax(2).view_as(self.log_centre)

    def mass(self) -> Tensor:
        return totals(self.log_centre.exp())

    def coarsened(self, eps_ratio: float, chunks: list[slice]) -> "SharedMarginal":
        """Never debiased: the smooth errors that a coarser grid mends are the same either way."""
        return SharedMarginal(self.backend, self.weights, new_coarse(self.log_centre), self.ranks)

    def make_feasible(self, change: Tensor, chunks: list[slice]) -> None:
        shares, mean = (
            self.weights.to(change.dtype)[..., None, None, None],
            torch.zeros_like(self.log_centre),
        )
        for chunk in chunks:
            mean += (shares[:, chunk] * change[:, chunk]).sum(1, keepdim=True)
        change -= self.ranks.sum(mean)

    def _settle(self, log_scaling: Tensor, log_bias: Tensor | float) -> None:
        assert self._means is not None
        (centre, drift), self._means = self.ranks.sum(self._means), None
        # A stencil that fell short leaves holes, which must not become targets.
        self.log_centre = torch.where(centre.isfinite(), centre + log_bias, self.log_centre)
        log_scaling.sub_(drift - log_bias)


class PenalisedSharedMarginal(Constraint):
    """Each member pays rho KL(marginal | centre), and the centre is free. softness is eps / rho.

    The centre is then a power mean of the smoothed scalings (Chizat, Peyre, Schmitzer and Vialard,
    Scaling algorithms for unbalanced optimal transport problems, 2018).
    """

    takes_chunks = False

    def __init__(
        self, backend: Backend, weights: Tensor, like: Tensor, ranks: Ranks, softness: float
    ) -> None:
        self.backend, self.ranks, self.softness = backend, ranks, softness
        self.weights = weights[..., None, None, None]
        self._shifts = np.zeros(len(weights), int)
        self.log_centre = self._log_marginal = like.new_zeros(len(weights), 1, *like.shape[2:])

    def _log_mean_exp(self, logs: Tensor, weights: Tensor) -> Tensor:
        """Over the members of all ranks. It keeps its digits where the logs are nearly alike."""
        weights, counted = weights.to(logs.dtype), logs.masked_fill(weights == 0, -math.inf)
        lowest = logs.new_full((len(logs), 1, *logs.shape[2:]), -math.inf)  # for an empty shard
        top = self.ranks.max(torch.cat([counted, lowest], 1).amax(1, keepdim=True))
        excess = self.ranks.sum((weights * (counted - top).expm1()).sum(1, keepdim=True))
        return top + excess.clamp_min(torch.finfo(logs.dtype).eps - 1).log1p()

    def rescale(self, update: Update) -> Tensor:
        # Where a stencil fell short the target must still want mass, so that the gap is seen.
        reached, power = update.log_smoothed.nan_to_num(neginf=0), self.freedom(update.log_scaling)
        self.log_centre = self._log_mean_exp(power * reached, self.weights) / power
        self._log_marginal = self.log_centre.lerp(reached, power).contiguous()
        return self.backend.rescale(update.towards(self._log_marginal))

    def marginal(self, chunk: slice = EVERY_MEMBER) -> Tensor:
        return self._log_marginal.clamp_max(LARGEST_LOG_MASS).exp()

    def log_mass_wanted(self, log_scaling: Tensor) -> Tensor:
        return (self.log_centre - self.softness * log_scaling).logsumexp(GRID, keepdim=True)

    def allowed_shift(self, shift: Tensor, log_mass: Tensor) -> Tensor:
        """The centre follows any shift that all members share, so that would gain nothing."""
        shares = self.weights * (log_mass - self._log_mean_exp(log_mass, self.weights)).exp()
        self._shifts = self._shifts + 1
        early = self._shifts.min() < parameters.FIRST_SHIFTS
        shift = shift * (parameters.FIRST_SHIFT_SHARE if early else parameters.SHIFT_SHARE)
        return shift - self._log_mean_exp(self.softness * shift, shares) / self.softness

    def coarsened(self, eps_ratio: float, chunks: list[slice]) -> "PenalisedSharedMarginal":
        like, weights = new_coarse(self.log_centre), self.weights.flatten(1)
        return PenalisedSharedMarginal(
            self.backend, weights, like, self.ranks, self.softness * eps_ratio
        )

    def make_feasible(self, change: Tensor, chunks: list[slice]) -> None:
        log_ratios = (self._log_marginal - self.log_centre).clamp_max(LARGEST_LOG_MASS)
        shares = self.weights.to(change.dtype) * log_ratios.exp()
        change -= self.ranks.sum((shares * change).sum(1, keepdim=True))
