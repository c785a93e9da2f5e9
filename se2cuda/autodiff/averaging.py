"""Averages many fields under one fixed plan, as the linear solve of a gradient does.

A field is shifted until it is positive, so it takes one convolution, and not one for each sign. It
is then within a small factor of a constant, so the pairs of tiles that matter are those of the plan
itself. They are found once.
"""

import math

import torch
from torch import Tensor

from se2cuda._inputs import GRID
from se2cuda.kernels.domain import Domain, Needs

LARGEST_OUTLIER = 12  # of a field's peak over its root mean square, that pruning can bear
FAINTEST_NEED = 1e-30  # so that no tile is left out
SHIFT = 2  # in largest magnitudes of the field; its logarithm then spans at most log 3


class OutlierError(Exception):
    """A field's largest value would drown the rest of it in the error of a pruned average."""


class PrunedAverager:
    """Averages fields [problems, members, slices, H, W] under the weights K exp(log_weights).

    It errs by about tol times a field's largest value, and by more where the targets are faint.

    Args:
        sources, targets: the plan's marginals, on the side of the fields and of the results.
        side: that of the results.
    """

    def __init__(
        self,
        domain: Domain,
        log_weights: Tensor,
        sources: Tensor,
        targets: Tensor,
        tol: float,
        side: int,
    ) -> None:
        self._log_weights, self._side = log_weights.contiguous(), side
        self._shares = sources / sources.sum(GRID, keepdim=True)
        needs = targets.to(log_weights).clamp_min(FAINTEST_NEED).expand_as(log_weights).contiguous()
        self._sums = domain.convolver(
            max(tol, torch.finfo(needs.dtype).eps), [Needs(needs, True)] * 2
        )
        self._sums.lengthen(math.inf)
        for as_before in (False, True):  # a search sums a little more than it lists
            self._sums.choose(as_before=as_before)
            self._log_totals = self._convolve(self._log_weights)

    def _convolve(self, logs: Tensor) -> Tensor:
        return self._sums(logs, self._side, None)

    def __call__(self, field: Tensor) -> Tensor:
        largest = field.abs().amax(GRID, keepdim=True).clamp_min(torch.finfo(field.dtype).tiny)
        scaled = field / (SHIFT * largest)
        sizes = SHIFT * (self._shares * scaled.square()).sum(GRID).sqrt()
        if not sizes.min() * LARGEST_OUTLIER > 1:
            raise OutlierError
        logs = self._convolve(scaled.log1p_().add_(self._log_weights))
        return logs.sub_(self._log_totals).expm1_().nan_to_num_(0, 0, 0).mul_(SHIFT * largest)
