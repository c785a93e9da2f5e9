"""Carries fields [problems, members, slices, H, W] between a grid and the one of twice its spacing.

`Restriction` and `Prolongation` say how. A coarser grid may also have half of the orientations.
"""

from torch import Tensor

from se2cuda.backends import formulas
from se2cuda.backends.interface import Backend
from se2cuda.backends.operations import Cellwise, Prolongation, Restriction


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


def _by_slice(fields: Tensor) -> Tensor:
    """Return contiguous fields with their slices as members, which a formula may stride over."""
    return fields.view(-1, fields.shape[2], 1, *fields.shape[3:])


def _add_halves(backend: Backend, sums: Tensor, terms: Tensor, step: int) -> None:
    """Add half of each term to the sum at its own slice, and half to that a step on, cyclically."""
    for shift in (0, step % terms.shape[1]):
        cut = terms.shape[1] - shift
        for to, given in (sums[:, shift:], terms[:, :cut]), (sums[:, :shift], terms[:, cut:]):
            if to.numel():
                backend.perform(Cellwise(formulas.affine, to, (to, 1.0, given, 0.5, 0.0)))


def restrict_orientations(backend: Backend, masses: Tensor) -> Tensor:
    """Return the masses on every other orientation. Those between go to both neighbours."""
    output = masses.new_empty(*masses.shape[:2], masses.shape[2] // 2, *masses.shape[3:])
    fine, coarse = _by_slice(masses), _by_slice(output)
    backend.perform(Cellwise(formulas.same, coarse, (fine[:, ::2],)))
    _add_halves(backend, coarse, fine[:, 1::2], 1)
    return output


def prolong_orientations(backend: Backend, values: Tensor, slices: int) -> Tensor:
    """Return the values on this many orientations, which is as many or twice as many."""
    if values.shape[2] == slices:
        return values
    output = values.new_empty(*values.shape[:2], slices, *values.shape[3:])
    fine, coarse = _by_slice(output), _by_slice(values)
    backend.perform(Cellwise(formulas.same, fine[:, ::2], (coarse,)))
    backend.perform(Cellwise(formulas.same, fine[:, 1::2], (0.0,)))
    _add_halves(backend, fine[:, 1::2], coarse, -1)
    return output
