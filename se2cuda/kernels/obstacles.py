"""Moves mass by whole cells between walls. What runs into one slides along it."""

import functools

import numpy as np
import torch
from torch import Tensor

from se2cuda._traffic import Resident, upload
from se2cuda._transforms import plain_modes
from se2cuda.kernels.motion import spread

KEPT = 8  # sizes of a bank
KEPT_ENDS = 1 << 24  # positions, over all the steps of one size


def _unit_steps(dy: int, dx: int) -> list[tuple[int, int]]:
    """Return the moves to a neighbour that follow the segment from (0, 0) to (dy, dx)."""
    down, right = (int(np.sign(dy)), 0), (0, int(np.sign(dx)))
    times = [
        ((k + 0.5) / abs(count), step)
        for count, step in ((dy, down), (dx, right))
        for k in range(abs(count))
    ]
    return [step for _, step in sorted(times)]


class _Shore:
    """The free positions from which a step of some size may meet a wall."""

    def __init__(self, walls: np.ndarray, size: tuple[int, ...], device: torch.device) -> None:
        from scipy import ndimage

        is_near = ndimage.maximum_filter(walls, size, mode="constant")
        self.is_open = upload(~is_near, device)
        self.positions = upload(np.flatnonzero(is_near & ~walls), device)
        # On a grid with a wall around it, so that no step leaves it.
        self._is_free = upload(np.pad(~walls, 1).ravel(), device)
        self._width, self._ends = walls.shape[1], dict[tuple[int, int], Tensor]()

    def ends(self, dy: int, dx: int) -> Tensor:
        """Return where a step takes each. A move into a wall is left out, and the rest are made."""
        if (found := self._ends.get((dy, dx))) is None:
            pitch = self._width + 2
            places = self.positions + 2 * (self.positions // self._width) + pitch + 1
            for down, right in _unit_steps(dy, dx):
                following = places + (down * pitch + right)
                places = following.where(self._is_free[following], places)
            found = places - 2 * (places // pitch) - self._width - 1
            if len(self._ends) * len(found) < KEPT_ENDS:
                self._ends[dy, dx] = found
        return found


class Obstacles:
    def __init__(self, walls: np.ndarray) -> None:
        self.walls = walls
        self._shores: Resident[_Shore] = Resident(KEPT)

    def spread(self, masses: Tensor, bank: np.ndarray) -> Tensor:
        """Return masses [..., N, H, W] after the steps of a bank [N, turns, rows, columns]."""
        n, turns, rows, columns = bank.shape
        make = functools.partial(_Shore, self.walls, (rows, columns), masses.device)
        shore = self._shores.get((rows, columns), masses.device, make)
        moved = spread(masses * shore.is_open, torch.from_numpy(bank)[None], "auto")
        # The rest goes step by step, with a row for each position.
        near = masses.flatten(-2).index_select(-1, shore.positions).movedim(-1, 0).contiguous()
        arrived = near.new_zeros(self.walls.size, *near.shape[1:])
        y, x = np.nonzero(bank.sum((0, 1)))
        mixes, own = np.zeros((len(y), n, n)), np.arange(n)  # [step, from, to]
        for turn in range(turns):
            mixes[:, own, (own + turn - turns // 2) % n] += bank[:, turn, y, x].T
        for dy, dx, mix in zip(
            y - rows // 2, x - columns // 2, upload(mixes, masses.device, masses.dtype), strict=True
        ):
            with plain_modes():
                arrived.index_add_(0, shore.ends(int(dy), int(dx)), near @ mix)
        return moved + arrived.movedim(0, -1).reshape(masses.shape)
