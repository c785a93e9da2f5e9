"""What all operators ask of their operands."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import check_devices
from se2cuda._torch_private import count_dispatch_modes
from se2cuda._transforms import in_function_mode, is_transformed


def check(**tensors: Tensor) -> None:
    first = next(iter(tensors.values()))
    check_devices(**tensors)
    for name, tensor in tensors.items():
        if tensor.dtype not in (torch.float32, torch.float64) or tensor.dtype != first.dtype:
            raise TypeError(f"tensors must be all float32 or all float64; {name} is {tensor.dtype}")
        if tensor.dim() < 3 or 0 in tensor.shape[-3:]:
            raise ValueError(f"{name} must be [..., N, H, W], not {list(tensor.shape)}")


def check_bank(field: Tensor, shape: Sequence[int]) -> None:
    if len(shape) != 5 or any(size % 2 == 0 or size < 0 for size in shape[2:]):
        raise ValueError(f"bank must be [C, N, T, kH, kW] with odd T, kH, kW, not {list(shape)}")
    channels = field.shape[-4] if field.dim() > 3 else 1
    if shape[1] != field.shape[-3] or shape[0] not in (1, channels) or shape[0] == 0:
        raise ValueError(
            f"a bank {list(shape)} does not fit the channels and orientations of a field "
            f"{list(field.shape)}"
        )


def as_batch(field: Tensor) -> Tensor:
    return field.resolve_neg().reshape(-1, *field.shape[-3:]).contiguous()


def like_field(field: Tensor, *_: Any) -> Tensor:
    return field.new_empty(field.shape)


def is_watched(field: Tensor) -> bool:
    """Return whether autograd, a tracer or a transform may need to see the operator."""
    if torch.compiler.is_compiling() or type(field) is not Tensor or field.is_meta:
        return True
    modes = count_dispatch_modes() or in_function_mode()
    return bool(field.requires_grad or modes or is_transformed() or torch.jit.is_tracing())
