"""What a solve is asked: a kernel, and a demand on either marginal of each plan."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.protocol import Traits
from se2cuda.solvers.distributed import Ranks
from se2cuda.solvers.engine import parameters
from se2cuda.solvers.engine.free_marginals import SharedMarginal
from se2cuda.solvers.engine.marginals import FixedMarginal, Marginal
from se2cuda.solvers.engine.state import EVERY_MEMBER, take
from se2cuda.solvers.engine.workspace import fields_at_once


@dataclass(frozen=True)
class Problem:
    """One problem of any size, or a batch that is small enough to be handled at once."""

    kernel: KernelOperator
    first: FixedMarginal  # that the mass comes from
    second: Marginal
    weights: Tensor  # [problems, members], of each plan's error in the residual
    ranks: Ranks = field(default_factory=Ranks)  # that hold the other members
    largest_shard: int = 0  # the most members on any rank, if there are several ranks
    # Whether the steps of v and of u leave their whole convolution in the state, in every cell.
    keeps_convolved: tuple[bool, bool] = False, False

    # The rest follows from those.
    shape: torch.Size = field(init=False)  # [problems, members, slices, H, W]
    size: tuple[int, int] = field(init=False)  # H and W
    device: torch.device = field(init=False)
    traits: Traits = field(init=False)  # of the kernel, as far as this problem may use them
    members: int = field(init=False)  # the count that choices go by, the same on all ranks
    cells: int = field(init=False)  # likewise
    is_small: bool = field(init=False)  # whether its launches are recorded, on buffers that last
    is_debiased: bool = field(init=False)
    chunks: list[slice] = field(init=False)  # the members that are stepped together

    def __post_init__(self) -> None:
        shape, device = self.first.measures.shape, self.weights.device
        problems, count, slices, height, width = shape
        members, at_once = self.largest_shard or count, fields_at_once(shape[2:], device)
        chunks = [EVERY_MEMBER]
        if problems == 1 and count > at_once and self.second.takes_chunks:
            chunks = [slice(start, start + at_once) for start in range(0, count, at_once)]
        traits = self.kernel.traits
        is_debiased = isinstance(self.second, SharedMarginal) and self.second.debiased
        if is_debiased and traits.separates:  # debiasing deconvolves, which magnifies a cut's error
            traits = traits._replace(prunes=False)
        vars(self).update(
            shape=shape,
            size=(height, width),
            device=device,
            traits=traits,
            members=members,
            cells=problems * members * slices * height * width,
            is_small=chunks[0] is EVERY_MEMBER and shape.numel() <= fields_at_once((), device),
            is_debiased=is_debiased,
            chunks=chunks,
        )

    def __len__(self) -> int:
        return self.shape[0]

    def with_marginals(
        self, first: FixedMarginal, second: Marginal, kernel: KernelOperator | None = None
    ) -> "Problem":
        """Return the problem of the same plans with other demands, and perhaps another kernel."""
        keeps = self.keeps_convolved if kernel is None else (False, False)
        others = self.weights, self.ranks, self.largest_shard, keeps
        return Problem(kernel or self.kernel, first, second, *others)

    def side(self, of_u: bool) -> Marginal:
        return self.first if of_u else self.second

    def skips_empty(self, of_u: bool) -> bool:
        """Return whether a step of this side may leave out the tiles that want no mass."""
        return self.side(of_u).may_be_empty and not self.keeps_convolved[of_u]

    def mean(self, values: Tensor) -> Tensor:
        """Return the weighted sum of values [problems, members] over the members of all ranks."""
        return self.ranks.sum((values * self.weights).sum(-1))

    def select(self, rows: Sequence[int]) -> "Problem":
        first, second = self.first.select(rows), self.second.select(rows)
        return replace(self, first=first, second=second, weights=take(self.weights, rows))

    def widened(self) -> "Problem":
        """Return it for scalings in float64."""
        return self.with_marginals(self.first.widened(), self.second.widened())

    def at_eps(self, eps_ratio: float) -> "Problem":
        """Return the same problem with eps times the ratio."""
        first, second = self.first.at_eps(eps_ratio), self.second.at_eps(eps_ratio)
        return self.with_marginals(first, second, self.kernel.at_eps(eps_ratio))

    def coarsened(self, eps_ratio: float) -> "Problem":
        """Return the same problem on the grid of twice the spacing, with eps times the ratio.

        It has half of the orientations too, if the kernel is then still smooth across them.
        """
        kernel = self.kernel.coarsened(*self.size, eps_ratio)
        first = self.first.coarsened(self.chunks).at_eps(eps_ratio)
        second = self.second.coarsened(self.chunks).at_eps(eps_ratio)
        half = kernel.orientations // 2  # which must be even, for a field that is folded
        divides = kernel.orientations % 4 == 0 and half >= parameters.FEWEST_ORIENTATIONS
        if divides and kernel.scalable.turn_cost(half) <= parameters.COARSE_STEP_COST:
            kernel = kernel._replace(orientations=half)
            first, second = first.on_fewer_orientations(), second.on_fewer_orientations()
        return self.with_marginals(first, second, kernel)
