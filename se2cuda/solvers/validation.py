"""Checks the masses of measures."""

import math
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import capturing, check_values, real

BLANK_REMEDY = "; a blank needs a marginal_penalty"


def first_index(mask: Tensor) -> str:
    return str(mask.nonzero()[0].tolist()) if mask.dim() else ""


def total_mass(measures: Tensor, name: str, remedy: str | None = "") -> Tensor:
    """Return the mass of each measure [..., N, H, W], once it is known to be one.

    It takes one read, and comes back on the host, except in a capture. remedy ends the error for a
    blank one. With None, that is no error.
    """
    mass = measures.sum((-3, -2, -1))
    if capturing(mass) or not mass.numel():
        return mass
    seen = torch.cat([measures.amin().view(1), mass.flatten()]).cpu()
    least, mass = seen[0], seen[1:].view(mass.shape)
    if least >= 0 and (mass + 1 / mass).amax() < math.inf:
        return mass
    check_values(measures, name)
    if remedy is not None and (mass == 0).any():
        raise ValueError(f"{name}{first_index(mass == 0)} has zero total mass{remedy}")
    if (unusable := ~(mass + 1 / mass).isfinite() & (mass != 0)).any():
        which = name + first_index(unusable)
        raise ValueError(f"the total mass of {which} is beyond the range of {mass.dtype}")
    return mass


def as_penalty(given: Any) -> float:
    """Return a checked marginal penalty, or infinity for none."""
    rho = math.inf if given is None else real(given, "marginal_penalty")
    if not rho > 0:
        raise ValueError(f"marginal_penalty must be positive, not {given}")
    return rho


def as_penalties(given: Any) -> list[float]:
    """Return one for each side of a transport."""
    pair = given if isinstance(given, (tuple, list)) else (given, given)
    if len(pair) != 2:
        raise ValueError(f"marginal_penalty must be one number or two, not {len(pair)}")
    return [as_penalty(rho) for rho in pair]


def rounding_of(given: Any) -> float:
    """Return how far apart normalising could have left two masses of the given type."""
    if isinstance(given, (list, tuple)) and given:
        return rounding_of(given[0])
    name = str(getattr(given, "dtype", "float64")).removeprefix("torch.")
    return {"float64": 1e-6, "float16": 2e-3, "bfloat16": 2e-2}.get(name, 1e-4)


def check_balance(masses: Tensor, name: str, slack: float) -> None:
    """Raise unless the masses [..., n] are equal, to within this share."""
    low, high = masses.amin(-1), masses.amax(-1)
    if not capturing(masses) and (unequal := high - low > slack * high).any():
        raise ValueError(
            f"{name} must have equal total masses, not {low[unequal][0]:.7g} and "
            f"{high[unequal][0]:.7g}; divide each by its sum"
        )
