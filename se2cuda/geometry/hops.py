"""The short moves that a path is made of: their offsets and costs, and the walls in the way."""

import collections
import itertools
import math
from typing import NamedTuple

import numpy as np

SLACK = 1e-9  # by which rounding may carry a hop past its reach, or a sideways one backwards
CORNER_SHARE = 1 / 6  # of a diagonal step, in each cell beside it, as bilinear interpolation has it


class HopCost(NamedTuple):
    """The metric of one hop over sqrt(eps), per pixel and per radian, and its lengths in pixels."""

    along: float
    across: float
    turn: float
    reach: float
    forward_only: bool
    drift: float = 0.0  # the step forwards that is free

    @property
    def is_one_way(self) -> bool:
        return self.forward_only or self.drift > 0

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
        # A half turn can go either way round, and one of the two is forwards.
        along = np.where(2 * steps == -n, abs(along), along)
        with np.errstate(over="ignore"):
            costs = (self.along * (along - self.drift)) ** 2 + (self.across * across) ** 2
            costs += (self.turn * turn) ** 2
        if self.forward_only:
            costs[along <= -SLACK] = math.inf
        return np.negative(costs)


def touched(dy: int, dx: int) -> list[tuple[int, int]]:
    """Return the cells whose closed squares meet the segment from (0, 0) to (dy, dx)."""
    rows, columns = (range(min(end, 0), max(end, 0) + 1) for end in (dy, dx))
    breadth = abs(dy) + abs(dx)
    return [
        (y, x) for y, x in itertools.product(rows, columns) if 2 * abs(x * dy - y * dx) <= breadth
    ]


def near_half(dy: int, dx: int) -> dict[tuple[int, int], float]:
    """Return the share of that segment in each cell under its first half. They add up to 1 / 2.

    Where it passes through a corner, the two cells that it only touches get a share too, so that no
    line of costly cells is free to cross. That changes the share of no row or column.
    """
    # Times along the segment, in units that make whole numbers of all that it leaves a cell at.
    rows, columns = abs(dy), abs(dx)
    middle, down, right = max(rows, 1) * max(columns, 1), int(np.sign(dy)), int(np.sign(dx))
    leaves_row, leaves_column = (
        range(middle // count, middle + 1, 2 * middle // count) if count else range(0)
        for count in (rows, columns)
    )
    shares: dict[tuple[int, int], float] = collections.defaultdict(float)
    y = x = 0
    for start, end in itertools.pairwise(sorted({0, middle, *leaves_row, *leaves_column})):
        shares[y, x] += (end - start) / (2 * middle)
        following = y + down * (end in leaves_row), x + right * (end in leaves_column)
        if end in leaves_row and end in leaves_column:
            lent = CORNER_SHARE / max(rows, columns)
            for lender in [(y, x), following][: 1 + (end < middle)]:
                shares[lender] -= lent
                shares[y + down, x] += lent / 2
                shares[y, x + right] += lent / 2
        y, x = following
    return shares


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
