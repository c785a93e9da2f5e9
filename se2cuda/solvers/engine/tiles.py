"""What the pruned kernel is told of its output tiles, and what it keeps for them."""

import math

import torch
from torch import Tensor

from se2cuda.backends import formulas, recording
from se2cuda.backends.operations import TILE, Restriction
from se2cuda.solvers.engine import parameters
from se2cuda.solvers.engine.transfers import coarse_shape
from se2cuda.solvers.engine.workspace import Workspace

Key = tuple[bool, int | None]  # whether it is of u, and the start of a chunk


def weigh_tiles(work: Workspace, masses: Tensor, output: Tensor) -> None:
    """Write the log of each tile's mass over the mean of its field's, as `Pruning` takes it."""
    tiles = work.buffer("tiles", coarse_shape(masses, TILE))
    work.backend.perform(Restriction(tiles, masses, pools=True))
    total = work.compute(formulas.same, work.buffer("total", (*masses.shape[:2], 1, 1, 1)), tiles)
    work.compute(formulas.log_share, output, tiles, total, math.log(tiles.shape[2:].numel()))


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
        self.masses: dict[Key, Tensor] = {}
        self._pair_lists: dict[Key, Tensor] = {}
        self.lifetime: float = parameters.LIST_LIFETIME
        self.expire()

    def expire(self) -> None:
        """Make the next step of either side search for its pairs, starting from its lists."""
        self._ages = {False: math.inf, True: math.inf}

    def clear(self) -> None:
        """Empty the lists too, as after a jump.

        Their sums would be so far under the new ones that a search could rule out few pairs.
        """
        self.expire()
        for lists in self._pair_lists.values():
            recording.flush()
            lists.zero_()

    @property
    def are_listed(self) -> bool:
        """Return whether both sides have found their pairs."""
        return max(self._ages.values()) < math.inf

    def searches(self, of_u: bool) -> bool:
        """Count a step of one side, and return whether it must search."""
        due = self._ages[of_u] >= self.lifetime
        self._ages[of_u] = 0 if due else self._ages[of_u] + 1
        return due or not self._words

    def new_masses(self, key: Key, fields: Tensor) -> Tensor:
        """Return room for the masses of the tiles of these fields. It is kept, if memory allows."""
        masses = fields.new_empty(coarse_shape(fields, TILE))
        if self._keeps_masses:
            self.masses[key] = masses
        return masses

    def pair_lists(self, key: Key, masses: Tensor) -> Tensor | None:
        if self._words and key not in self._pair_lists:
            self._pair_lists[key] = masses.new_zeros(*masses.shape, self._words, dtype=torch.int32)
        return self._pair_lists.get(key)
