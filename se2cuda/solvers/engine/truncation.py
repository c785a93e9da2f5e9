"""Which kernel each plan may use: a stencil of some depth, the whole one pruned, or the whole."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from se2cuda._traffic import resident
from se2cuda.backends.interface import UNPRUNED, Pruning
from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.engine import parameters
from se2cuda.solvers.engine.per_problem import PerProblem

SKIPPED = -1  # in place of a rung


def plans_at(fields: Tensor, index: Tensor) -> Tensor:
    """Of [problems, members, ...], by a flat index."""
    flat = fields.flatten(0, 1)
    return flat if len(index) == len(flat) else flat.index_select(0, index)


def tiles_at(tiles: Pruning, index: Tensor) -> Pruning:
    """Without any pair lists, since what is noted in a copy would be lost."""
    masses = tiles.log_masses
    return tiles if masses is None else Pruning(log_masses=plans_at(masses, index))


class Truncation(PerProblem):
    """Each plan is on a rung of one ladder, and only ever climbs.

    `rungs` is replaced and never changed, so that an earlier one can be held against it.
    """

    def __init__(
        self, scalings: torch.Size, tol: float, prunes: bool, is_level: bool = False
    ) -> None:
        visible = -math.log(min(tol, parameters.LOOSEST_STENCIL_TOL))
        own = [visible + depth for depth in parameters.STENCIL_DEPTHS]
        self.depths = [*parameters.LEVEL_DEPTHS] if is_level else own
        self.tol, self.pruned = tol, len(self.depths)  # the first rung past the stencils
        self.whole = self.pruned + prunes
        self.depths += [math.inf] * (1 + prunes)
        self.rungs = np.zeros(scalings[:2], np.int64)  # [problems, members]
        self._in_step = scalings[1:].numel() <= parameters.CELLS_ON_ONE_STENCIL
        self.is_level, self.pairs_lifetime = is_level, float(parameters.PAIRS_LIFETIME)
        self.follow(math.inf)

    def follow(self, error: float) -> None:
        """Sets the cut for this error. It is a whole number, so that it seldom changes."""
        least = parameters.PRUNED_SHARE_OF_TOL * self.tol
        share = min(parameters.PRUNED_SHARE_OF_ERROR * error, parameters.LARGEST_PRUNED_SHARE)
        self.cut = math.floor(math.log(max(least, share)))

    def freeze(self) -> None:
        """A solved level must keep one kernel from one correction to the next."""
        self.cut, self.pairs_lifetime = parameters.LEVEL_CUT, math.inf

    def by_rung(self, rungs: np.ndarray, device: torch.device) -> Iterator[tuple[int, Tensor]]:
        """Each rung, with a flat index of the plans that take it."""
        for rung in sorted(set(rungs.ravel().tolist()) - {SKIPPED}):
            yield rung, resident(np.flatnonzero(rungs == rung), device)

    @staticmethod
    def common(rungs: np.ndarray) -> int | None:
        """The rung that all of these plans take, if there is one."""
        taken = set(rungs.ravel().tolist())
        return max(taken, default=0) if len(taken) < 2 else None

    def at(self, rung: int, operator: KernelOperator, log_fields: Tensor, tiles: Pruning) -> Tensor:
        """The cuts of `tiles` are set here."""
        if rung < self.pruned:
            return operator(log_fields, self.depths[rung])
        cut = self.cut if rung < self.whole else -math.inf
        pruning = tiles._replace(cut=cut, loosest=parameters.LOOSEST_CUT)
        return operator(log_fields, math.inf, pruning)

    def smooth(
        self,
        operator: KernelOperator,
        log_fields: Tensor,
        rungs: np.ndarray,
        tiles: Pruning = UNPRUNED,
    ) -> Tensor:
        """log K exp of each field, on its own rung."""
        if (rung := self.common(rungs)) is not None:
            return self.at(rung, operator, log_fields, tiles)
        smoothed = torch.empty_like(log_fields, memory_format=torch.contiguous_format)
        for rung, index in self.by_rung(rungs, smoothed.device):
            found = self.at(rung, operator, plans_at(log_fields, index), tiles_at(tiles, index))
            smoothed.flatten(0, 1).index_copy_(0, index, found)
        return smoothed

    def leave_stencils(self, plans: np.ndarray) -> None:
        """Those that have left them already get the whole kernel."""
        if plans.any():
            following = np.clip(self.rungs + 1, self.pruned, self.whole)
            self._climb_to(np.where(plans, following, self.rungs))

    def deepen(
        self,
        mass: Callable[[np.ndarray], np.ndarray],
        reach: np.ndarray,
        allowed: np.ndarray | float,
    ) -> None:
        """Until each plan holds at most `allowed` more of its mass on the rung `reach`.

        A plan that climbs to its reach is then held against the next rung.
        """
        rungs, suspect, farthest = self.rungs, self.rungs < reach, reach
        wanted, seen = (mass(np.where(suspect, these, SKIPPED)) for these in (reach, rungs))
        while (suspect := suspect & ~(wanted - seen <= allowed)).any():
            rungs = rungs + suspect
            suspect &= rungs < np.maximum(self.pruned, farthest)
            arrived = suspect & (rungs == reach)
            reach = reach + arrived
            found = mass(np.where(suspect, rungs + arrived, SKIPPED))
            seen, wanted = np.where(arrived, wanted, found), np.where(arrived, found, wanted)
        self._climb_to(rungs)

    def _climb_to(self, rungs: np.ndarray) -> None:
        deepest = rungs.max(1, initial=0, keepdims=True)
        self.rungs = np.maximum(rungs, deepest) if self._in_step else rungs
