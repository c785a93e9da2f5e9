"""Carries fields [problems, members, slices, H, W] between a grid and the one of twice its spacing.

`Restriction` and `Prolongation` say how.
"""

from torch import Tensor

from se2cuda.backends.interface import Backend
from se2cuda.backends.operations import Prolongation, Restriction


def coarse_shape(fine: Tensor, step: int = 2) -> tuple[int, ...]:
    *others, height, width = fine.shape
    return *others, -(-height // step), -(-width // step)


def restrict(backend: Backend, masses: Tensor) -> Tensor:
    """Return the masses on the coarser grid. Their total is kept."""
    backend.perform(
        step := Restriction(masses.new_empty(coarse_shape(masses)), masses.contiguous())
    )
    return step.output


def prolong(
    backend: Backend, values: Tensor, height: int, width: int, *, extrapolates: bool = True
) -> Tensor:
    """Return the values on the finer grid of this size."""
    fine = values.new_empty(*values.shape[:-2], height, width)
    backend.perform(Prolongation(fine, values.contiguous(), extrapolates))
    return fine
