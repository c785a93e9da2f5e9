"""The short moves that a path is made of: their offsets and costs, and the walls in the way."""

import itertools
import math
from typing import NamedTuple

import numpy as np

SLACK = 1e-9  # by which rounding may carry a hop past its reach, or a sideways one backwards


class HopCost(NamedTuple):
    """The metric of one hop over sqrt(eps), per pixel and per radian, and its reach in pixels."""

    along: float
    across: float
    turn: float
    reach: float
    forward_only: bool

    def offsets(self, height: int, width: int) -> np.ndarray:
        """Return each (dy, dx) within reach that the grid has room for, nearest first."""
        rows, columns = (int(min(self.reach + SLACK, size - 1)) for size in (height, width))
        box = np.mgrid[-rows : rows + 1, -columns : columns + 1].reshape(2, -1).T
        lengths = np.hypot(*box.T)
        order = np.argsort(lengths, kind="stable")
        return box[order[lengths[order] <= self.reach * (1 + SLACK)]]

    def gains(self, orientations: int, offsets: np.ndarray) -> np.ndarray:
        """Return minus the cost of each move, [offset, from, to], and -inf if it is barred."""
        n, index = orientations, np.arange(orientations)
        steps = (index - index[:, None] + n // 2) % n - n // 2
        turn = steps * (2 * math.pi / n)
        heading = index[:, None] * (2 * math.pi / n) + turn / 2
        dy, dx = offsets.T[..., None, None]
        along = dx * np.cos(heading) + dy * np.sin(heading)
        across = dy * np.cos(heading) - dx * np.sin(heading)
        with np.errstate(over="ignore"):
            costs = (
                (self.along * along) ** 2 + (self.across * across) ** 2 + (self.turn * turn) ** 2
            )
        if self.forward_only:  # a half turn can go either way round, and one of the two is forwards
            costs[(along <= -SLACK) & (2 * steps != -n)] = math.inf
        return np.negative(costs)


def touched(dy: int, dx: int) -> list[tuple[int, int]]:
    """Return the cells whose closed squares meet the segment from (0, 0) to (dy, dx)."""
    rows, columns = (range(min(end, 0), max(end, 0) + 1) for end in (dy, dx))
    breadth = abs(dy) + abs(dx)
    return [
        (y, x) for y, x in itertools.product(rows, columns) if 2 * abs(x * dy - y * dx) <= breadth
    ]


def clear_hops(walls: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return int32 words [words, H, W], with a bit for each offset that meets no wall or edge."""
    (height, width), margin = walls.shape, int(abs(offsets).max())
    free = np.pad(~walls, margin)
    words = np.zeros((-(-len(offsets) // 32), height, width), np.uint32)
    for k, offset in enumerate(offsets.tolist()):
        clear = np.ones_like(walls)
        for y, x in touched(*offset):
            clear &= free[margin + y : margin + y + height, margin + x : margin + x + width]
        words[k // 32] |= clear.astype(np.uint32) << np.uint32(k % 32)
    return words.view(np.int32)
