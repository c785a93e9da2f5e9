"""The hop of a path on one map, with the tables that it keeps for each grid and device."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from se2cuda._memory import require_memory
from se2cuda._traffic import Resident, upload
from se2cuda.backends.hop_tables import hop_tables
from se2cuda.backends.interface import Backend
from se2cuda.backends.operations import Ground, Hop, HopTables
from se2cuda.geometry.hops import SLACK, HopCost, clear_hops
from se2cuda.kernels.window import Window

KEPT = 12  # both directions in both types, the walls and the levelling, for two grids
KEPT_WINDOWS = 2
COPIES_OF_THE_GAINS = 10  # that are alive at once while the tables are made


class Hops:
    """Takes one hop, forwards or backwards. With no walls, it serves a grid of any size."""

    def __init__(self, cost: HopCost, walls: np.ndarray | Tensor | None) -> None:
        self.cost = cost
        self.walls = walls.cpu().numpy() if isinstance(walls, Tensor) else walls
        self.corner = 0, 0  # the row and column of its first cell, on the map that the user gave
        self.kept: Resident[Any] = Resident(KEPT)
        self._insides: Resident[Hops] = Resident(KEPT_WINDOWS)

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

    @functools.cached_property
    def floor(self) -> Window | None:
        """Return the window around all free cells, or None if that is the whole map."""
        window = None if self.walls is None else self.window(~self.walls)
        return None if window is None or window.is_whole else window

    def window(self, cells: np.ndarray) -> Window:
        """Return a window around the true cells, with room for each hop that the map allows."""
        return Window.around(cells, int(min(self.cost.reach, max(cells.shape))) + 2)

    def inside(self, window: Window) -> "Hops":
        def make() -> Hops:
            assert self.walls is not None
            hops = Hops(self.cost, self.walls[window.slices].copy())
            hops.corner = self.corner[0] + window.top, self.corner[1] + window.left
            return hops

        return self._insides.get(window, torch.device("cpu"), make)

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

        words: Tensor = self.kept.get(size, like.device, make)
        return words

    def _radius(self, like: Tensor) -> int:
        return int(min(self.cost.reach + SLACK, max(like.shape[-2:]) - 1))

    def tables(self, like: Tensor, adjoint: bool) -> HopTables:
        """Return those for fields [batch, 1, N, H, W] like these."""

        def make() -> HopTables:
            # A tap reads where a move starts, or in the adjoint, where it ends.
            n, height, width = like.shape[2:]
            offsets, gains = self.moves(n, height, width, backwards=not adjoint)
            return hop_tables(offsets, gains.transpose(0, 2, 1) if adjoint else gains, like)

        found: HopTables = self.kept.get((like.shape[2:], like.dtype, adjoint), like.device, make)
        return found

    def take(
        self,
        backend: Backend,
        logs: Tensor,
        output: Tensor,
        ground: Ground,
        adjoint: bool,
        wanted: Tensor | None = None,
    ) -> Tensor:
        """Write one hop of contiguous fields [batch, 1, N, H, W] to the output, and return that."""
        clear, tables = self.clear(logs), self.tables(logs, adjoint)
        backend.perform(Hop(output, logs, *ground, wanted, clear, self._radius(logs), *tables))
        return output

    def tap_by_tap(
        self, backend: Backend, logs: Tensor, output: Tensor, ground: Ground, adjoint: bool
    ) -> Iterator[tuple[int, int]]:
        """Yield each offset, once the output holds the part of the hop that reads from there."""
        radius, tables, clear = self._radius(logs), self.tables(logs, adjoint), self.clear(logs)
        for tap, (dy, dx) in enumerate(self.cost.offsets(*logs.shape[-2:]).tolist()):
            is_clear = clear[:, :, tap // 32, None] >> tap % 32 & 1
            backend.perform(Hop(output, logs, *ground, None, is_clear, radius, *tables.of_tap(tap)))
            yield dy, dx
