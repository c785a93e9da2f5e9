"""The linear layers: a kernel for each channel, diffusion, and the mixing of channels."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from se2cuda import ops
from se2cuda._inputs import count, widest
from se2cuda.compat.lietorch._common import (
    LearnedKernel,
    LearnedMetric,
    angle_step,
    centred,
    odd_sizes,
    operands,
    returned,
    turned_window,
    window_of,
    without_autocast,
)
from se2cuda.geometry.group import log
from se2cuda.kernels import banks


def linear_convolution_m2(input: Tensor, kernel: Tensor) -> Tensor:
    """Correlate each channel with its kernel [C, kOr, kH, kW], turned by bilinear resampling."""
    field, kernel = operands(input, kernel, "kernel", ("C", "kOr", "kH", "kW"))
    _, height, width = window_of(kernel)
    # Each axis of the window counts as [-1, 1], so an oblong kernel is stretched as it turns.
    like = kernel.new_empty(0, dtype=widest(kernel))
    axes = (centred(size, like) / max(size // 2, 1) for size in (height, width))
    x, y = turned_window(field.shape[2], *axes)
    bank = banks.bank_between(kernel, x * (width // 2), y * (height // 2))
    return returned(ops.group_conv_adjoint(field, bank, "auto"), input)


def diffusion_m2(input: Tensor, metric_params: Tensor, kernel_size: Sequence[int]) -> Tensor:
    """Correlate each channel with exp(-(m1 c1^2 + m2 c2^2 + m3 c3^2)), scaled to sum to 1.

    c are logarithmic coordinates, and m is a row of metric_params [C, 3], with negatives as zero.
    """
    field, metric = operands(input, metric_params, "metric_params", ("C", "3"))
    orientations = field.shape[2]
    steps, rows, columns = (centred(size, metric) for size in odd_sizes(kernel_size, "kernel_size"))
    x, y = turned_window(orientations, rows, columns)
    theta = steps[:, None, None] * angle_step(orientations)
    squares = log(torch.stack(torch.broadcast_tensors(x[:, None], y[:, None], theta), -1)).square()
    costs = (squares * metric.relu()[:, None, None, None, None]).sum(-1)
    weights = costs.neg().flatten(2).softmax(2)
    # A weight that is far under the rounding of the sum would only make slow, subnormal products.
    weights = torch.threshold(weights, torch.finfo(weights.dtype).eps ** 2, 0)
    return returned(ops.group_conv_adjoint(field, weights.view_as(costs), "auto"), input)


def linear_m2(input: Tensor, weight: Tensor) -> Tensor:
    """Mix the channels of each cell by weight [C, Cout]."""
    field, weight = operands(input, weight, "weight", ("C", "Cout"))
    with without_autocast(field):
        mixed = weight.mT.expand(len(field), -1, -1).bmm(field.flatten(2))
    return returned(mixed.unflatten(2, field.shape[2:]), input)


class LinearConvolutionM2(LearnedKernel):
    """`linear_convolution_m2` with a learned `kernel`."""

    _initial_range = (-1.0, 1.0)

    def forward(self, input: Tensor) -> Tensor:
        return linear_convolution_m2(input, self.kernel)


class DiffusionM2(LearnedMetric):
    """`diffusion_m2` with learned `metric_params`."""

    def __init__(self, channels: int, kernel_size: Sequence[int]) -> None:
        super().__init__(channels, kernel_size)
        self.metric_params = torch.nn.Parameter(torch.empty(channels, 3))
        self.reset_parameters()

    def forward(self, input: Tensor) -> Tensor:
        return diffusion_m2(input, self.metric_params, self.kernel_size)


class LinearM2(torch.nn.Module):
    """`linear_m2` with a learned `weight`."""

    def __init__(self, in_channels: int, out_channels: int) -> None:
        super().__init__()
        self.in_channels = count(in_channels, "in_channels")
        self.out_channels = count(out_channels, "out_channels")
        self.weight = torch.nn.Parameter(torch.empty(in_channels, out_channels))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        bound = 1 / math.sqrt(self.out_channels)
        torch.nn.init.uniform_(self.weight, -bound, bound)

    def forward(self, input: Tensor) -> Tensor:
        return linear_m2(input, self.weight)

    def extra_repr(self) -> str:
        return f"{self.in_channels}, {self.out_channels}"
