"""Morphological convolution, and the dilations and erosions that solve a fractional PDE."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from se2cuda import ops
from se2cuda._inputs import real, widest
from se2cuda.compat.lietorch._common import (
    LearnedKernel,
    LearnedMetric,
    angle_step,
    centred,
    odd_sizes,
    operands,
    returned,
    window_of,
)
from se2cuda.kernels import banks

LEAST_ALPHA, MOST_ALPHA = 0.55, 1.0  # of LieTorch's modules; the formulas need only alpha > 1 / 2


def _min_plus(field: Tensor, kernel: Tensor, *, dilate: bool) -> Tensor:
    """Return the min-plus convolution with a kernel that turns within its own window.

    Its places are rounded from the window's corner.
    """
    rows, columns = kernel.shape[-2] // 2, kernel.shape[-1] // 2
    x, y = banks.turned_offsets(field, rows, columns)
    bank = banks.bank_at(kernel, banks.nearest(x + columns), banks.nearest(y + rows), math.inf)
    return ops.min_plus(field, bank, "auto", dilate=dilate)


def morphological_convolution_m2(input: Tensor, kernel: Tensor) -> Tensor:
    """Return the minimum of each channel plus its kernel [C, kOr, kH, kW].

    The kernel is turned to the nearest cells.
    """
    field, kernel = operands(input, kernel, "kernel", ("C", "kOr", "kH", "kW"))
    window_of(kernel)
    return returned(_min_plus(field, kernel, dilate=False), input)


def fractional_power(squares: Tensor, alpha: float) -> Tensor:
    """Return squares^(alpha / (2 alpha - 1)), with finite derivatives at 0 and where it is huge."""
    if not 0.5 < alpha < math.inf:
        raise ValueError(f"alpha must be finite and above 0.5, not {alpha}")
    power = alpha / (2 * alpha - 1)
    most = torch.finfo(squares.dtype).max ** (1 / (power + 1))
    return (squares.masked_fill(squares == 0, 1).clamp_max(most) ** power) * (squares != 0)


def _log_coordinates(orientations: int, sizes: Sequence[int], like: Tensor) -> Tensor:
    """Return a window's logarithmic coordinates [kOr, kH, kW, 3].

    Unlike in `geometry.log`, a turn of more than pi is not wrapped.
    """
    steps, y, x = (centred(size, like) for size in sizes)
    half = steps[:, None, None] * (angle_step(orientations) / 2)
    q, y = torch.where(half == 0, 1, half / half.tan()), y[:, None]
    return torch.stack(torch.broadcast_tensors(q * x + half * y, q * y - half * x, 2 * half), -1)


def _fractional(
    input: Tensor,
    metric_params: Tensor,
    kernel_size: Sequence[int],
    alpha: float,
    *,
    diagonal: bool,
    dilate: bool,
) -> Tensor:
    shape = ("C", "3") if diagonal else ("C", "3", "3")
    field, metric = operands(input, metric_params, "metric_params", shape)
    metric, alpha = metric.to(widest(metric))[:, None, None, None], real(alpha, "alpha")
    c = _log_coordinates(field.shape[2], odd_sizes(kernel_size, "kernel_size"), metric)
    squares = metric.relu() * c.square() if diagonal else (metric * c[..., None, :]).sum(-1) ** 2
    kernel = fractional_power(squares.sum(-1), alpha)
    kernel = kernel * ((2 * alpha - 1) * (2 * alpha) ** (-2 * alpha / (2 * alpha - 1)))
    return returned(_min_plus(field, kernel.to(field.dtype), dilate=dilate), input)


def fractional_erosion_m2(
    input: Tensor, metric_params: Tensor, kernel_size: Sequence[int], alpha: float = 0.65
) -> Tensor:
    """Erode each channel, as `morphological_convolution_m2` does.

    The kernel is (2a - 1) (rho / 2a)^(2a / (2a - 1)).

    a is alpha. rho^2 is m1 c1^2 + m2 c2^2 + m3 c3^2, as in `diffusion_m2`.
    """
    return _fractional(input, metric_params, kernel_size, alpha, diagonal=True, dilate=False)


def fractional_dilation_m2(
    input: Tensor, metric_params: Tensor, kernel_size: Sequence[int], alpha: float = 0.65
) -> Tensor:
    """Dilate each channel, which gives `-fractional_erosion_m2(-input, ...)`."""
    return _fractional(input, metric_params, kernel_size, alpha, diagonal=True, dilate=True)


def fractional_erosion_m2_nondiag(
    input: Tensor, metric_params: Tensor, kernel_size: Sequence[int], alpha: float = 0.65
) -> Tensor:
    """Erode as `fractional_erosion_m2` does.

    Here rho = |M c|, for each matrix M of metric_params [C, 3, 3].
    """
    return _fractional(input, metric_params, kernel_size, alpha, diagonal=False, dilate=False)


def fractional_dilation_m2_nondiag(
    input: Tensor, metric_params: Tensor, kernel_size: Sequence[int], alpha: float = 0.65
) -> Tensor:
    """Dilate each channel, which gives `-fractional_erosion_m2_nondiag(-input, ...)`."""
    return _fractional(input, metric_params, kernel_size, alpha, diagonal=False, dilate=True)


class MorphologicalConvolutionM2(LearnedKernel):
    """`morphological_convolution_m2` with a learned `kernel`."""

    _initial_range = (0.0, 1.0)

    def forward(self, input: Tensor) -> Tensor:
        return morphological_convolution_m2(input, self.kernel)


class _Fractional(LearnedMetric):
    _diagonal: bool
    _dilate: bool

    def __init__(self, channels: int, kernel_size: Sequence[int], alpha: float = 0.65) -> None:
        super().__init__(channels, kernel_size)
        if not LEAST_ALPHA <= real(alpha, "alpha") <= MOST_ALPHA:
            raise ValueError(f"alpha must be from {LEAST_ALPHA} to {MOST_ALPHA}, not {alpha}")
        self.alpha = alpha
        shape = (3,) if self._diagonal else (3, 3)
        self.metric_params = torch.nn.Parameter(torch.empty(channels, *shape))
        self.reset_parameters()

    def forward(self, input: Tensor) -> Tensor:
        arguments = self.metric_params, self.kernel_size, self.alpha
        return _fractional(input, *arguments, diagonal=self._diagonal, dilate=self._dilate)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, alpha={self.alpha}"


class FractionalErosionM2(_Fractional):
    """`fractional_erosion_m2` with learned `metric_params`."""

    _diagonal, _dilate = True, False


class FractionalDilationM2(_Fractional):
    """`fractional_dilation_m2` with learned `metric_params`."""

    _diagonal, _dilate = True, True


class FractionalErosionM2NonDiag(_Fractional):
    """`fractional_erosion_m2_nondiag` with learned `metric_params`."""

    _diagonal, _dilate = False, False


class FractionalDilationM2NonDiag(_Fractional):
    """`fractional_dilation_m2_nondiag` with learned `metric_params`."""

    _diagonal, _dilate = False, True
