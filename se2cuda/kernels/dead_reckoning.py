"""Turns samples of a move into whole steps between cells, and what is left under a cell.

Sharing a short move among cells would add far more variance than the move has. So the mean move
carries each slice's lattice along, and only the noise about it goes from cell to cell.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from se2cuda._memory import require_memory

NEWTON_STEPS = 4


class Lattice(NamedTuple):
    """How far the poses of a belief's cells lie from their centres, by at most half of a cell."""

    shifts: np.ndarray  # [2, N], of the columns and rows of each slice
    turn: float  # of all slices


def _shrunk(noise: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the sizes of noise [..., m], scaled down so that rounding restores their variance.

    Rounded up or down at random, a size has a mean square that is convex and piecewise linear.
    """
    sizes, variance = abs(noise), noise**2 @ shares
    scale = np.ones_like(variance)
    for _ in range(NEWTON_STEPS):
        below = np.floor(scale[..., None] * sizes)
        slope = ((2 * below + 1) * sizes) @ shares
        scale = (variance + (below * (below + 1)) @ shares) / np.where(slope > 0, slope, 1)
    scaled: np.ndarray = scale[..., None] * sizes
    return scaled


def _whole_steps(noise: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return steps [3, 4, N, m] and chances [4, N, m] with the variance of noise [3, N, m].

    The three axes are rounded by one random number, which keeps what they have in common.
    """
    sizes = _shrunk(noise, shares)
    below = np.floor(sizes)
    parts = sizes - below
    low, high = parts.min(0), parts.max(0)
    middle = np.maximum(np.minimum(*parts[:2]), np.minimum(np.maximum(*parts[:2]), parts[2]))
    draws = np.stack([np.zeros_like(low), low, middle, high, np.ones_like(low)])
    steps = np.sign(noise)[:, None] * (below[:, None] + (parts[:, None] > draws[:-1]))
    return steps.astype(int), np.diff(draws, axis=0) * shares


def advanced(
    lattice: Lattice, moves: np.ndarray, shares: np.ndarray, height: int, width: int
) -> tuple[Lattice, np.ndarray]:
    """Return the lattice after moves [m, 3] in cells and radians, and where each slice's mass goes.

    That is a bank [N, turns, rows, columns] of chances, with no move at its centre.
    """
    n, (forwards, sideways, turns) = lattice.shifts.shape[1], moves.T
    own, angle = np.arange(n), 2 * math.pi / n
    steps = (forwards + 1j * sideways) * np.exp(1j * angle * (own + lattice.turn))[:, None]
    centre = np.angle(np.exp(1j * turns) @ shares)
    turns = (centre + (turns - centre + math.pi) % (2 * math.pi) - math.pi) / angle
    # A move by the whole grid ends at its border from any cell, as a longer one does.
    given = np.stack(
        [
            steps.real.clip(-width, width),
            steps.imag.clip(-height, height),
            np.broadcast_to(turns, steps.shape),
        ]
    )
    means = given @ shares
    (dx, dy, dk), chances = _whole_steps(given - means[..., None], shares)

    arrived, turn = lattice.shifts + means[:2], lattice.turn + means[2, 0]
    shifts = arrived - arrived.round()
    # Mass that noise turns into another slice takes the nearest cell of that slice's lattice.
    is_used = chances > 0
    source, dx, dy, dk = (
        np.broadcast_to(own[:, None], dk.shape)[is_used],
        dx[is_used],
        dy[is_used],
        dk[is_used],
    )
    whole = (
        (arrived[:, :, None] - shifts[:, None]).round().astype(int)[:, source, (source + dk) % n]
    )
    taps = (
        (dk + round(turn) + n // 2) % n - n // 2,
        (dy + whole[1]).clip(1 - height, height - 1),
        (dx + whole[0]).clip(1 - width, width - 1),
    )
    cells, shape = source, [n]
    for tap in taps:
        radius = int(abs(tap).max())
        shape.append(2 * radius + 1)
        cells = cells * shape[-1] + tap + radius
    require_memory("moving a belief", 16 * math.prod(shape), torch.device("cpu"))
    bank = np.bincount(cells, chances[is_used], math.prod(shape)).reshape(shape)
    return Lattice(np.roll(shifts, round(turn), 1), float(turn - round(turn))), bank
