"""Left and right translation of fields."""

import math
from collections.abc import Callable
from itertools import product as corners
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import as_grid, check_values, positive
from se2cuda.geometry.group import as_coordinates, inverse, product


def grid_poses(orientations: int, height: int, width: int, spacing: float) -> Tensor:
    """Return the pose of each cell, float64 [N, H, W, 3]."""
    sizes = (orientations, height, width)
    k, row, column = torch.meshgrid(
        *(torch.arange(size, dtype=torch.float64, device="cpu") for size in sizes), indexing="ij"
    )
    return torch.stack([column * spacing, row * spacing, k * (2 * math.pi / orientations)], -1)


def _pulled(
    field: Any, g: Any, spacing: float, source: Callable[[Tensor, Tensor], Tensor]
) -> Tensor:
    """Return field(source(h, g^-1)) for each cell h, read trilinearly."""
    field, pose, spacing = (
        as_grid(field, "field"),
        as_coordinates(g, "g"),
        positive(spacing, "spacing"),
    )
    if pose.dim() != 1:
        raise ValueError(f"g must be one pose (x, y, theta), not {list(pose.shape)}")
    check_values(pose, "g", signed=True)
    n, height, width = field.shape[-3:]
    poses = source(grid_poses(n, height, width, spacing), inverse(pose.cpu().double()))
    place = poses / poses.new_tensor([spacing, spacing, 2 * math.pi / n])
    # A move that maps the grid to itself, but for the rounding of g, must permute the cells.
    slack = 8 * torch.finfo(pose.dtype).eps * max(n, height, width)
    place = (
        place
        + torch.where((place.round() - place).abs() < slack, place.round() - place, 0).detach()
    )
    low, cells, moved = place.floor(), field.flatten(-3), torch.zeros_like(field)
    for corner in corners((0, 1), (0, 1), (0, 1)):
        cell = low + low.new_tensor(corner)
        x, y, k = cell.long().unbind(-1)
        inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
        weight = ((1 - (place - cell).abs()).prod(-1) * inside).to(field)
        index = (((k % n * height + y) * width + x) * inside).to(field.device)
        moved = moved + weight * cells[..., index].where(weight > 0, 0)
    return moved


def left_translate(field: Any, g: Any, *, spacing: float = 1.0) -> Tensor:
    """Turn a field [..., N, H, W] about cell (0, 0) by g, and then move it: (L_g f)(h) = f(g^-1 h).

    It is read trilinearly, with zeros outside the grid. Differentiable by the field.

    Args:
        spacing: the length of a pixel, in the unit of g.
    """
    return _pulled(field, g, spacing, lambda cells, back: product(back, cells))


def right_translate(field: Any, g: Any, *, spacing: float = 1.0) -> Tensor:
    """Move what is at each pose h to h g, which is a move in its own frame: (R_g f)(h) = f(h g^-1).

    Args:
        field, g, spacing: as for `left_translate`, and it is read in the same way.
    """
    return _pulled(field, g, spacing, product)
