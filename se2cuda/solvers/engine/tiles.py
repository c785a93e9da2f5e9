"""What the pruned kernel is told of its output tiles, and what it keeps for them."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from se2cuda.backends.interface import TILE
from se2cuda.solvers.engine import parameters

Key = tuple[bool, int | None]  # whether it is of u, and the start of a chunk


def tile_masses(masses: Tensor) -> Tensor:
    """Return the log of each tile's mass over the mean of its field's, as `Pruning` takes it."""
    tiles = torch.nn.functional.avg_pool2d(
        masses.flatten(0, -4), TILE, ceil_mode=True, divisor_override=1
    )
    logs = tiles.log().sub_(tiles.mean((1, 2, 3), keepdim=True).log_()).nan_to_num_(0, 0, -math.inf)
    return logs.unflatten(0, masses.shape[:-3])


def pair_list_words(orientations: int, members: int, cells: int) -> int:
    """Return a tile's room, for plans with this many cells in all; 0 if memory counts for more."""
    words = parameters.LIST_WORDS * max(orientations, 2 * parameters.LIST_WORDS)
    fits = pair_list_bytes(words, cells) <= parameters.MOST_LIST_BYTES
    return words if fits and members < parameters.MANY_MEMBERS else 0


def pair_list_bytes(words: int, cells: int) -> int:
    """Return the size of the lists of both sides."""
    return 2 * 4 * words * cells // TILE**2


class Tiles:
    """The masses and pair lists of both sides. Recordings hold them, so they change in place."""

    def __init__(self, words: int, keeps_masses: bool) -> None:
        self._words, self._keeps_masses = words, keeps_masses or words > 0
        self._masses: dict[Key, Tensor] = {}
        self._pair_lists: dict[Key, Tensor] = {}
        self.lifetime = float(
            parameters.LONGEST_CYCLE
        )  # the steps that reuse lists, at a third of the cost
        self.expire()

    def expire(self) -> None:
        """Make the next step of either side search for its pairs, as it must after a jump."""
        self._ages = {False: math.inf, True: math.inf}

    def searches(self, of_u: bool) -> bool:
        """Count a step of one side, and return whether it must search."""
        due = self._ages[of_u] >= self.lifetime
        self._ages[of_u] = 0 if due else self._ages[of_u] + 1
        return due or not self._words

    def masses(self, key: Key, weigh: Callable[[], Tensor], anew: bool = False) -> Tensor:
        if (masses := self._masses.get(key)) is not None:
            return masses.copy_(weigh()) if anew else masses
        return self._masses.setdefault(key, weigh()) if self._keeps_masses else weigh()

    def has_masses(self, key: Key) -> bool:
        return key in self._masses

    def pair_lists(self, key: Key, masses: Tensor) -> Tensor | None:
        if self._words and key not in self._pair_lists:
            self._pair_lists[key] = masses.new_zeros(*masses.shape, self._words, dtype=torch.int32)
        return self._pair_lists.get(key)
