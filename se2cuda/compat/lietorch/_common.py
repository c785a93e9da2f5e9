"""What the families share: their operands, their windows and their learned metrics."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import as_tensor, check_devices, count
from se2cuda.geometry.group import rotated

EPSILON = 2.0**-23  # LieTorch adds this to its denominators, in any type
FIELD, IMAGE = ("B", "C", "Or", "H", "W"), ("B", "C", "H", "W")


def odd_sizes(sizes: Sequence[int], name: str) -> list[int]:
    if (
        not hasattr(sizes, "__len__")
        or len(sizes) != 3
        or any(count(size, name) % 2 == 0 for size in sizes)
    ):
        raise ValueError(f"{name} must be three odd sizes (kOr, kH, kW), not {sizes}")
    return [int(size) for size in sizes]


def window_of(kernel: Tensor) -> list[int]:
    """Return the odd sizes of a kernel [C, kOr, kH, kW]. `torch.jit.trace` has them as tensors."""
    return odd_sizes([int(size) for size in kernel.shape[1:]], "the shape of a kernel")


def check_axes(input: Tensor, axes: Sequence[str] = FIELD) -> None:
    if input.dim() != len(axes) or 0 in input.shape[1:]:
        raise ValueError(f"input must be [{', '.join(axes)}], not {list(input.shape)}")


def as_input(input: Any, axes: Sequence[str] = FIELD) -> Tensor:
    tensor = as_tensor(input, "input")
    check_axes(tensor, axes)
    return tensor


def operands(
    input: Any, parameters: Any, name: str, shape: Sequence[str], axes: Sequence[str] = FIELD
) -> tuple[Tensor, Tensor]:
    """Return the input and the parameters, checked and in one type.

    In shape, "C" stands for the input's channels, and digits are sizes.
    """
    field, parameters = as_input(input, axes), as_tensor(parameters, name)
    if parameters.dim() != len(shape) or any(
        size != field.shape[1] if axis == "C" else size != int(axis) if axis.isdigit() else not size
        for size, axis in zip(parameters.shape, shape, strict=False)
    ):
        raise ValueError(
            f"{name} must be [{', '.join(shape)}], with C for the {field.shape[1]} channels of "
            f"input, not {list(parameters.shape)}"
        )
    check_devices(**{"input": field, name: parameters})
    dtype = torch.promote_types(field.dtype, parameters.dtype)
    return field.to(dtype), parameters.to(dtype)


def returned(output: Tensor, input: Any) -> Tensor:
    """Return the output in the input's type, if that is a half type and was widened."""
    is_half = isinstance(input, Tensor) and input.dtype in (torch.float16, torch.bfloat16)
    return output.to(input.dtype) if is_half else output


def without_autocast(like: Tensor) -> torch.autocast:
    return torch.autocast("cpu" if like.is_meta else like.device.type, enabled=False)


def centred(size: int, like: Tensor) -> Tensor:
    return torch.arange(size, dtype=like.dtype, device=like.device) - (size - 1) / 2


def angle_step(orientations: int) -> float:
    """Return the angle between slices. `torch.jit.trace` would make a float32 tensor of it."""
    return 2 * math.pi / int(orientations)


def angles(orientations: int, like: Tensor) -> Tensor:
    """Return the angle of each orientation, [Or, 1, 1]."""
    steps = torch.arange(orientations, dtype=like.dtype, device=like.device)
    return steps[:, None, None] * angle_step(orientations)


def turned_window(orientations: int, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """Return a window's x and y in the frame of each orientation, each [Or, rows, columns]."""
    return rotated(columns, rows[:, None], angles(orientations, rows))


class Windowed(torch.nn.Module):
    """A layer that treats each channel by itself, within a window."""

    def __init__(self, channels: int, kernel_size: Sequence[int]) -> None:
        super().__init__()
        odd_sizes(kernel_size, "kernel_size")
        self.channels, self.kernel_size = count(channels, "channels"), kernel_size

    def extra_repr(self) -> str:
        return f"{self.channels}, {tuple(self.kernel_size)}"


class LearnedKernel(Windowed):
    _initial_range: tuple[float, float]

    def __init__(self, channels: int, kernel_size: Sequence[int]) -> None:
        super().__init__(channels, kernel_size)
        self.kernel = torch.nn.Parameter(torch.empty(channels, *kernel_size))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        torch.nn.init.uniform_(self.kernel, *self._initial_range)


class LearnedMetric(Windowed):
    metric_params: Tensor

    def reset_parameters(self) -> None:
        # For a window of one cell the ends are the wrong way round.
        ends = 1.4 / max(self.kernel_size), 0.7 * min(self.kernel_size)
        torch.nn.init.uniform_(self.metric_params, min(ends), max(ends))
