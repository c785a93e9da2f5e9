"""Which kernel each plan may use: a stencil of some depth, or the whole."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from se2cuda._traffic import resident
from se2cuda.solvers.engine import parameters
from se2cuda.solvers.engine.per_problem import PerProblem

SKIPPED = -1  # in place of a rung


class Truncation(PerProblem):
    """Each plan is on a rung of one ladder of depths, and only ever climbs.

    `rungs` is replaced and never changed, so that an earlier one can be held against it.
    """

    def __init__(self, scalings: torch.Size, tol: float) -> None:
        visible = -math.log(min(tol, parameters.LOOSEST_STENCIL_TOL))
        self.tol, self.whole = tol, len(parameters.STENCIL_DEPTHS)
        self.depths = [visible + depth for depth in parameters.STENCIL_DEPTHS] + [math.inf]
        self.rungs = np.zeros(scalings[:2], np.int64)  # [problems, members]
        self._in_step = scalings[1:].numel() <= parameters.CELLS_ON_ONE_STENCIL

    def by_depth(self, rungs: np.ndarray, device: torch.device) -> Iterator[tuple[float, Tensor]]:
        """Each depth, with a flat index of the plans that take it."""
        for rung in sorted(set(rungs.ravel().tolist()) - {SKIPPED}):
            yield self.depths[rung], resident(np.flatnonzero(rungs == rung), device)

    def common_depth(self, rungs: np.ndarray) -> float | None:
        """If all of these plans take one."""
        taken = set(rungs.ravel().tolist())
        return self.depths[max(taken, default=0)] if len(taken) < 2 else None

    def smooth(
        self, operator: Callable[[Tensor, float], Tensor], log_fields: Tensor, rungs: np.ndarray
    ) -> Tensor:
        """log K exp of each field, at the depth of its own rung."""
        if (depth := self.common_depth(rungs)) is not None:
            return operator(log_fields, depth)
        fields = log_fields.flatten(0, 1)
        smoothed = torch.empty_like(fields)
        for depth, index in self.by_depth(rungs, fields.device):
            smoothed.index_copy_(0, index, operator(fields.index_select(0, index), depth))
        return smoothed.view_as(log_fields)

    def leave_stencils(self, plans: np.ndarray) -> None:
        if plans.any():
            self._climb_to(np.where(plans, self.whole, self.rungs))

    def deepen(
        self,
        mass: Callable[[np.ndarray], np.ndarray],
        reach: np.ndarray,
        allowed: np.ndarray | float,
    ) -> None:
        """Until each plan holds at most `allowed` more of its mass on the rung `reach`.

        A plan that climbs to its reach is then held against the next rung.
        """
        rungs, suspect = self.rungs, self.rungs < reach
        wanted, seen = (mass(np.where(suspect, these, SKIPPED)) for these in (reach, rungs))
        while (suspect := suspect & ~(wanted - seen <= allowed)).any():
            rungs = rungs + suspect
            suspect &= rungs < self.whole
            arrived = suspect & (rungs == reach)
            reach = reach + arrived
            found = mass(np.where(suspect, rungs + arrived, SKIPPED))
            seen, wanted = np.where(arrived, wanted, found), np.where(arrived, found, wanted)
        self._climb_to(rungs)

    def _climb_to(self, rungs: np.ndarray) -> None:
        deepest = rungs.max(1, initial=0, keepdims=True)
        self.rungs = np.maximum(rungs, deepest) if self._in_step else rungs
