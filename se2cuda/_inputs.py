"""Turns what a caller passes into tensors and numbers, or says what is wrong with it."""

import math
import numbers
import sys
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from se2cuda._torch_private import assert_in_graph
from se2cuda._transforms import constant, inspect

GRID = (-3, -2, -1)
FIELD_AXES = ("N", "H", "W")


def as_tensor(value: Any, name: str, *, exactly: bool = False) -> Tensor:
    """Return the value as a tensor.

    float32 and float64 keep their type, and other real types become float32. With exactly,
    integers become float64 where the device has it.
    """
    if not isinstance(value, Tensor):
        value = _converted(value, name, exactly)
    if value.is_complex():
        raise TypeError(f"{name} must be real, not {value.dtype}")
    if value.layout != torch.strided:
        raise TypeError(f"{name} must be a dense tensor, not {value.layout}")
    if exactly and not value.is_floating_point():
        return value.to(widest(value))
    return value if value.dtype in (torch.float32, torch.float64) else value.float()


def _converted(value: Any, name: str, exactly: bool) -> Tensor:
    if isinstance(value, (list, tuple)) and any(isinstance(item, Tensor) for item in value):
        items = [as_tensor(item, name, exactly=exactly) for item in value]
        if len({(item.shape, item.device) for item in items}) > 1:
            found = ", ".join(f"{tuple(item.shape)} on {item.device}" for item in items)
            raise ValueError(f"the items of {name} must share a shape and a device, not {found}")
        return torch.stack(items)
    if any(base.__name__ == "Tracer" for base in type(value).__mro__):
        raise TypeError(
            f"{name} is being traced by JAX: jax.grad, jit and vmap are supported only through "
            "se2cuda.compat.ott. Pass torch tensors for a gradient"
        )
    if _hides_values(value):
        raise ValueError(f"{name} is a masked array; say what it hides, as with {name}.filled(0)")
    if hasattr(value, "__dlpack__") and not isinstance(value, np.ndarray):
        return torch.from_dlpack(value)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array: {error}") from None
    if array.dtype.kind not in "biuf":
        found = str(array.dtype) if isinstance(value, np.ndarray) else type(value).__name__
        raise TypeError(f"{name} must be a tensor or an array of real numbers, not {found}")
    is_wide = array.dtype.itemsize >= 8 if array.dtype.kind == "f" else exactly
    dtype = np.float64 if is_wide else np.float32
    # torch takes no array that is read-only, reversed, unaligned or of the other byte order.
    array = np.require(array, dtype, ["W", "A"])
    usable = all(stride >= 0 and stride % array.itemsize == 0 for stride in array.strides)
    return torch.from_numpy(array if usable else array.copy())


def _hides_values(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return (
            bool(value)
            and not isinstance(value[0], (int, float))
            and any(map(_hides_values, value))
        )
    return isinstance(value, np.ma.MaskedArray) and bool(np.ma.is_masked(value))


def as_grid(value: Any, name: str, axes: tuple[str, ...] = FIELD_AXES) -> Tensor:
    """Return the value as a tensor that ends in these axes, none of which may be empty."""
    tensor = as_tensor(value, name)
    if tensor.dim() < len(axes) or 0 in tensor.shape[-len(axes) :]:
        raise ValueError(
            f"{name} must have the shape [..., {', '.join(axes)}] with none of those axes empty, "
            f"not {list(tensor.shape)}"
        )
    return tensor


def as_grid_shape(grid: Any) -> tuple[int, int, int]:
    if not isinstance(grid, (tuple, list)) or len(grid) != 3:
        raise ValueError(f"grid must be three sizes (N, H, W), not {grid!r}")
    return count(grid[0], "N"), count(grid[1], "H"), count(grid[2], "W")


def as_walls(walls: Any, plane: tuple[int, ...] | None = None) -> Tensor:
    """Return them as bool [H, W], which is this plane if one is given."""
    is_bool = isinstance(walls, Tensor) and walls.dtype == torch.bool
    cells: Tensor = walls if is_bool else as_tensor(walls, "walls")
    if cells.dim() != 2 or not cells.numel():
        raise ValueError(f"walls must have the shape [H, W], not {list(cells.shape)}")
    if plane is not None and cells.shape != plane:
        raise ValueError(f"walls {list(cells.shape)} do not fit a grid of {list(plane)} cells")
    if not is_bool and not ((cells == 0) | (cells == 1)).all():
        raise ValueError("walls must be true or false; threshold a map, or use io.read_map")
    return cells != 0


def field_sums(fields: Tensor) -> Tensor:
    """Return each field's sum, as [..., 1, 1, 1], with the same bits for any number of threads."""
    return fields.sum(-1, keepdim=True).sum(GRID, keepdim=True)


def widest(like: Tensor) -> torch.dtype:
    """Return float64 if this tensor's device has it, and otherwise the tensor's own type."""
    return like.dtype if like.device.type == "mps" else torch.float64


def float64_device(device: torch.device) -> torch.device:
    """Return the device itself, or the CPU for Apple's GPUs, which lack that type."""
    return torch.device("cpu") if device.type == "mps" else device


def capturing_on(device: torch.device) -> bool:
    """Return whether a CUDA graph is being captured; values cannot be read then."""
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def capturing(tensor: Tensor) -> bool:
    return capturing_on(tensor.device)


def check_values(tensor: Tensor, name: str, *, signed: bool = False) -> None:
    if not torch.compiler.is_compiling():
        inspect(lambda values: _check_values(values, name, signed), tensor)
    elif not signed:  # NaN shows in the result by itself
        assert_in_graph(~(tensor < 0).any(), f"{name} holds a negative value")


def _check_values(tensor: Tensor, name: str, signed: bool) -> None:
    if not tensor.numel() or capturing(tensor):
        return
    # amin and amax take any strides without a copy, and pass a NaN on.
    low, high = tensor.amin().item(), tensor.amax().item()
    if math.isnan(low):
        raise ValueError(f"{name} holds NaN")
    if math.isinf(low) or math.isinf(high):
        raise ValueError(f"{name} holds an infinite value")
    if low < 0 and not signed:
        raise ValueError(f"{name} holds a negative value, {low:.3g}")


def real(value: Any, name: str) -> float:
    if isinstance(value, Tensor) and value.requires_grad:
        raise TypeError(f"{name} is not differentiable; pass a number")
    if isinstance(value, Tensor):
        value = constant(value, name)
    if isinstance(value, (Tensor, np.ndarray)) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}")
    return float(value)


def positive(value: Any, name: str) -> float:
    number = real(value, name)
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {number}")
    return number


def count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {type(value).__name__}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def check_devices(**tensors: Tensor) -> None:
    if len({tensor.device for tensor in tensors.values()}) > 1:
        found = " and ".join(f"{name} on {tensor.device}" for name, tensor in tensors.items())
        raise ValueError(f"tensors must be on one device, not {found}")


def broadcast(**shapes: torch.Size) -> torch.Size:
    first, second = shapes.values()
    if not first or not second or first == second:  # torch's rule takes as long as a small step
        return first or second
    try:
        return torch.broadcast_shapes(*shapes.values())
    except RuntimeError:
        found = " and ".join(f"{name} {list(shape)}" for name, shape in shapes.items())
        raise ValueError(f"the batch shapes of {found} do not broadcast") from None


def warn_the_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning at the first line outside this package and torch."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in (
        "se2cuda",
        "torch",
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, level)
