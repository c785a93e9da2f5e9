"""What a solve is asked: a kernel, and a demand on either marginal of each plan."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.distributed import Ranks
from se2cuda.solvers.engine.free_marginals import SharedMarginal
from se2cuda.solvers.engine.marginals import FixedMarginal, Marginal
from se2cuda.solvers.engine.state import EVERY_MEMBER, take


def fields_at_once(field_shape: Sequence[int], device: torch.device) -> int:
    """Return enough for a call's overhead not to count, and few enough to bound the temporaries."""
    cells = 1 << 19 if device.type == "cpu" else 1 << 25
    return max(cells // math.prod(field_shape), 1)


@dataclass(frozen=True)
class Problem:
    """One problem of any size, or a batch that is small enough to be handled at once."""

    kernel: KernelOperator
    first: FixedMarginal  # that the mass comes from
    second: Marginal
    weights: Tensor  # [problems, members], of each plan's error in the residual
    ranks: Ranks = field(default_factory=Ranks)  # that hold the other members
    largest_shard: int = 0  # the most members on any rank, if there are several ranks

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def shape(self) -> torch.Size:
        """Return [problems, members, slices, H, W]."""
        return self.first.measures.shape

    @property
    def size(self) -> tuple[int, int]:
        return self.shape[-2], self.shape[-1]

    @property
    def device(self) -> torch.device:
        return self.weights.device

    @property
    def members(self) -> int:
        """Return the count that choices go by. All ranks must make the same ones."""
        return self.largest_shard or self.shape[1]

    @property
    def cells(self) -> int:
        return len(self) * self.members * self.shape[2:].numel()

    @property
    def is_debiased(self) -> bool:
        return isinstance(self.second, SharedMarginal) and self.second.debiased

    @cached_property
    def chunks(self) -> list[slice]:
        """Return the members that are stepped together."""
        problems, count, *grid = self.shape
        size = fields_at_once(grid, self.device)
        if problems == 1 and count > size and self.second.takes_chunks:
            return [slice(start, start + size) for start in range(0, count, size)]
        return [EVERY_MEMBER]

    def side(self, of_u: bool) -> Marginal:
        return self.first if of_u else self.second

    def mean(self, values: Tensor) -> Tensor:
        """Return the weighted sum of values [problems, members] over the members of all ranks."""
        return self.ranks.sum((values * self.weights).sum(-1))

    def select(self, rows: Sequence[int]) -> "Problem":
        first, second = self.first.select(rows), self.second.select(rows)
        return replace(self, first=first, second=second, weights=take(self.weights, rows))

    def widened(self) -> "Problem":
        """Return it for scalings in float64."""
        return replace(self, first=self.first.widened(), second=self.second.widened())

    def at_eps(self, eps_ratio: float) -> "Problem":
        """Return the same problem with eps times the ratio."""
        first, second = self.first.at_eps(eps_ratio), self.second.at_eps(eps_ratio)
        return replace(self, kernel=self.kernel.at_eps(eps_ratio), first=first, second=second)

    def coarsened(self, eps_ratio: float) -> "Problem":
        """Return the same problem on the grid of twice the spacing, with eps times the ratio."""
        kernel = self.kernel.coarsened(*self.size, eps_ratio)
        first = self.first.coarsened(self.chunks).at_eps(eps_ratio)
        second = self.second.coarsened(self.chunks).at_eps(eps_ratio)
        return replace(self, kernel=kernel, first=first, second=second)
