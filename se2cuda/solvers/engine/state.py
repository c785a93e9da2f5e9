"""The state of the scaling loop, and what can be measured of it."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from se2cuda._memory import require_memory
from se2cuda._traffic import Readout, resident
from se2cuda.backends.recording import Recording
from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.distributed import Ranks
from se2cuda.solvers.engine.marginals import (
    EVERY_MEMBER,
    Constraint,
    FixedMarginal,
    members,
    totals,
)
from se2cuda.solvers.engine.per_problem import PerProblem
from se2cuda.solvers.engine.tiles import Tiles, pair_list_words
from se2cuda.solvers.engine.truncation import Truncation


def fields_at_once(field_shape: torch.Size, device: torch.device) -> int:
    """Enough for a call's overhead not to count, and few enough to bound the temporaries."""
    cells = 1 << 19 if device.type == "cpu" else 1 << 25
    return max(cells // math.prod(field_shape), 1)


class Plans(PerProblem):
    """Plans diag(u) K diag(v), with the constraint on either marginal.

    A problem has one plan for each member. If there are several problems, they are few enough to be
    handled at once.
    """

    truncation: Truncation  # given by the loop, since it depends on tol

    def __init__(
        self,
        operator: KernelOperator,
        first: FixedMarginal,
        second: Constraint,
        residual_weights: Tensor,  # [problems, members]
        log_v: Tensor,  # [problems, members, slices, H, W]
        ranks: Ranks | None = None,  # that hold the other members
    ) -> None:
        self.operator, self.first, self.second = operator, first, second
        self.residual_weights, self.log_v, self.ranks = residual_weights, log_v, ranks or Ranks()
        problems, count = residual_weights.shape
        size, self.chunks = fields_at_once(log_v.shape[2:], log_v.device), [EVERY_MEMBER]
        if problems == 1 and count > size and second.takes_chunks:
            self.chunks = [slice(start, start + size) for start in range(0, count, size)]
        self.log_u, self.readout = log_v.new_empty(problems, 0), Readout()
        self._tiles: Tiles | None = None
        self.recordings: dict[tuple[object, ...], Recording | None] = {}  # of half steps,
        self.recorded_for: tuple[object, ...] = ()  # on these very objects

    def __len__(self) -> int:
        return len(self.log_v)

    @property
    def size(self) -> tuple[int, int]:
        return self.log_v.shape[-2], self.log_v.shape[-1]

    @property
    def is_small(self) -> bool:
        """If so, a few more fields take no room to speak of."""
        return self.log_v.numel() <= fields_at_once(torch.Size(), self.log_v.device)

    def numbers(self, values: float | Sequence[float]) -> Tensor:
        """One for each problem, on the device. They must not be changed."""
        dtype = np.float32 if self.log_v.dtype == torch.float32 else np.float64
        return resident(np.full(len(self), values, dtype), self.log_v.device)

    def side(self, of_u: bool) -> Constraint:
        return self.first if of_u else self.second

    @property
    def tiles(self) -> Tiles:
        tiles, owner, log_v = self._tiles, self.residual_weights, self.log_v
        # Another tensor of weights means other problems.
        if tiles is None or tiles.owner is not owner or tiles.dtype != log_v.dtype:
            sizes = self.operator.orientations, log_v.shape[1], log_v.numel()
            words = pair_list_words(*sizes, self.truncation.is_level)
            tiles = self._tiles = Tiles(
                owner, log_v.dtype, words, words > 0 or len(self.chunks) == 1
            )
        return tiles

    def tile_masses(self, of_u: bool, chunk: slice, rungs: np.ndarray) -> Tensor | None:
        """On one side, if any of these rungs can use them."""
        truncation, side = self.truncation, self.side(of_u)
        if not self.operator.prunes or rungs.max(initial=0) < truncation.pruned:
            return None
        if rungs.min() == truncation.whole and not side.may_be_empty:
            return None
        return self.tiles.masses(of_u, side, chunk, self.log_v)

    def reweigh_tiles(self) -> None:
        if self.truncation.rungs.max(initial=0) >= self.truncation.pruned:
            self.tiles.reweigh(self.side, self.log_v)

    def drop_u(self) -> None:
        """Makes room for the coarser grids. A plain step of u brings it back."""
        if not self.is_small:
            self.log_u = self.log_v.new_empty(len(self), 0)

    def promote_to_float64(self) -> None:
        more, device = 3 * self.log_v.nbytes, self.log_v.device
        self.ranks.together(lambda: require_memory("a solve in float64", more, device))
        self.log_u = self.log_u.double()
        self.log_v = self.log_v.double()

    def for_each_plan(self, value: Callable[[slice], Tensor]) -> Tensor:
        """[problems, members], filled as it goes: a list of small blocks would pin the heap."""
        first, *others = self.chunks
        values = value(first)
        if others:
            values = torch.nn.functional.pad(values, (0, self.log_v.shape[1] - values.shape[1]))
        for chunk in others:
            values[:, chunk] = value(chunk)
        return values

    def mean(self, values: Tensor) -> Tensor:
        """Of [problems, members], over the members of all ranks."""
        return self.ranks.sum((values * self.residual_weights).sum(-1))

    def first_term(self, first: FixedMarginal) -> Tensor:
        """That of the dual objective, for each plan, under this form of the first constraint."""
        terms = self.for_each_plan(lambda c: totals(first.marginal(c) * self.log_u[:, c]))
        return (1 + first.softness) * terms

    def rounding(self) -> Tensor:
        """The error that rounding the log-scalings leaves in the marginals."""

        def size(chunk: slice) -> Tensor:
            u, v = (
                members(log, chunk).abs().nan_to_num_(posinf=0).mul_(side.marginal(chunk))
                for side, log in ((self.first, self.log_u), (self.second, self.log_v))
            )
            return totals(u.add_(v))

        return (1 + self.mean(self.for_each_plan(size))) * (torch.finfo(self.log_v.dtype).eps / 4)
