"""The half-turn fold: a field that repeats after a half turn is solved on half of its slices."""

import torch
from torch import Tensor

from se2cuda._inputs import capturing


def folded(*fields: Tensor) -> tuple[Tensor, ...]:
    """The first halves of the fields if all repeat after a half turn, or else the fields."""
    half, odd = divmod(fields[0].shape[-3], 2)
    if odd or capturing(fields[0]) or not all(torch.equal(*f.split(half, -3)) for f in fields):
        return fields
    return tuple(field.narrow(-3, 0, half) for field in fields)


def unfolded(field: Tensor, orientations: int) -> Tensor:
    return field if field.shape[-3] == orientations else torch.cat([field, field], -3)
