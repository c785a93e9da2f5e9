"""Reads the value of a transport, its slopes and its other results off the two scalings.

The value is the dual objective, whose error is of second order in the residual.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from se2cuda._inputs import GRID, capturing, widest
from se2cuda.backends.formulas import LARGEST_LOG_MASS
from se2cuda.kernels.learnable import by_geometry
from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.path_form import Paths

Pair = tuple[Tensor, Tensor]
# As a log, beyond that of the whole measure. It is what a thousandth of the wanted mass would get.
LARGEST_EMPTY_GROWTH = math.log(1000) / 2


@dataclass(frozen=True)
class Dual:
    """The value of a solved transport with its slopes. Numbers are in float64.

    Fields are folded if the measures were. With a penalty, the value and its slopes lack the term
    eps |a| |b|. It cancels in a divergence, and would swamp the rest of it.
    """

    value: Tensor
    slopes: Pair  # by a and by b; one that was not asked for is a single 0
    geometry_slope: Tensor  # by `KernelOperator.geometry` if it was asked for, or else 0 [..., 4]
    residual: Tensor
    # If the value is to be checked: the second marginal's excess less the first's, and the scaling
    # from which the solve can go on.
    defect: Tensor | None = field(default=None, kw_only=True)
    log_v: Tensor | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Transport(Dual):
    """A solved transport with all of its fields."""

    value_haar: Tensor
    potentials: Pair
    marginals: Pair
    log_scalings: Pair


class Scalings(NamedTuple):
    """The scalings of some plans, as the loop leaves them."""

    logs: Pair  # of u and of v
    # For a and for b, log K exp of the other side's scaling, if the loop has kept it. That for b is
    # from before the last step of u, as v is.
    seen: Sequence[Tensor | None]
    residual: Tensor
    rounding: Tensor  # the part of it that no iteration could remove

    def seen_by(self, side: int, operator: KernelOperator) -> Tensor:
        kept = self.seen[side]
        return operator(self.logs[1 - side], adjoint=side == 0) if kept is None else kept


class _Side(NamedTuple):
    measure: Tensor
    log_measure: Tensor
    mass: Tensor
    potential: Tensor
    rho: float


def total(masses: Tensor) -> Tensor:
    """Return each field's sum in float64. Rows are summed in their own type, which is quicker."""
    return masses.sum(-1).sum((-2, -1), dtype=widest(masses))


def each_cell(numbers: Tensor, like: Tensor) -> Tensor:
    """Return a number for each problem in the shape and type that broadcast over its fields."""
    return numbers.to(like.dtype)[..., None, None, None]


def _dot(masses: Tensor, values: Tensor) -> Tensor:
    return total((masses * values).masked_fill_(masses == 0, 0))


def _side(
    operator: KernelOperator, measure: Tensor, log_scaling: Tensor, seen: Tensor | None, rho: float
) -> _Side:
    """Return one side with its potential. It uses up `seen`, log K exp of the other scaling.

    The second potential is only nearly the best answer to the first, so on the support each is read
    from the plan itself. Elsewhere it is that answer, or 0 if nothing was seen.
    """
    measure = measure.to(log_scaling.dtype)
    is_empty = measure == 0
    # torch takes several times as long for the logarithm of 0 as for any other.
    log_measure = measure.masked_fill(is_empty, 1).log_().masked_fill_(is_empty, -math.inf)
    answer = 0.0 if seen is None else seen.div_(-1 - operator.eps / rho)
    potential = torch.where(is_empty, answer, log_scaling - log_measure).mul_(operator.eps)
    if seen is not None and not operator.traits.translates:
        # Mass that no path joins to the other side pays its whole penalty. Without one, there is no
        # such mass, and no finite potential would be right for a trace of it.
        potential.masked_fill_(seen.isinf(), LARGEST_LOG_MASS * rho if rho < math.inf else 0)
    return _Side(measure, log_measure, total(measure), potential, rho)


def _bounded_where_empty(log_ratio: Tensor, is_empty: Tensor, mean_ratio: Tensor) -> Tensor:
    """Return the logs of the cells' growth, with those of empty cells scaled down if need be.

    Beside mass that has found no partner, an empty cell's derivative can be 1e27, which says
    nothing of any step that is taken. Scaling the logs keeps their signs and their order.
    """
    most = each_cell(mean_ratio.nan_to_num(1).clamp_min(1).log(), log_ratio) + LARGEST_EMPTY_GROWTH
    rises = is_empty & (log_ratio > 0)
    largest = log_ratio.where(rises, 0).amax(GRID, keepdim=True)
    return (log_ratio * (most / largest).clamp_max(1)).where(rises, log_ratio)


def _with_penalty(side: _Side, has_slope: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Return the marginal that a side asks for, its term of the dual, and its relative growth."""
    log_ratio, is_empty = side.potential / -side.rho, side.measure == 0
    wanted = (side.log_measure + log_ratio).exp_().masked_fill_(is_empty, 0)
    if has_slope:
        log_ratio = _bounded_where_empty(log_ratio, is_empty, total(wanted) / side.mass)
    growth = log_ratio.expm1()
    excess = torch.where(log_ratio < 1, side.measure * growth, wanted - side.measure)
    return wanted, -side.rho * total(excess), growth


def _dual(
    operator: KernelOperator,
    sides: list[_Side],
    log_v: Tensor,
    first_marginal: Tensor | None,
    sloped: Sequence[bool],
    learning: bool,
    dtype: torch.dtype,
) -> tuple[Tensor, Pair, Tensor, list[Tensor]]:
    """Return the value, its slopes by the measures and the geometry, and the marginals asked for.

    Without a first marginal, the plan is taken to have the one that its first side asks for.
    """
    (a, b), eps = sides, operator.eps
    balanced = min(a.rho, b.rho) == math.inf
    if balanced:  # a constant can move from one to the other; share it evenly
        gap = _dot(a.measure, a.potential) / a.mass - _dot(b.measure, b.potential) / b.mass
        a.potential.sub_(each_cell(gap / 2, a.potential))
        b.potential.add_(each_cell(gap / 2, a.potential))

    terms, slopes, asked = [], [], []
    for side, has_slope in zip(sides, sloped, strict=True):
        slope = side.potential.new_zeros(())
        if side.rho == math.inf:
            wanted = (
                side.measure * each_cell(a.mass / side.mass, slope) if balanced else side.measure
            )
            term = _dot(wanted, side.potential)
            if has_slope:
                slope = side.potential - eps * (1 - balanced / 2)
        else:
            wanted, term, growth = _with_penalty(side, has_slope)
            if has_slope:
                slope = growth.mul_(-side.rho - eps).sub_(eps).clamp_min_(torch.finfo(dtype).min)
        terms.append(term)
        slopes.append(slope)
        asked.append(wanted)
    first = asked[0] if first_marginal is None else first_marginal
    lost = a.mass * balanced - total(first)

    copies = operator.orientations // log_v.shape[-3]  # of each cell that was summed
    value = copies * (eps * lost + terms[0] + terms[1])
    geometry_slope = value.new_zeros(*value.shape, 4, device="cpu")
    if learning and not isinstance(operator.form, Paths):
        eps_slope = lost + (_dot(asked[0], a.potential) + _dot(asked[1], b.potential)) / eps
        geometry_slope = copies * by_geometry(
            -eps * operator.weight_slopes(log_v, first), eps_slope
        )
    return value, (slopes[0], slopes[1]), geometry_slope, asked


def read_dual(
    operator: KernelOperator,
    a: Tensor,
    b: Tensor,
    penalties: list[float],
    scalings: Scalings,
    learning: bool,
    sloped: Sequence[bool],
    checks: bool,
) -> Dual:
    """Return the value, and the slopes by those measures that are `sloped`.

    The scalings must come from a residual check with the whole kernel, which ends with a step of u.
    Only a slope in an empty cell then needs a convolved scaling, and the defect if it `checks`.
    """
    sides = []
    for k, measure in enumerate((a, b)):
        has_gaps = sloped[k] and (capturing(measure) or not measure.all())
        seen = scalings.seen_by(k, operator) if has_gaps else None
        sides.append(_side(operator, measure, scalings.logs[k], seen, penalties[k]))
    log_u, log_v = scalings.logs
    value, slopes, geometry_slope, asked = _dual(
        operator, sides, log_v, None, sloped, learning, a.dtype
    )
    defect = operator(log_u).add_(log_v).exp_().sub_(asked[1]) if checks else None
    return Dual(value, slopes, geometry_slope, scalings.residual, defect=defect, log_v=log_v)


def read_transport(
    operator: KernelOperator,
    a: Tensor,
    b: Tensor,
    penalties: list[float],
    scalings: Scalings,
    learning: bool,
) -> Transport:
    """Return all that follows from any two scalings. The residual is measured anew."""
    log_u, log_v = log_scalings = scalings.logs
    seen = scalings.seen_by(0, operator), operator(log_u)
    marginals = (log_u + seen[0]).exp_(), (log_v + seen[1]).exp_()
    each = zip((a, b), log_scalings, seen, penalties, strict=True)
    sides = [_side(operator, *own) for own in each]
    value, slopes, geometry_slope, asked = _dual(
        operator, sides, log_v, marginals[0], (True, True), learning, a.dtype
    )
    if learning and isinstance(operator.form, Paths):
        geometry_slope = operator.eps * operator.form.occupancy(log_u, log_v, operator.backend)

    error, to_haar = torch.zeros_like(value), total(marginals[0]) * (min(penalties) < math.inf)
    for side, marginal, wanted in zip(sides, marginals, asked, strict=True):
        error += total((marginal - wanted).abs_())
        to_haar = to_haar + _dot(wanted, side.log_measure - math.log(operator.cell_volume))
    residual = torch.maximum(2 * error / (sides[0].mass + sides[1].mass), scalings.rounding)
    haar = value + operator.orientations // log_v.shape[-3] * operator.eps * to_haar
    potentials = sides[0].potential, sides[1].potential
    defect = (marginals[1] - asked[1]).sub_(marginals[0]).add_(asked[0])
    fields = value, slopes, geometry_slope, residual, haar, potentials, marginals, log_scalings
    return Transport(*fields, defect=defect, log_v=log_v)


def with_mass_product(
    found: Transport,
    operator: KernelOperator,
    a: Tensor,
    b: Tensor,
    penalties: list[float],
    learning: bool,
) -> Transport:
    """Return it with the term eps |a| |b| that a penalty adds to the value, and with its slopes."""
    if min(penalties) == math.inf:
        return found
    mass_a, mass_b = (x.sum(GRID, keepdim=True, dtype=found.value.dtype) for x in (a, b))
    product, eps = (mass_a * mass_b)[..., 0, 0, 0], operator.eps
    if learning and not operator.traits.walled:  # the first is that by eps
        found.geometry_slope[..., 0] += product.cpu()
    slopes = found.slopes[0] + eps * mass_b, found.slopes[1] + eps * mass_a
    return replace(found, value=found.value + eps * product, slopes=slopes)
