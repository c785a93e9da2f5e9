"""Turns a kernel around the identity into a bank, which has a filter for each orientation."""

import math
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import as_grid, check_devices, float64_device
from se2cuda.geometry.group import rotated

SNAP = 1e-9  # cells; above the rounding of a turned offset, and far below its true spacing


def operands(f: Any, kernel: Any, name: str) -> tuple[Tensor, Tensor]:
    """Return a field [..., N, H, W] and its kernels [C, T, kH, kW], in one type."""
    f, kernel = as_grid(f, "f"), as_grid(kernel, name, ("T", "kH", "kW"))
    check_devices(**{"f": f, name: kernel})
    if kernel.dim() > 4 or any(size % 2 == 0 for size in kernel.shape[-3:]):
        raise ValueError(
            f"{name} must be [T, kH, kW] or [C, T, kH, kW] with odd T, kH and kW, "
            f"not {list(kernel.shape)}"
        )
    if kernel.dim() == 4:
        channels = f.shape[-4] if f.dim() > 3 else 1
        if kernel.shape[0] not in (1, channels):
            raise ValueError(f"{name} has {kernel.shape[0]} channels, but f has {channels}")
    dtype = torch.promote_types(f.dtype, kernel.dtype)
    return f.to(dtype), kernel.to(dtype).reshape(-1, *kernel.shape[-3:])


def radii_to_hold(field: Tensor, kernel: Tensor, margin: float) -> tuple[int, int]:
    """Return the radii that hold the turned kernel, which ends `margin` cells past its last."""
    orientations, height, width = field.shape[-3:]
    rows, columns = kernel.shape[-2] // 2, kernel.shape[-1] // 2
    if orientations > 2:
        rows = columns = math.ceil(math.sqrt((rows + margin) ** 2 + (columns + margin) ** 2)) - 1
    return min(rows, height - 1), min(columns, width - 1)


def radii_to_share(field: Tensor, kernel: Tensor) -> tuple[int, int]:
    """Return the radii of a window with room for all shares of the turned kernel's weights."""
    orientations, height, width = field.shape[-3:]
    rows, columns = kernel.shape[-2] // 2, kernel.shape[-1] // 2
    if orientations > 2:
        rows = columns = math.ceil(math.sqrt(rows**2 + columns**2))
    return min(rows, height - 1), min(columns, width - 1)


def turned_offsets(field: Tensor, rows: int, columns: int) -> tuple[Tensor, Tensor]:
    """Return each offset's x and y in each orientation's frame, [N, 2 rows + 1, 2 columns + 1].

    Whole and half cells are exact, so that a quarter turn or a mirror changes no bit.
    """
    device, orientations = float64_device(field.device), field.shape[-3]
    steps = torch.arange(orientations, dtype=torch.float64, device=device)[:, None, None]
    dy, dx = (torch.arange(-radius, radius + 1, device=device) for radius in (rows, columns))
    places = torch.stack(rotated(dx, dy[:, None], steps * (-2 * math.pi / int(orientations))))
    halves = (2 * places).round() / 2
    places = torch.where((places - halves).abs() < SNAP, halves, places)
    return places[0], places[1]


def nearest(places: Tensor) -> Tensor:
    """Return the nearest whole places. Halves go away from zero."""
    return places.sign() * (places.abs() + 0.5).floor()


def bank_at(kernel: Tensor, x: Tensor, y: Tensor, outside: float) -> Tensor:
    """Return a bank [C, N, T, h, w] that reads a kernel [C, T, kH, kW] at whole places.

    Those are [N, h, w], from its corner.
    """
    height, width = kernel.shape[-2:]
    cells = torch.nn.functional.pad(kernel, (1, 1, 1, 1), value=outside).flatten(2)
    places = (y.clamp(-1, height) + 1) * (width + 2) + x.clamp(-1, width) + 1
    places = places.flatten().long().to(kernel.device)
    # On each device, this is the gather whose gradient adds in a fixed order.
    picked = cells[..., places] if kernel.is_cuda else cells.index_select(2, places)
    return picked.unflatten(2, x.shape).transpose(1, 2)


def bank_of_shares(kernel: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """Return a bank in which each weight is shared bilinearly round its turned place.

    x and y are the `turned_offsets`. A cell gathers from the 3 x 3 weights that can reach it, since
    a scatter would add in no fixed order on a GPU.
    """
    steps = torch.arange(len(x), dtype=x.dtype, device=x.device)[:, None, None]
    around = torch.arange(9, device=x.device)[:, None, None, None]
    columns, rows = nearest(x) + (around % 3 - 1), nearest(y) + (around // 3 - 1)
    apart = torch.stack(rotated(columns - x, rows - y, steps * (2 * math.pi / len(x))))
    tents = (1 - apart.abs()).clamp_min(0)
    shares = tents.where(tents > SNAP, 0).prod(0).to(kernel)
    columns, rows = columns + kernel.shape[-1] // 2, rows + kernel.shape[-2] // 2
    weights = bank_at(kernel, columns.flatten(0, 1), rows.flatten(0, 1), 0)
    return (weights.unflatten(1, (9, -1)) * shares[:, :, None]).sum(1)


def bank_between(kernel: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """Return `bank_at`, but read bilinearly at any places from the middle, with zeros outside."""
    right, down = (x - x.floor()).to(kernel)[:, None], (y - y.floor()).to(kernel)[:, None]
    left, top = x.floor() + kernel.shape[-1] // 2, y.floor() + kernel.shape[-2] // 2
    upper, lower = (
        bank_at(kernel, left, row, 0).lerp(bank_at(kernel, left + 1, row, 0), right)
        for row in (top, top + 1)
    )
    return upper.lerp(lower, down)
