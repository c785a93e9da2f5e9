"""What the pruned kernel is told of its output tiles, and what it keeps for them."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from se2cuda.backends.interface import TILE, Pruning
from se2cuda.solvers.engine import parameters
from se2cuda.solvers.engine.marginals import Constraint, members

Key = tuple[bool, int | None, int | None]  # whether it is of u, and the bounds of a chunk


def tile_masses(masses: Tensor) -> Tensor:
    """The log of each tile's mass over the mean of its field's, as `Pruning` takes it."""
    tiles = torch.nn.functional.avg_pool2d(
        masses.flatten(0, -4), TILE, ceil_mode=True, divisor_override=1
    )
    logs = tiles.log().sub_(tiles.mean((1, 2, 3), keepdim=True).log_()).nan_to_num_(0, 0, -math.inf)
    return logs.unflatten(0, masses.shape[:-3])


def pair_list_words(orientations: int, member_count: int, cells: int, is_level: bool) -> int:
    """For each tile of plans with this many cells in all; 0 if that would take too much memory."""
    words = parameters.LIST_WORDS[is_level] * max(orientations, parameters.LEAST_LISTED_TURNS)
    fits = pair_list_bytes(words, cells) <= parameters.MOST_LIST_BYTES
    return words if fits and member_count <= parameters.MOST_LISTED_MEMBERS else 0


def pair_list_bytes(words: int, cells: int) -> int:
    """Of both sides."""
    return 2 * 4 * words * cells // TILE**2


class Tiles:
    """Of both sides of some plans. Its tensors only change in place, for the recordings."""

    def __init__(self, owner: object, dtype: torch.dtype, words: int, keeps_masses: bool) -> None:
        self.owner, self.dtype, self._words, self._keeps_masses = owner, dtype, words, keeps_masses
        self._masses: dict[Key, Tensor] = {}
        self._pair_lists: dict[Key, Tensor] = {}
        self.expire()

    def expire(self) -> None:
        """The next step of either side must search for its pairs."""
        self._ages = {False: math.inf, True: math.inf}

    def searches(self, of_u: bool, lifetime: float) -> bool:
        """Counts a step of one side, and says whether it must search."""
        due = self._ages[of_u] >= lifetime
        self._ages[of_u] = 0 if due else self._ages[of_u] + 1
        return due or not self._words

    def masses(self, of_u: bool, side: Constraint, chunk: slice, log_v: Tensor) -> Tensor:
        key = of_u, chunk.start, chunk.stop
        if (masses := self._masses.get(key)) is None:
            masses = _weighed(side, chunk, log_v)
            if self._keeps_masses:
                self._masses[key] = masses
        return masses

    def reweigh(self, side: Callable[[bool], Constraint], log_v: Tensor) -> None:
        """Of the marginals that are free to move."""
        for (of_u, start, stop), masses in self._masses.items():
            if not side(of_u).is_fixed:
                masses.copy_(_weighed(side(of_u), slice(start, stop), log_v))

    def with_pair_lists(self, of_u: bool, chunk: slice, masses: Tensor, searches: bool) -> Pruning:
        key = of_u, chunk.start, chunk.stop
        if self._words and key not in self._pair_lists:
            self._pair_lists[key] = masses.new_zeros(*masses.shape, self._words, dtype=torch.int32)
        return Pruning(log_masses=masses, pair_lists=self._pair_lists.get(key), searches=searches)


def _weighed(side: Constraint, chunk: slice, log_v: Tensor) -> Tensor:
    like = members(log_v, chunk)
    tiles = tile_masses(side.where_needed(chunk).expand(-1, -1, *like.shape[2:]))
    return tiles.to(like.dtype).expand(*like.shape[:2], -1, -1, -1).contiguous()
