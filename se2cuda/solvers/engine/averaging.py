"""Averages many fields under one fixed plan, as the linear solve of a gradient does.

A field is shifted until it is positive, so it takes one convolution, and not one for each sign. It
is then within a small factor of a constant, so the pairs of tiles that matter are those of the plan
itself. They are found once.
"""

import math

import torch
from torch import Tensor

from se2cuda import backends
from se2cuda._inputs import GRID
from se2cuda.backends.interface import Pruning
from se2cuda.backends.operations import TILE
from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.engine import parameters
from se2cuda.solvers.engine.convolver import FAINTEST_NEED
from se2cuda.solvers.engine.tiles import pair_list_words, weigh_tiles
from se2cuda.solvers.engine.transfers import coarse_shape
from se2cuda.solvers.engine.truncation import pruning_cut
from se2cuda.solvers.engine.workspace import Workspace

SHIFT = 2  # in largest magnitudes of the field; its logarithm then spans at most log 3


class OutlierError(Exception):
    """A field's largest value would drown the rest of it in the error of a pruned average."""


class PrunedAverager:
    """Averages fields [problems, members, slices, H, W] under the weights K exp(log_weights).

    It errs by about tol times a field's largest value, and by more where the targets are faint.

    Args:
        sources, targets: the plan's marginals, on the side of the fields and of the results.
    """

    def __init__(
        self,
        operator: KernelOperator,
        log_weights: Tensor,
        sources: Tensor,
        targets: Tensor,
        tol: float,
        adjoint: bool,
    ) -> None:
        self._operator, self._log_weights, self._adjoint = operator, log_weights, adjoint
        self._shares = sources / sources.sum(GRID, keepdim=True)
        tiles = log_weights.new_empty(coarse_shape(log_weights, TILE))
        needs = targets.to(tiles).clamp_min(FAINTEST_NEED).expand_as(log_weights).contiguous()
        weigh_tiles(Workspace(backends.load(operator.backend, tiles.device), tiles), needs, tiles)
        cut = pruning_cut(max(tol, torch.finfo(tiles.dtype).eps))
        self._pruning = Pruning(cut, parameters.LOOSEST_CUT, tiles)
        if words := pair_list_words(operator.orientations, tiles.shape[1], log_weights.numel()):
            lists = tiles.new_zeros(*tiles.shape, words, dtype=torch.int32)
            self._pruning = self._pruning._replace(pair_lists=lists)
            self._convolve(log_weights)  # a search sums a little more than it lists
            self._pruning = self._pruning._replace(searches=False)
        self._log_totals = self._convolve(log_weights)

    def _convolve(self, logs: Tensor) -> Tensor:
        return self._operator(logs, math.inf, self._pruning, adjoint=self._adjoint)

    def __call__(self, field: Tensor) -> Tensor:
        largest = field.abs().amax(GRID, keepdim=True).clamp_min(torch.finfo(field.dtype).tiny)
        scaled = field / (SHIFT * largest)
        sizes = SHIFT * (self._shares * scaled.square()).sum(GRID).sqrt()
        if not sizes.min() * parameters.LARGEST_OUTLIER > 1:
            raise OutlierError
        logs = self._convolve(scaled.log1p_().add_(self._log_weights))
        return logs.sub_(self._log_totals).expm1_().nan_to_num_(0, 0, 0).mul_(SHIFT * largest)
