"""Sums the few numbers by which the host judges an evaluation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from se2cuda.backends import formulas
from se2cuda.backends.recording import Chunk, Workspace, members
from se2cuda.engine.duals import Dual


class Reading(NamedTuple):
    """What the host learns of a point, for each problem and as shares of its mass."""

    error: np.ndarray
    leak: np.ndarray  # how far the two marginals of a plan differ in mass, which they should not
    rounding: np.ndarray  # the error that rounding alone leaves, as last found in full; or else 0


class Gauge:
    """An evaluation fills in the sums of each plan, and `finish` makes a `Reading` of them."""

    def __init__(self, work: Workspace, dual: Dual) -> None:
        self._work, self._dual = work, dual
        self._numbers = dual.weights.new_zeros(3, dual.weights.shape[0], 1, 1, 1, 1)
        self.error, self._leak, self._magnitude = self._numbers.unbind()
        self._flat, self._resolution = self._numbers.flatten(1), torch.finfo(dual.weights.dtype).eps
        sums = dual.weights.new_empty(7, *dual.weights.shape).unbind()
        # The L1 norm of each plan's defect, and its mass as the climbing and the other side see it.
        self.gaps, self.totals, self.other_totals = sums[:3]
        # For both sides, the mean of the log scaling under the plan, and that of its magnitude.
        self.moments, self.other_moments = sums[3:5], sums[5:]

    def reset(self) -> None:
        self._magnitude.zero_()

    def sum_moments(
        self, side: Sequence[Tensor], logs: Tensor, masses: Tensor, chunk: Chunk
    ) -> None:
        signed, absolute = members(chunk, *side)
        self._work.compute(formulas.moment, signed, logs, masses)
        self._work.compute(formulas.absolute_moment, absolute, logs, masses)

    def finish(self, in_full: bool) -> None:
        """Sum over the members of all ranks. In full, the moments have been summed too."""
        compute, weights, totals = self._work.compute, self._dual.weights, self.totals
        if self._dual.is_balanced:
            compute(formulas.mass_error, self.error, self.gaps, totals, weights)
            compute(formulas.mass_error, self._leak, 0.0, totals, weights)
        else:
            compute(formulas.same, self.error, self.gaps)
            compute(formulas.difference, self.gaps, totals, self.other_totals, 1.0)
            compute(formulas.absolute_moment, self._leak, self.gaps, weights)
        if in_full:
            self._sum_magnitudes()
        self._dual.ranks.sum(self._numbers if in_full else self._numbers[:2])

    def _sum_magnitudes(self) -> None:
        """Leave the rounding, in units of the type's resolution.

        Each log scaling is rounded once, and so is the mass. The sum of the two logs is about the
        cost of a move, which the kernel computes with a few roundings more.
        """
        compute, (cost, size), (other, other_size) = (
            self._work.compute,
            self.moments,
            self.other_moments,
        )
        compute(formulas.affine, cost, cost, 1.0, other, 1.0, 0.0)
        compute(formulas.absolute_moment, cost, cost, 1.0)
        compute(formulas.affine, size, size, 1.0, other_size, 1.0, self.totals)
        compute(formulas.affine, size, size, 0.25, cost, 1.0, 0.0)
        compute(formulas.moment, self._magnitude, size, self._dual.weights)

    def rounding(self) -> Tensor:
        """Return that of a `Reading`, on the device."""
        return self._magnitude * self._resolution

    def read(self) -> Reading:
        """Return the latest reading. Only this waits for the device."""
        error, leak, magnitude = map(np.array, self._flat.tolist())
        return Reading(error, leak, magnitude * self._resolution)
