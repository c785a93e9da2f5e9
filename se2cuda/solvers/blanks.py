"""Transports in which a measure is blank. Their plan is empty, and the other measure pays."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from se2cuda._inputs import capturing
from se2cuda.autodiff.values import Ends, Pair, Transport, each_cell, total

# The gradient of the value is -inf at a blank measure. That at a uniform one with this share of the
# other's mass is finite, and points the same way.
FAINT_SHARE = 1e-2


class Blanks(NamedTuple):
    ends: Ends
    masses: Pair

    @classmethod
    def among(cls, ends: Ends) -> "Blanks | None":
        if ends.is_balanced or capturing(ends.a):
            return None
        blanks = cls(ends, (total(ends.a), total(ends.b)))
        return blanks if blanks.either.any() else None

    @property
    def either(self) -> Tensor:
        return (self.masses[0] == 0) | (self.masses[1] == 0)

    def cells(self, side: int) -> Tensor:
        return self.masses[side][..., None, None, None] == 0

    def stand_ins(self, by: Sequence[bool]) -> Ends:
        """Return measures with no blank. A problem with nothing left to find becomes one cell.

        by says for each side whether its gradient is wanted.
        """
        (operator, a, b, _), (no_a, no_b) = self.ends, map(self.cells, (0, 1))
        faint_a = faint_b = each_cell(
            FAINT_SHARE * torch.add(*self.masses) / a.shape[-3:].numel(), a
        )
        needs_gradient = (no_a & ~no_b & by[0]) | (no_b & ~no_a & by[1])
        is_known, one_cell = (no_a | no_b) & ~needs_gradient, a.new_zeros(a.shape[-3:])
        one_cell[0, 0, 0] = 1
        if operator.traits.walled:  # only where a path joins it to the other
            faint_a = faint_a * operator.reached(b > 0, adjoint=True)
            faint_b = faint_b * operator.reached(a > 0)
        first, second = faint_a.where(no_a, a), faint_b.where(no_b, b)
        return self.ends._replace(
            a=one_cell.where(is_known, first), b=one_cell.where(is_known, second)
        )

    def limit(self, near: Transport) -> Transport:
        """Return what was found for the stand-ins, with the value and the plans of the blanks."""
        prices = [0.0 if math.isinf(rho) else rho for rho in self.ends.penalties]  # or it is blank
        paid = self.ends.copies * (prices[0] * self.masses[0] + prices[1] * self.masses[1])
        either, nowhere = self.either, self.either[..., None, None, None]
        by_a, by_b = (
            gradient.masked_fill(self.cells(1 - k), prices[k]) if gradient.dim() else gradient
            for k, gradient in enumerate(near.gradients)
        )
        first, second, sent, received = (
            x.masked_fill(nowhere, 0) for x in (*near.marginals, *near.defects)
        )
        return replace(
            near,
            value=paid.where(either, near.value),
            value_haar=paid.where(either, near.value_haar),
            gradients=(by_a, by_b),
            by_geometry=near.by_geometry.masked_fill(either[..., None].cpu(), 0),
            marginals=(first, second),
            log_scalings=(
                near.log_scalings[0].masked_fill(nowhere, -math.inf),
                near.log_scalings[1],
            ),
            defects=(sent, received),
        )
