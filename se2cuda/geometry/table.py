"""Any cost on a grid, as a table of planes; `se2cuda_table` in se2cuda.h gives the layout.

The cost between two slices depends only on the turn between them, on the first one's orientation
up to a half turn, and on the spatial offset. So N^2 / 4 planes hold all of it.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from se2cuda._traffic import upload

LARGEST_COST = 1e30  # costs are capped here, which float32 can still add to


def offsets(size: int) -> int:
    """Return how many offsets a plane has along an axis of this size, filled up to whole tiles."""
    return 2 * (size + -size % 4) - 1


def plane_shape(orientations: int, height: int, width: int) -> tuple[int, int, int, int]:
    period = orientations // (2 - orientations % 2)
    return orientations // 2 + 1, period, offsets(height), offsets(width)


def plane_between(planes: Tensor, slices: int, output: int, source: int) -> Tensor:
    steps, period = (output - source) % slices, planes.shape[1]
    if 2 * steps <= slices:
        return planes[steps, source % period]
    return planes[slices - steps, output % period]


def _window(planes: Tensor, rows: int, columns: int) -> Tensor:
    y, x = planes.shape[-2] // 2, planes.shape[-1] // 2
    return planes[..., y - rows : y + rows + 1, x - columns : x + columns + 1]


def costs_to(planes: Tensor, grid: torch.Size, output: int) -> Tensor:
    """Return the costs to one slice from each slice and offset, [slices, 2 H - 1, 2 W - 1]."""
    slices, height, width = grid
    near = _window(planes, height - 1, width - 1)
    return torch.stack([plane_between(near, slices, output, source) for source in range(slices)])


def folded_planes(planes: Tensor, orientations: int) -> Tensor:
    """Return the planes for folded fields, in which a slice stands for two orientations."""
    half = orientations // 2
    folded = torch.empty_like(planes[: half // 2 + 1])
    for k in range(len(folded)):
        for j in range(half):
            opposite = plane_between(planes, orientations, j + k, j + half)
            folded[k, j] = -torch.logaddexp(-planes[k, j], -opposite)
    return folded


def _floors(costs: Tensor) -> Tensor:
    """Return a plane under the 7 x 7 costs between each two tiles, sloped by least squares."""
    steps = torch.arange(-3, 4, dtype=torch.float64)
    windows = costs.double().unfold(1, 7, 4).unfold(2, 7, 4)
    slope_x, slope_y = ((windows.sum(axis) @ steps / 196).to(costs).double() for axis in (3, 4))
    tilt = slope_x[..., None, None] * steps + slope_y[..., None, None] * steps[:, None]
    level = (windows - tilt).amin((3, 4))
    # The margin covers the rounding of a bound that is made from this plane.
    level -= 4 * torch.finfo(costs.dtype).eps * (level.abs() + 3 * (slope_x.abs() + slope_y.abs()))
    down, across = ((offsets((size + 1) // 2) - size) // 2 for size in level.shape[1:])
    return pad(torch.stack([level, slope_x, slope_y], 1), (across, across, down, down)).to(costs)


class CostTable(NamedTuple):
    costs: Tensor
    floors: Tensor
    steepest: float

    @staticmethod
    def of(planes: Tensor, dtype: torch.dtype, device: torch.device) -> "CostTable":
        costs = planes.to(dtype)
        floors = torch.stack([_floors(turn) for turn in costs])
        steepest = 1 + 2 * floors[:, :, 1:].abs().max().item()
        return CostTable(upload(costs, device), upload(floors, device), min(steepest, 1e28))


def filter_bank(planes: Tensor, grid: torch.Size, depth: float) -> Tensor:
    """Return exp(-cost) as a bank [1, slices, T, kH, kW].

    It leaves out the taps under exp(-depth) of the largest.
    """
    slices, height, width = grid
    kept = planes <= planes.min() + depth
    middle_y, middle_x = planes.shape[2] // 2, planes.shape[3] // 2
    reach = int(kept.flatten(1).any(1).nonzero().max())
    anywhere = kept.flatten(0, 1).any(0)
    rows = min(int(anywhere.any(1).nonzero().max()) - middle_y, height - 1)
    columns = min(int(anywhere.any(0).nonzero().max()) - middle_x, width - 1)
    weights = _window(planes, rows, columns).neg().exp() * _window(kept, rows, columns)
    turns = range(-reach, reach + 1)
    bank = torch.stack(
        [plane_between(weights, slices, j + t, j) for j in range(slices) for t in turns]
    )
    bank = bank.unflatten(0, (1, slices, -1))
    if 2 * reach == slices:  # both ends are the same half turn
        bank[:, :, 0] = 0
    return bank
