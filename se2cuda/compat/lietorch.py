"""LieTorch's linear layers on M2, on the native group convolution. LieTorch is not needed.

Fields are [B, C, Or, H, W]. Values and gradients are those of LieTorch 0.8.2, whose conventions
differ from ours: it correlates, and turns a kernel the other way, within its own window.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from se2cuda import ops
from se2cuda._inputs import as_tensor, check_devices, count
from se2cuda.geometry.group import log, rotated

__all__ = ["LinearConvolutionM2", "diffusion_m2", "linear_convolution_m2"]


def _odd_sizes(sizes: Sequence[int], name: str) -> list[int]:
    if len(sizes) != 3 or any(count(size, name) % 2 == 0 for size in sizes):
        raise ValueError(f"{name} must be three odd sizes (kOr, kH, kW), not {tuple(sizes)}")
    return [int(size) for size in sizes]


def _operands(input: Tensor, parameters: Tensor, name: str, axes: int) -> tuple[Tensor, Tensor]:
    field, parameters = as_tensor(input, "input"), as_tensor(parameters, name)
    if field.dim() != 5 or 0 in field.shape[1:]:
        raise ValueError(f"input must be [B, C, Or, H, W], not {list(field.shape)}")
    if parameters.dim() != axes or len(parameters) != field.shape[1]:
        raise ValueError(
            f"{name} must have {axes} axes, the first for the {field.shape[1]} channels of input, "
            f"not the shape {list(parameters.shape)}"
        )
    check_devices(**{"input": field, name: parameters})
    dtype = torch.promote_types(field.dtype, parameters.dtype)
    return field.to(dtype), parameters.to(dtype)


def _turned_window(orientations: int, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """(x, y), each [Or, rows, columns]."""
    angles = torch.arange(orientations, device=rows.device).to(rows) * (2 * math.pi / orientations)
    return rotated(columns, rows[:, None], angles[:, None, None])


def _centred(size: int, like: Tensor) -> Tensor:
    return torch.arange(size, device=like.device).to(like) - size // 2


def linear_convolution_m2(input: Tensor, kernel: Tensor) -> Tensor:
    """Correlates each channel with its kernel [C, kOr, kH, kW], turned by bilinear resampling."""
    field, kernel = _operands(input, kernel, "kernel", 4)
    turns, height, width = _odd_sizes(kernel.shape[1:], "the shape of a kernel")
    # Each axis of the window counts as [-1, 1], so an oblong kernel is stretched as it turns.
    axes = (_centred(size, kernel) / max(size // 2, 1) for size in (height, width))
    places = torch.stack(_turned_window(field.shape[2], *axes), -1).view(1, -1, width, 2)
    bank = torch.nn.functional.grid_sample(kernel.flatten(0, 1)[None], places, align_corners=True)
    bank = bank.view(len(kernel), turns, -1, height, width).transpose(1, 2)
    return ops.group_conv_adjoint(field, bank, "auto")


def diffusion_m2(input: Tensor, metric_params: Tensor, kernel_size: Sequence[int]) -> Tensor:
    """Correlates each channel with exp(-(m1 c1^2 + m2 c2^2 + m3 c3^2)), scaled to sum to 1.

    c are logarithmic coordinates, and m is a row of metric_params [C, 3], with negatives as zero.
    """
    field, metric = _operands(input, metric_params, "metric_params", 2)
    if metric.shape[1] != 3:
        raise ValueError(f"metric_params must be [C, 3], not {list(metric.shape)}")
    orientations = field.shape[2]
    steps, rows, columns = (
        _centred(size, metric) for size in _odd_sizes(kernel_size, "kernel_size")
    )
    x, y = _turned_window(orientations, rows, columns)
    theta = steps[:, None, None] * (2 * math.pi / orientations)
    squares = log(torch.stack(torch.broadcast_tensors(x[:, None], y[:, None], theta), -1)).square()
    costs = (squares * metric.relu()[:, None, None, None, None]).sum(-1)
    weights = costs.neg().flatten(2).softmax(2)
    # A weight that is far under the rounding of the sum would only make slow, subnormal products.
    weights = torch.threshold(weights, torch.finfo(weights.dtype).eps ** 2, 0)
    return ops.group_conv_adjoint(field, weights.view_as(costs), "auto")


class LinearConvolutionM2(torch.nn.Module):
    """`linear_convolution_m2` with a learned `kernel`. It loads LieTorch's state dicts."""

    def __init__(self, channels: int, kernel_size: Sequence[int]) -> None:
        super().__init__()
        self.channels, self.kernel_size = count(channels, "channels"), kernel_size
        self.kernel = torch.nn.Parameter(
            torch.empty(channels, *_odd_sizes(kernel_size, "kernel_size"))
        )
        self.reset_parameters()

    def reset_parameters(self) -> None:
        with torch.no_grad():
            self.kernel.uniform_(-1, 1)

    def forward(self, input: Tensor) -> Tensor:
        return linear_convolution_m2(input, self.kernel)

    def extra_repr(self) -> str:
        return f"{self.channels}, {tuple(self.kernel_size)}"
