"""What `Pruning` says of each output tile at (x, y), and its pair list.

A list has a word that says whether it is filled, and two for each turn: the corner and the size of
the box of input tiles, each as a half word for x and one for y.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from se2cuda.backends.interface import Pruning
from se2cuda.backends.operations import TILE
from se2cuda.backends.triton.forms import INF

MOST_TILES_A_SIDE = 0x7FFF


def usable_lists(pruning: Pruning, field: Tensor, orientations: int) -> tuple[Tensor, int]:
    """Return the pair lists and the words in each.

    Without lists, that is a tensor that is never touched, and 0.
    """
    words = 0 if pruning.pair_lists is None else pruning.pair_lists.shape[-1]
    longest = max(field.shape[2:])
    fits = words > 2 * orientations and longest <= TILE * MOST_TILES_A_SIDE
    if pruning.pair_lists is None or pruning.cut == -math.inf or not fits:
        return field.new_empty(1, dtype=torch.int32), 0
    return pruning.pair_lists, words


@triton.jit
def place_of(item_slice, height, width, x, y):
    """Return a tile's place among all tiles, and whether it is on the grid."""
    tiles_x, tiles_y = tl.cdiv(width, 4), tl.cdiv(height, 4)
    return (item_slice * tiles_y + y) * tiles_x + x, (x < tiles_x) & (y < tiles_y)


@triton.jit
def pruned_share(log_masses, has_masses, place, inside, cut, loosest):
    """Return the log of the share that a tile may drop, which is +inf if the tile is not wanted."""
    log_mass = tl.load(log_masses + place, inside & (has_masses != 0), 0).to(tl.float32)
    return tl.where(inside & (log_mass != -INF), tl.minimum(cut - log_mass, loosest), INF)


@triton.jit
def all_are_filled(lists, wanted):
    return tl.min(tl.load(lists, wanted, 1)) != 0


@triton.jit
def load_box(lists, turn, wanted):
    corner = tl.load(lists + 1 + 2 * turn, wanted, 0)
    size = tl.load(lists + 2 + 2 * turn, wanted, 0)
    left, top = corner & 0xFFFF, corner >> 16
    return left, top, left + (size & 0xFFFF) - 1, top + (size >> 16) - 1


@triton.jit
def store_box(lists, turn, wanted, left, top, right, bottom):
    size = (bottom - top + 1) << 16 | (right - left + 1)
    tl.store(lists + 1 + 2 * turn, tl.where(left <= right, top << 16 | left, 0), wanted)
    tl.store(lists + 2 + 2 * turn, tl.where(left <= right, size, 0), wanted)
    tl.store(lists, 1, wanted)
