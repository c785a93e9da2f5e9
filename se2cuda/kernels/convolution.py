"""The group convolution with a kernel that the caller gives."""

import math
from typing import Any

import torch
from torch import Tensor

from se2cuda import backends, ops
from se2cuda._inputs import as_grid, check_devices


def rotated_bank(kernel: Tensor, orientations: int, rows: int, columns: int) -> Tensor:
    """kernel [C, T, kH, kW] turned to each orientation, in a window of the given radii.

    Sampling is bilinear, with zeros outside the kernel. Returns [C, N, T, rows, columns].
    """
    height, width = kernel.shape[-2:]
    angle = torch.arange(orientations, dtype=torch.float64, device="cpu") * (
        2 * math.pi / orientations
    )
    cos, sin = angle.cos()[:, None, None], angle.sin()[:, None, None]
    dy, dx = (torch.arange(-radius, radius + 1, device="cpu") for radius in (rows, columns))
    dy = dy[:, None]
    # Positions in the kernel with a border of zeros. Quarter turns must land on its cells exactly.
    x, y = (
        torch.where((v - v.round()).abs() < 1e-12, v.round(), v)
        .add(size // 2 + 1)
        .clamp(0, size + 1)
        for v, size in ((cos * dx + sin * dy, width), (cos * dy - sin * dx, height))
    )
    left, top = x.floor().clamp_max(width), y.floor().clamp_max(height)
    corner = (top * (width + 2) + left).long().to(kernel.device)
    right, down = (x - left).to(kernel), (y - top).to(kernel)
    cells = torch.nn.functional.pad(kernel, (1, 1, 1, 1)).flatten(2)
    upper = cells[..., corner].lerp(cells[..., corner + 1], right)
    lower = cells[..., corner + width + 2].lerp(cells[..., corner + width + 3], right)
    return upper.lerp(lower, down).transpose(1, 2)


def group_convolution(
    f: Any, kernel: Any, *, adjoint: bool = False, backend: str = "auto"
) -> Tensor:
    """(K * f)(g) = sum over h of K(h^-1 g) f(h), or its adjoint. Differentiable by f and kernel.

    Args:
        f: a field [..., N, H, W].
        kernel: K around the identity, [T, kH, kW] with odd sizes, in steps of f's grid. It is zero
            beyond that, and read bilinearly between cells. [C, T, kH, kW] gives a kernel to each
            channel of a field [..., C, N, H, W].
        adjoint: sum K(g^-1 h) f(h) instead.
        backend: as for `GibbsKernel`.
    """
    backends.check_name(backend)
    f, kernel = as_grid(f, "f"), as_grid(kernel, "kernel", ("T", "kH", "kW"))
    check_devices(f=f, kernel=kernel)
    if kernel.dim() > 4 or any(size % 2 == 0 for size in kernel.shape[-3:]):
        raise ValueError(
            f"kernel must be [T, kH, kW] or [C, T, kH, kW] with odd T, kH and kW, "
            f"not {list(kernel.shape)}"
        )
    if kernel.dim() == 4:
        channels = f.shape[-4] if f.dim() > 3 else 1
        if kernel.shape[0] not in (1, channels):
            raise ValueError(f"kernel has {kernel.shape[0]} channels, but f has {channels}")
    dtype = torch.promote_types(f.dtype, kernel.dtype)
    orientations, height, width = f.shape[-3:]
    rows, columns = kernel.shape[-2] // 2, kernel.shape[-1] // 2
    if orientations > 2:  # room for the corners, and for the cell over which they fade
        rows = columns = math.ceil(math.sqrt((rows + 1) ** 2 + (columns + 1) ** 2)) - 1
    kernels = kernel.to(dtype).reshape(-1, *kernel.shape[-3:])
    bank = rotated_bank(kernels, orientations, min(rows, height - 1), min(columns, width - 1))
    return (ops.group_conv_adjoint if adjoint else ops.group_conv)(f.to(dtype), bank, backend)
