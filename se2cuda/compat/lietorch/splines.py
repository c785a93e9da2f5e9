"""Lifts and convolutions that mix channels, with kernels that are sums of B-splines.

They are dense over the channels, which is the work of torch's own convolution. They do not pad.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import as_tensor, check_devices, count
from se2cuda.compat.lietorch._common import (
    EPSILON,
    FIELD,
    IMAGE,
    centred,
    operands,
    returned,
    turned_window,
    without_autocast,
)
from se2cuda.lifting.scores import b_spline

GridSize = int | Sequence[int] | None


def _lattice(sizes: Sequence[int], like: Tensor) -> Tensor:
    """Return a node for each cell of a window, [cells, axes]."""
    return torch.cartesian_prod(*(centred(size, like) for size in sizes))


def _turned_grid(orientations: int, sizes: Sequence[int], like: Tensor) -> Tensor:
    """Return the window turned to each orientation, [Or, *sizes, axes].

    Its coordinates are (y, x) or (turn, y, x).
    """
    axes = [centred(size, like) for size in sizes]
    x, y = turned_window(orientations, axes[-2], axes[-1])
    if len(sizes) == 2:
        return torch.stack([y, x], -1)
    return torch.stack(torch.broadcast_tensors(axes[0][:, None, None], y[:, None], x[:, None]), -1)


def _convolve(
    x: Tensor, nodes: Tensor, scales: Tensor, weights: Tensor, grid: Tensor, degree: int
) -> Tensor:
    """Correlate x with kernels that are sums of splines.

    Nodes and scales may have one channel for all.
    """
    sizes = grid.shape[1:-1]
    if x.shape[-2] < sizes[-2] or x.shape[-1] < sizes[-1]:
        raise ValueError(f"input {list(x.shape)} is smaller than the kernel {list(sizes)}")
    offsets = grid.flatten(0, -2)[:, None] - nodes[:, :, None]
    widths = (scales.square() + EPSILON).sqrt()[:, :, None, :, None]
    factors = b_spline(offsets / widths, count(degree, "spline_order", 0)).unbind(-1)
    basis = factors[0] * factors[1] if len(factors) == 2 else factors[0] * factors[1] * factors[2]
    with without_autocast(x):
        kernels = torch.einsum("oigs,ois->oig", basis, weights).unflatten(2, grid.shape[:-1])
        if len(sizes) == 2:
            lifted = torch.conv2d(x, kernels.transpose(1, 2).flatten(0, 1))
            return lifted.unflatten(1, (len(weights), len(grid)))
        # Each orientation is a group, whose channels are those of all the slices that it reads.
        slices = x.transpose(1, 2)
        read = torch.stack([slices.roll(int(sizes[0]) // 2 - t, 1) for t in range(sizes[0])], 3)
        filters = kernels.movedim(2, 0).flatten(2, 3).flatten(0, 1)
        mixed = torch.conv2d(read.flatten(1, 3), filters, groups=len(grid))
        return mixed.unflatten(1, (len(grid), len(weights))).transpose(1, 2).contiguous()


def _cartesian(x: Tensor, weights: Tensor, orientations: int | None, degree: int) -> Tensor:
    window, axes = (("kH", "kW"), IMAGE) if orientations else (("kOr", "kH", "kW"), FIELD)
    field, weights = operands(x, weights, "weights", ("Cout", "C", *window), axes)
    sizes = weights.shape[2:]
    nodes = _lattice(sizes, field)[None, None]
    grid = _turned_grid(orientations or field.shape[2], sizes, field)
    scales = torch.ones_like(nodes[..., 0])
    return returned(_convolve(field, nodes, scales, weights.flatten(2), grid, degree), x)


def _scattered(
    x: Tensor,
    splines: tuple[Tensor, Tensor, Tensor],
    orientations: int | None,
    grid_size: GridSize,
    degree: int,
) -> Tensor:
    rank, axes = (2, IMAGE) if orientations else (3, FIELD)
    field, weights = operands(x, splines[2], "weights", ("Cout", "C", "splines"), axes)
    nodes, scales = as_tensor(splines[0], "nodes"), as_tensor(splines[1], "scales")
    check_devices(nodes=nodes, scales=scales, weights=weights)
    if nodes.shape != (*weights.shape, rank) or scales.shape != weights.shape:
        raise ValueError(
            f"for weights {list(weights.shape)}, scales must have that shape and nodes a further "
            f"axis of {rank}, not {list(scales.shape)} and {list(nodes.shape)}"
        )
    if grid_size is None:  # as in LieTorch, the first coordinate gives the size of the last axis
        reach = nodes.detach().abs().amax((0, 1, 2)).flip(0).unbind()
        grid_size = [2 * math.ceil(radius.item()) + 1 for radius in reach]
    sizes = grid_size if isinstance(grid_size, Sequence) else [grid_size] * rank
    if len(sizes) != rank:
        raise ValueError(f"grid_size must be one size or {rank}, not {grid_size}")
    sizes = [count(size, "grid_size") for size in sizes]
    grid = _turned_grid(orientations or field.shape[2], sizes, field)
    return returned(_convolve(field, nodes.to(field), scales.to(field), weights, grid, degree), x)


def lift_m2_cartesian(
    x: Tensor, weights: Tensor, orientations: int = 8, spline_order: int = 2
) -> Tensor:
    """Correlate images [B, C, H, W] with turned kernels, a spline for each of weights.

    weights is [Cout, C, kH, kW], and the result [B, Cout, Or, H - kH + 1, W - kW + 1].
    """
    return _cartesian(x, weights, count(orientations, "orientations"), spline_order)


def conv_m2_cartesian(x: Tensor, weights: Tensor, spline_order: int = 2) -> Tensor:
    """Correlate fields [B, C, Or, H, W] as `lift_m2_cartesian` does images.

    The weights are [Cout, C, kOr, kH, kW].
    """
    return _cartesian(x, weights, None, spline_order)


def lift_m2_bspline(
    x: Tensor,
    nodes: Tensor,
    scales: Tensor,
    weights: Tensor,
    orientations: int = 8,
    grid_size: GridSize = None,
    spline_order: int = 2,
) -> Tensor:
    """Lift as `lift_m2_cartesian` does, with splines at any nodes [Cout, C, splines, 2] of (y, x).

    scales and weights are [Cout, C, splines]. The window is grid_size, or else reaches the nodes.
    """
    orientations = count(orientations, "orientations")
    return _scattered(x, (nodes, scales, weights), orientations, grid_size, spline_order)


def conv_m2_bspline(
    x: Tensor,
    nodes: Tensor,
    scales: Tensor,
    weights: Tensor,
    grid_size: GridSize = None,
    spline_order: int = 2,
) -> Tensor:
    """Correlate fields as `lift_m2_bspline` does images.

    The nodes are [Cout, C, splines, 3], of (turn, y, x).
    """
    return _scattered(x, (nodes, scales, weights), None, grid_size, spline_order)


class _Cartesian(torch.nn.Module):
    _rank: int

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        orientations: int,
        kernel_size: int,
        spline_order: int = 2,
    ) -> None:
        super().__init__()
        self.in_channels = count(in_channels, "in_channels")
        self.out_channels = count(out_channels, "out_channels")
        self.orientations = count(orientations, "orientations")
        self.kernel_size = count(kernel_size, "kernel_size")
        self._spline_order = count(spline_order, "spline_order", 0)
        if kernel_size % 2 == 0 or kernel_size > orientations:
            raise ValueError(
                f"kernel_size must be odd and at most the {orientations} orientations, "
                f"not {kernel_size}"
            )
        cells = kernel_size**self._rank
        self._weights = torch.nn.Parameter(torch.empty(out_channels, in_channels, cells))
        for name, buffer in self._constants(self._weights.device).items():
            self.register_buffer(name, buffer.to(self._weights.dtype))
        self.reset_parameters()

    def _constants(self, device: torch.device) -> dict[str, Tensor]:
        """Return the constants that LieTorch's state dicts hold.

        They are made anew, so half types lose nothing.
        """
        sizes = [self.kernel_size] * self._rank
        like = torch.empty(0, dtype=torch.float32, device=device)
        nodes = _lattice(sizes, like).repeat(self.out_channels, self.in_channels, 1, 1)
        return {
            "_nodes": nodes,
            "_scales": torch.ones_like(nodes[..., 0]),
            "_grid_stack": _turned_grid(self.orientations, sizes, like),
        }

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *others: Any) -> None:
        for name, own in self._constants(torch.device("cpu")).items():
            given = state_dict.get(prefix + name, own)
            if given.shape == own.shape and not given.is_meta:
                rounding = torch.finfo(torch.bfloat16).eps
                if not torch.allclose(given.to(own), own, rtol=rounding, atol=1e-5):
                    raise ValueError(
                        f"{prefix}{name} is not that of a Cartesian layer; lift_m2_bspline and "
                        "conv_m2_bspline take other nodes and scales"
                    )
        super()._load_from_state_dict(state_dict, prefix, *others)

    def reset_parameters(self) -> None:
        torch.nn.init.xavier_normal_(self._weights, gain=math.sqrt(2))

    @property
    def weights(self) -> Tensor:
        """The learned weights, with an axis for each of the window's."""
        return self._weights.unflatten(2, [self.kernel_size] * self._rank)

    def __setattr__(self, name: str, value: Any) -> None:
        # A module would register a Parameter before it looked for the setter of a property.
        if name == "weights":
            name, value = "_weights", torch.nn.Parameter(value.flatten(2))
        super().__setattr__(name, value)

    def extra_repr(self) -> str:
        return f"{self.in_channels}, {self.out_channels}, {self.orientations}, {self.kernel_size}"


class LiftM2Cartesian(_Cartesian):
    """`lift_m2_cartesian` with learned `weights`."""

    _rank = 2

    def forward(self, x: Tensor) -> Tensor:
        return lift_m2_cartesian(x, self.weights, self.orientations, self._spline_order)


class ConvM2Cartesian(_Cartesian):
    """`conv_m2_cartesian` with learned `weights`."""

    _rank = 3

    def forward(self, x: Tensor) -> Tensor:
        if len(x.shape) == len(FIELD) and x.shape[2] != self.orientations:
            raise ValueError(f"input must have {self.orientations} orientations, not {x.shape[2]}")
        return conv_m2_cartesian(x, self.weights, self._spline_order)
