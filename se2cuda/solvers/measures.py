"""Checks measures, folds them, and picks them out of a batch."""

from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import capturing, check_values


def first_index(mask: Tensor) -> str:
    return str(mask.nonzero()[0].tolist()) if mask.dim() else ""


def total_mass(measures: Tensor, name: str) -> Tensor:
    """The mass of each measure [..., N, H, W], once it is known to be one."""
    check_values(measures, name)
    mass = measures.sum((-3, -2, -1))
    if not capturing(mass):
        if (mass == 0).any():
            raise ValueError(f"{name}{first_index(mass == 0)} has zero total mass")
        if (unusable := ~(mass + 1 / mass).isfinite()).any():
            which = name + first_index(unusable)
            raise ValueError(f"the total mass of {which} is beyond the range of {mass.dtype}")
    return mass


def rounding_of(given: Any) -> float:
    """How far apart normalising could have left two masses, in the type that they came in."""
    if isinstance(given, list | tuple) and given:
        return rounding_of(given[0])
    name = str(getattr(given, "dtype", "float64")).removeprefix("torch.")
    return {"float64": 1e-6, "float16": 2e-3, "bfloat16": 2e-2}.get(name, 1e-4)


def check_balance(masses: Tensor, name: str, slack: float) -> None:
    """The masses [..., n] must be equal to this share."""
    low, high = masses.amin(-1), masses.amax(-1)
    if not capturing(masses) and (unequal := high - low > slack * high).any():
        raise ValueError(
            f"{name} must have equal total masses, not {low[unequal][0]:.7g} and "
            f"{high[unequal][0]:.7g}; divide each by its sum"
        )


def folded(*fields: Tensor) -> tuple[Tensor, ...]:
    """The first halves of the fields if all repeat after a half turn, or else the fields."""
    half, odd = divmod(fields[0].shape[-3], 2)
    if odd or capturing(fields[0]) or not all(torch.equal(*f.split(half, -3)) for f in fields):
        return fields
    return tuple(field.narrow(-3, 0, half) for field in fields)


def unfolded(field: Tensor, orientations: int) -> Tensor:
    return field if field.shape[-3] == orientations else torch.cat([field, field], -3)


def rows(tensor: Tensor, item_axes: int, batch: torch.Size, group: slice) -> Tensor:
    """Some items of a tensor that is broadcast to the batch. A single item is not copied."""
    spread = tensor.expand((*batch, *tensor.shape[tensor.dim() - item_axes :]))
    flat: Any = group.start
    if group.stop - group.start > 1:
        flat = torch.arange(group.start, group.stop, device=tensor.device)
    index: list[Any] = []
    for size in reversed(batch):
        index.insert(0, flat % size)
        flat = flat // size
    items = spread[tuple(index)]
    return items if group.stop - group.start > 1 else items[None]
