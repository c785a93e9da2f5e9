"""Turns samples of a move into whole steps between cells, and what is left under a cell.

Sharing a short move among cells would add far more variance than the move has. So the mean move
carries each slice's lattice along, and only the noise about it goes from cell to cell.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch

from se2cuda._memory import require_memory
from se2cuda._transforms import undifferentiated

NEWTON_STEPS = 4


class Lattice(NamedTuple):
    """How far the poses of a belief's cells lie from their centres, by at most half of a cell."""

    shifts: np.ndarray  # [2, N], of the rows and columns of each slice
    turn: float  # of all slices


def _shrunk(noise: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the sizes of noise [..., m], scaled down so that rounding restores their variance.

    Rounded up or down at random, a size has a mean square that is convex and piecewise linear.
    """
    sizes, variance = abs(noise), (noise * noise) @ shares
    scaled: np.ndarray = sizes
    for _ in range(NEWTON_STEPS if sizes.max() > 1 else 1):
        below = np.floor(scaled)
        slope = ((2 * below + 1) * sizes) @ shares
        scale = (variance + (below * (below + 1)) @ shares) / np.where(slope > 0, slope, 1)
        scaled = scale[..., None] * sizes
    return scaled


def _whole_steps(noise: list[np.ndarray], shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return steps (slice, dk, dy, dx) and their chances, with the mean and variance of the noise.

    That is [N or 1, m] along each axis. All three are rounded by one random number, which keeps
    what they have in common.
    """
    sizes = [_shrunk(axis, shares) for axis in noise]
    radii = np.array([int(size.max()) + 1 for size in sizes])
    shape, parts, rises = (len(noise[-1]), *(2 * radii + 1)), [], []
    require_memory("moving a belief", 16 * math.prod(shape), torch.device("cpu"))
    cells = math.prod(shape[1:]) * (np.arange(shape[0])[:, None] + 0.5)
    for axis, (size, own) in enumerate(zip(sizes, noise, strict=True)):
        below = np.floor(size)
        rises.append(np.copysign(math.prod(shape[axis + 2 :]), own))
        parts.append(size - below)
        cells = cells + below * rises[-1]
    low, high = np.minimum(*parts[:2]), np.maximum(*parts[:2])
    draws = 0, np.minimum(low, parts[2]), parts[2].clip(low, high), np.maximum(high, parts[2]), 1
    chances = np.zeros(math.prod(shape))
    for draw, following in itertools.pairwise(draws):
        rounded = sum(
            (rise * (part > draw) for rise, part in zip(rises, parts, strict=True)), cells
        )
        weights = (following - draw) * shares
        chances += np.bincount(rounded.astype(int).ravel(), weights.ravel(), len(chances))
    steps = np.argwhere(chances.reshape(shape)) - (0, *radii)
    return steps.T, chances[chances > 0]


@undifferentiated("the moves of a belief")
def advanced(
    lattice: Lattice, moves: np.ndarray, shares: np.ndarray, height: int, width: int
) -> tuple[Lattice, np.ndarray]:
    """Return the lattice after moves [m, 3] in cells and radians, and where each slice's mass goes.

    That is a bank [N, turns, rows, columns] of chances, with no move at its centre.
    """
    n, (forwards, sideways, turns) = lattice.shifts.shape[1], moves.T
    angle = 2 * math.pi / n
    steps = (forwards + 1j * sideways) * np.exp(1j * angle * (np.arange(n) + lattice.turn))[:, None]
    centre = np.angle(np.exp(1j * turns) @ shares)
    turns = (centre + (turns - centre + math.pi) % (2 * math.pi) - math.pi) / angle
    # A move by the whole grid ends at its border from any cell, as a longer one does.
    given = turns[None], steps.imag.clip(-height, height), steps.real.clip(-width, width)
    means = [axis @ shares for axis in given]
    noise = [axis - mean[:, None] for axis, mean in zip(given, means, strict=True)]
    (source, dk, dy, dx), chances = _whole_steps(noise, shares)

    arrived, turn = lattice.shifts + means[1:], lattice.turn + means[0].item()
    shifts = arrived - arrived.round()
    # Mass that noise turns into another slice takes the nearest cell of that slice's lattice.
    rows, columns = (arrived[:, source] - shifts[:, (source + dk) % n]).round().astype(int)
    taps = (
        (dk + round(turn) + n // 2) % n - n // 2,
        (dy + rows).clip(1 - height, height - 1),
        (dx + columns).clip(1 - width, width - 1),
    )
    radii = [int(abs(tap).max()) for tap in taps]
    shape = n, *(2 * radius + 1 for radius in radii)
    require_memory("moving a belief", 16 * math.prod(shape), torch.device("cpu"))
    bank = np.zeros(shape)
    np.add.at(bank, (source, *map(np.add, taps, radii)), chances)
    return Lattice(np.roll(shifts, round(turn), 1), turn - round(turn)), bank
