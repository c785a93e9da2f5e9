"""Reads the value of a transport, its gradients and its other results off the two scalings.

The value is the dual objective, whose error is of second order in the residual. At the optimum its
gradients follow from the plan alone (the envelope theorem).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from se2cuda import backends
from se2cuda._inputs import GRID, broadcast, widest
from se2cuda.backends import formulas
from se2cuda.backends.operations import Cellwise
from se2cuda.kernels.learnable import by_geometry
from se2cuda.kernels.operator import KernelOperator

Pair = tuple[Tensor, Tensor]
LOG2_E = 1 / math.log(2)
# As a log, beyond that of the whole measure. It is what a thousandth of the wanted mass would get.
LARGEST_EMPTY_GROWTH = math.log(1000) / 2


class Ends(NamedTuple):
    """A batch of transports. The measures may be folded."""

    operator: KernelOperator
    a: Tensor
    b: Tensor
    penalties: Sequence[float] = (math.inf, math.inf)  # rho for each side

    @property
    def batch(self) -> torch.Size:
        return broadcast(a=self.a.shape[:-3], b=self.b.shape[:-3])

    @property
    def is_balanced(self) -> bool:
        return min(self.penalties) == math.inf

    @property
    def copies(self) -> int:
        """The cells that each stored one stands for."""
        return self.operator.orientations // self.a.shape[-3]


class Wanted(NamedTuple):
    """What to read beside the value. A gradient by a measure brings its whole potential."""

    gradients: Sequence[bool] = (False, False)  # by a and by b
    by_geometry: bool = False
    value_haar: bool = False


class Plan(NamedTuple):
    """The scalings of some plans. Each pair is for a and for b."""

    logs: Pair
    seen: Pair  # log K exp of the other side's scaling; in empty cells only if that was asked for
    rounding: Tensor  # the part of the residual that no iteration could remove


@dataclass(frozen=True)
class Transport:
    """A solved transport. Numbers are in float64, and fields are folded if the measures were.

    With a penalty, the value and its gradients lack the term eps |a| |b|. It cancels in a
    divergence, and would swamp the rest of it.
    """

    value: Tensor
    value_haar: Tensor  # if it was wanted
    gradients: Pair  # one that was not wanted is a single 0
    by_geometry: Tensor  # by `KernelOperator.geometry` if that was wanted, or else 0 [..., 4]
    residual: Tensor
    potentials: Pair
    marginals: Pair
    log_scalings: Pair
    defects: Pair  # what each marginal has too much of


class _Side(NamedTuple):
    measure: Tensor
    mass: Tensor
    potential: Tensor  # that of the plan on the support, and elsewhere the answer
    answer: Tensor  # the best one to the other side, which holds in the faintest cells too
    marginal: Tensor
    rho: float


def total(masses: Tensor) -> Tensor:
    """Return each field's sum in float64. Rows are summed in their own type, which is quicker."""
    return masses.sum(-1).sum((-2, -1), dtype=widest(masses))


def each_cell(numbers: Tensor, like: Tensor) -> Tensor:
    """Return a number for each problem in the shape and type that broadcast over its fields."""
    return numbers.to(like.dtype)[..., None, None, None]


def _dot(masses: Tensor, values: Tensor) -> Tensor:
    return total((masses * values).nan_to_num_(0))


def _side(
    operator: KernelOperator, measure: Tensor, logs: Tensor, seen: Tensor, rho: float
) -> _Side:
    measure = measure.to(logs.dtype)
    # Mass that no path joins to the other side pays its whole penalty. Without one, there is no
    # such mass, and no finite potential would be right for a trace of it.
    unjoined = formulas.LARGEST_LOG_MASS * rho if rho < math.inf else 0
    answer = (seen * (-operator.eps / (1 + operator.eps / rho))).nan_to_num_(posinf=unjoined)
    potential = torch.empty_like(logs, memory_format=torch.contiguous_format)
    output, *fields, otherwise = (
        x.expand_as(logs).contiguous().view(-1, 1, *logs.shape[-3:])
        for x in (potential, logs, measure, answer)
    )
    step = Cellwise(formulas.potential, output, (*fields, operator.eps, otherwise))
    backends.load(operator.backend, logs.device).perform(step)
    marginal = (logs + seen).mul_(LOG2_E).exp2_()  # exp takes several times as long at -inf
    return _Side(measure, total(measure), potential, answer, marginal, rho)


def _log_or_zero(masses: Tensor) -> Tensor:
    """Return the logs, but 0 in empty cells. That of 0 takes torch several times as long."""
    return (masses + masses.logical_not()).log_()


def _bounded_where_empty(log_ratio: Tensor, is_empty: Tensor, mean_ratio: Tensor) -> Tensor:
    """Return the logs of the cells' growth, with those of empty cells scaled down if need be.

    Beside mass that has found no partner, an empty cell's derivative can be 1e27, which says
    nothing of any step that is taken. Scaling the logs keeps their signs and their order.
    """
    most = each_cell(mean_ratio.nan_to_num(1).clamp_min(1).log(), log_ratio) + LARGEST_EMPTY_GROWTH
    rises = is_empty & (log_ratio > 0)
    largest = log_ratio.where(rises, 0).amax(GRID, keepdim=True)
    return (log_ratio * (most / largest).clamp_max(1)).where(rises, log_ratio)


def _with_penalty(side: _Side, eps: float, has_gradient: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Return the marginal that a side asks for, its term of the dual, and that term's gradient."""
    log_ratio, is_empty = side.potential / -side.rho, side.measure == 0
    asked = (_log_or_zero(side.measure) + log_ratio).exp_().masked_fill_(is_empty, 0)
    excess = torch.where(log_ratio < 1, side.measure * log_ratio.expm1(), asked - side.measure)
    gradient = asked.new_zeros(())
    if has_gradient:
        log_ratio = _bounded_where_empty(
            side.answer / -side.rho, is_empty, total(asked) / side.mass
        )
        gradient = log_ratio.expm1_().mul_(-side.rho - eps).sub_(eps)
    return asked, -side.rho * total(excess), gradient


def _terms(ends: Ends, sides: list[_Side], wanted: Wanted) -> list[tuple[Tensor, Tensor, Tensor]]:
    """Return for each side the marginal that it asks for, its term of the dual, and a gradient."""
    (a, b), eps, found = sides, ends.operator.eps, []
    if ends.is_balanced:  # a constant can move from one to the other; share it evenly
        gap = _dot(a.measure, a.potential) / a.mass - _dot(b.measure, b.potential) / b.mass
        shift = each_cell(gap / 2, a.potential)
        for side, sign in (a, -1), (b, 1):
            side.potential.add_(shift, alpha=sign)
            side.answer.add_(shift, alpha=sign)
    for side, has_gradient in zip(sides, wanted.gradients, strict=True):
        if side.rho < math.inf:
            asked, term, gradient = _with_penalty(side, eps, has_gradient)
            found.append((asked, term, gradient.clamp_min_(torch.finfo(ends.a.dtype).min)))
            continue
        is_scaled = ends.is_balanced and side is b
        asked = side.measure * each_cell(a.mass / b.mass, b.measure) if is_scaled else side.measure
        gradient = (
            side.answer.sub_(eps * (1 - ends.is_balanced / 2))
            if has_gradient
            else a.mass.new_zeros(())
        )
        found.append((asked, _dot(asked, side.potential), gradient))
    return found


def read_transport(
    ends: Ends,
    plan: Plan,
    wanted: Wanted,
    by_weights: Callable[[Tensor, Tensor], Tensor] | None = None,
) -> Transport:
    """Return all that follows from any two scalings. The residual is measured anew.

    by_weights stands in for the operator's `weight_gradients`, if the measures are not on its grid.
    """
    operator, eps, (log_u, log_v) = ends.operator, ends.operator.eps, plan.logs
    each = zip((ends.a, ends.b), plan.logs, plan.seen, ends.penalties, strict=True)
    a, b = sides = [_side(operator, *own) for own in each]
    asked, terms, gradients = zip(*_terms(ends, sides, wanted), strict=True)
    held = total(a.marginal)
    lost = a.mass * ends.is_balanced - held
    value = haar = ends.copies * (eps * lost + terms[0] + terms[1])
    if wanted.value_haar:
        log_volume = math.log(operator.cell_volume)
        entropy = sum(
            _dot(x, _log_or_zero(side.measure) - log_volume)
            for x, side in zip(asked, sides, strict=True)
        )
        haar = value + ends.copies * eps * (entropy + held * (not ends.is_balanced))

    geometry = value.new_zeros(*value.shape, 4, device="cpu")
    if wanted.by_geometry and operator.traits.walled:
        geometry = eps * operator.walled.occupancy(log_u, log_v, operator.backend)
    elif wanted.by_geometry:
        by_eps = lost + (_dot(asked[0], a.potential) + _dot(asked[1], b.potential)) / eps
        geometry = ends.copies * by_geometry(
            -eps * (by_weights or operator.weight_gradients)(log_v, a.marginal), by_eps
        )

    sent, received = a.marginal - asked[0], b.marginal - asked[1]
    error = 2 * (total(sent.abs()) + total(received.abs())) / (a.mass + b.mass)
    residual = torch.maximum(error, plan.rounding)
    fields = (a.potential, b.potential), (a.marginal, b.marginal), plan.logs, (sent, received)
    return Transport(value, haar, (gradients[0], gradients[1]), geometry, residual, *fields)


def with_mass_product(found: Transport, ends: Ends, wanted: Wanted) -> Transport:
    """Return the transport with the term eps |a| |b| of a penalty in its value and gradients."""
    if ends.is_balanced:
        return found
    mass_a, mass_b = (ends.copies * total(x) for x in (ends.a, ends.b))
    product, eps, (by_a, by_b) = mass_a * mass_b, ends.operator.eps, found.gradients
    if wanted.by_geometry and not ends.operator.traits.walled:  # the first is that by eps
        found.by_geometry[..., 0] += product.cpu()
    gradients = by_a + eps * each_cell(mass_b, by_a), by_b + eps * each_cell(mass_a, by_b)
    return replace(found, value=found.value + eps * product, gradients=gradients)
