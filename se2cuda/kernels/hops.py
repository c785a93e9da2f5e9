"""The hop of a path on one map, with the tables that it keeps for each grid and device."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from se2cuda._memory import require_memory
from se2cuda._traffic import Resident, upload
from se2cuda.backends.hop_tables import hop_tables
from se2cuda.backends.interface import Backend
from se2cuda.backends.operations import Hop
from se2cuda.geometry.hops import HopCost, clear_hops

KEPT = 12  # both directions in both types, and the walls, for two grids
COPIES_OF_THE_GAINS = 10  # that are alive at once while the tables are made


class Hops:
    """Takes one hop, forwards or backwards. With no walls, it serves a grid of any size."""

    def __init__(self, cost: HopCost, walls: np.ndarray | Tensor | None) -> None:
        self.cost = cost
        self.walls = walls.cpu().numpy() if isinstance(walls, Tensor) else walls
        self._kept: Resident[Any] = Resident(KEPT)

    def __reduce__(self) -> tuple[Any, ...]:
        """Store the walls as a tensor, since `weights_only` takes no NumPy array."""
        return Hops, (self.cost, None if self.walls is None else torch.from_numpy(self.walls))

    @functools.cached_property
    def rooms(self) -> np.ndarray:
        """Return a number for each part of the map that walls seal off, and 0 within the walls."""
        from scipy import ndimage

        assert self.walls is not None
        # A slanted hop touches both cells beside each corner, so only edges join cells.
        labels: np.ndarray = ndimage.label(~self.walls)[0]
        return labels

    def moves(
        self, orientations: int, height: int, width: int, backwards: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the offsets, and minus the cost of each move, [offset, from, to].

        With backwards, each offset points from the end of its move to the start.
        """
        offsets = self.cost.offsets(height, width)
        size = 8 * COPIES_OF_THE_GAINS * len(offsets) * orientations**2
        require_memory("the hops of this reach", size, torch.device("cpu"))
        return offsets, self.cost.gains(orientations, -offsets if backwards else offsets)

    def clear(self, like: Tensor) -> Tensor:
        """Return the bits of `Hop.clear` for a field like this one."""
        height, width = size = like.shape[-2:]

        def make() -> Tensor:
            walls = np.zeros(size, bool) if self.walls is None else self.walls
            return upload(clear_hops(walls, self.cost.offsets(height, width)), like.device)[
                None, None
            ]

        words: Tensor = self._kept.get(size, like.device, make)
        return words

    def take(
        self,
        backend: Backend,
        logs: Tensor,
        output: Tensor,
        damping: Tensor | None,
        adjoint: bool,
        wanted: Tensor | None = None,
    ) -> Tensor:
        """Write one hop of contiguous fields [batch, 1, N, H, W] to the output, and return that."""

        def make() -> tuple[Any, ...]:
            # A tap reads where a move starts, or in the adjoint, where it ends.
            n, height, width = logs.shape[2:]
            offsets, gains = self.moves(n, height, width, backwards=not adjoint)
            by_source = gains.transpose(0, 2, 1) if adjoint else gains
            return int(abs(offsets).max()), *hop_tables(offsets, by_source, logs)

        tables = self._kept.get((logs.shape[2:], logs.dtype, adjoint), logs.device, make)
        backend.perform(Hop(output, logs, damping, wanted, self.clear(logs), *tables))
        return output
