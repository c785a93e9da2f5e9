"""The `Transfer`s between a grid and the concentric one of twice the spacing."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from se2cuda.backends import formulas
from se2cuda.backends.interface import Backend
from se2cuda.backends.operations import Cellwise, Prolongation, Restriction
from se2cuda.backends.recording import scratch
from se2cuda.kernels.truncation import coarse_shape


class Halving(NamedTuple):
    """Halves the height and the width."""

    backend: Backend
    halves_orientations: bool

    def restrict(self, masses: Tensor, make: Callable[[Tensor, Sequence[int]], Tensor]) -> Tensor:
        self.backend.perform(Restriction(coarse := make(masses, coarse_shape(masses)), masses))
        if not self.halves_orientations:
            return coarse
        output = make(masses, (*coarse.shape[:2], coarse.shape[2] // 2, *coarse.shape[3:]))
        many, few = _by_slice(coarse), _by_slice(output)
        self.backend.perform(Cellwise(formulas.same, few, (many[:, ::2],)))
        self._add_halves(few, many[:, 1::2], 1)
        return output

    def prolong(self, values: Tensor, output: Tensor, *, adds: bool) -> None:
        if self.halves_orientations:
            few, values = _by_slice(values), scratch(values, coarse_shape(output))
            many = _by_slice(values)
            self.backend.perform(Cellwise(formulas.same, many[:, ::2], (few,)))
            self.backend.perform(Cellwise(formulas.same, many[:, 1::2], (0.0,)))
            self._add_halves(many[:, 1::2], few, -1)
        self.backend.perform(Prolongation(output, values, not adds, adds))

    def _add_halves(self, sums: Tensor, terms: Tensor, step: int) -> None:
        """Add half of each term to the sum at its own slice, and half to that a step on."""
        for shift in (0, step % terms.shape[1]):
            cut = terms.shape[1] - shift
            for to, given in (sums[:, shift:], terms[:, :cut]), (sums[:, :shift], terms[:, cut:]):
                if to.numel():
                    self.backend.perform(Cellwise(formulas.affine, to, (to, 1.0, given, 0.5, 0.0)))


def _by_slice(fields: Tensor) -> Tensor:
    """Return contiguous fields with their slices as members, which a formula may stride over."""
    return fields.view(-1, fields.shape[2], 1, *fields.shape[3:])


class VolumeHalving(NamedTuple):
    """Halves any of the three axes: first within each slice, and then across the slices."""

    backend: Backend
    shape: Sequence[int]  # of the coarser volume

    def restrict(self, masses: Tensor, make: Callable[[Tensor, Sequence[int]], Tensor]) -> Tensor:
        output = make(masses, (*masses.shape[:2], *self.shape))
        if masses.shape[2] == self.shape[0]:
            self.backend.perform(Restriction(output, masses))
            return output
        slices = make(masses, (*masses.shape[:3], *self.shape[1:]))
        self.backend.perform(Restriction(slices, masses))
        self.backend.perform(Restriction(_as_rows(output), _as_rows(slices)))
        return output

    def prolong(self, values: Tensor, output: Tensor, *, adds: bool) -> None:
        slices = values
        if output.shape[2] != self.shape[0]:
            slices = scratch(values, (*output.shape[:3], *self.shape[1:]))
            self.backend.perform(Prolongation(_as_rows(slices), _as_rows(values), not adds))
        self.backend.perform(Prolongation(output, slices, not adds, adds))


def _as_rows(fields: Tensor) -> Tensor:
    """Return fields with each slice as one row."""
    return fields.flatten(3).unsqueeze(2)
