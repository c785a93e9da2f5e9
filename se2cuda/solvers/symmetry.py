"""The half-turn fold: a field that repeats after a half turn is solved on half of its slices."""

import torch
from torch import Tensor

from se2cuda._inputs import capturing
from se2cuda.kernels.operator import KernelOperator


def folded(kernel: KernelOperator, *fields: Tensor) -> tuple[Tensor, ...]:
    """Return the fields' first halves if they and the kernel allow it, or else the fields."""
    half, odd = divmod(fields[0].shape[-3], 2)
    if odd or not kernel.traits.folds or capturing(fields[0]):
        return fields
    if not all(torch.equal(*f.split(half, -3)) for f in fields):
        return fields
    return tuple(field.narrow(-3, 0, half) for field in fields)


def unfolded(field: Tensor, orientations: int) -> Tensor:
    return field if field.shape[-3] == orientations else torch.cat([field, field], -3)
