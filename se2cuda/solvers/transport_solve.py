"""Solves transport between two measures, and reads its value and slopes off the scalings."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from se2cuda._inputs import GRID, capturing, widest
from se2cuda._memory import require_memory
from se2cuda.kernels.learnable import by_geometry
from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.engine.marginals import FixedMarginal, PenalisedMarginal, totals
from se2cuda.solvers.engine.memory import loop_memory, scaling_size
from se2cuda.solvers.engine.state import Plans
from se2cuda.solvers.job import Job, rows
from se2cuda.solvers.symmetry import folded, unfolded
from se2cuda.solvers.validation import BLANK_REMEDY, check_balance, total_mass

FIELDS_A_PROBLEM = 16  # that are alive at once while the result is put together
# The slope of the value is -inf at a blank measure. That at a uniform one with this share of the
# other's mass is finite, and points the same way.
FAINT_SHARE = 1e-2
Pair = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class Transport:
    """Numbers are in float64.

    With a penalty, the value and its slopes lack the term eps |a| |b|. It cancels in a divergence,
    and would swamp the rest of it.
    """

    value: Tensor
    slopes: Pair  # by a and by b
    geometry_slope: Tensor  # [..., 4], or zero unless it was asked for
    value_haar: Tensor
    potentials: Pair
    marginals: Pair
    log_scalings: Pair
    residual: Tensor


def problems(a: Tensor, b: Tensor) -> torch.Size:
    return torch.broadcast_shapes(a.shape[:-3], b.shape[:-3])


def check_measures(
    job: Job, operator: KernelOperator, a: Tensor, b: Tensor, penalties: list[float], slack: float
) -> None:
    """A measure may be blank if the other's marginal is free to vanish."""
    count, grid = problems(a, b).numel(), a.shape[-3:]
    result = FIELDS_A_PROBLEM * grid.numel() * scaling_size(operator, a, grid, job.tol)
    loop = loop_memory(operator, count, 1, grid, a, job.tol)
    require_memory(job.name, count * result + loop, a.device)
    masses = [
        total_mass(measure, name, BLANK_REMEDY if math.isinf(others) else None)
        for measure, name, others in zip((a, b), "ab", penalties[::-1], strict=True)
    ]
    if min(penalties) == math.inf:
        check_balance(torch.stack(torch.broadcast_tensors(*masses), -1), "a and b", slack)


def _scalings(
    job: Job,
    operator: KernelOperator,
    a: Tensor,
    b: Tensor,
    softness: tuple[float, ...],
    start: Tensor,
    warm: bool,
) -> tuple[list[Tensor], Tensor]:
    """log u, log v, log K v and log K u; and the level of their rounding.

    softness is eps / rho for each side.
    """
    batch, orientations = torch.broadcast_shapes(a.shape[:-3], b.shape[:-3]), a.shape[-3]
    a, b = folded(a, b)
    slices, balanced, found = a.shape[-3], not any(softness), []
    for group in job.groups(batch, a, 1):
        first, second, log_v = (
            rows(f.narrow(-3, 0, slices), 3, batch, group)[:, None] for f in (a, b, start)
        )
        sides = [
            PenalisedMarginal(operator.backend, given, soft)
            if soft
            else FixedMarginal(operator.backend, given, normalised=balanced)
            for given, soft in zip((first, second), softness, strict=True)
        ]
        mass = (totals(first) + totals(second)) / 2
        residual_weights = torch.ones_like(mass) if balanced else 1 / mass
        log_v = log_v.clone(memory_format=torch.contiguous_format)
        plans = Plans(operator, sides[0], sides[1], residual_weights, log_v)
        job.solve(plans, warm=warm)
        rounding = plans.rounding().to(plans.log_u.dtype)
        if balanced:
            plans.log_u += totals(first).log()[..., None, None, None]
        found.append((plans.log_u, plans.log_v, rounding))
    empty = a.new_empty(0, 1, *a.shape[-3:])
    log_u, log_v, rounding = map(
        torch.cat, zip(*found, (empty, empty, a.new_empty(0)), strict=True)
    )
    logs = log_u, log_v, operator(log_v), operator(log_u)
    fields = [unfolded(log.view(*batch, *a.shape[-3:]), orientations) for log in logs]
    return fields, rounding.view(batch).clamp_min(torch.finfo(a.dtype).eps / 4)


def _total(masses: Tensor) -> Tensor:
    return masses.sum(GRID, dtype=widest(masses))


def _dot(masses: Tensor, values: Tensor) -> Tensor:
    return _total(torch.where(masses > 0, masses * values, 0))


def _each_cell(numbers: Tensor, like: Tensor) -> Tensor:
    return numbers.to(like.dtype)[..., None, None, None]


def _solved(
    job: Job,
    operator: KernelOperator,
    a: Tensor,
    b: Tensor,
    penalties: list[float],
    potential: Tensor | None,
    warm: bool,
    learning: bool,
) -> Transport:
    eps = operator.eps
    softness = tuple(eps / rho for rho in penalties)
    balanced = not any(softness)
    start = b.log() / 2 if potential is None else b.log() + potential / eps
    (log_u, log_v, *seen), rounding = _scalings(job, operator, a, b, softness, start, warm)
    given = [measure.to(log_u.dtype) for measure in (a, b)]
    masses = [_total(measure) for measure in given]
    first, second = ((log + other).exp() for log, other in zip((log_u, log_v), seen, strict=True))

    # The second potential is only nearly the best answer to the first, so on the support it is read
    # from the plan itself.
    f, g = (
        eps * torch.where(measure > 0, log - measure.log(), -other / (1 + soft))
        for measure, log, other, soft in zip(given, (log_u, log_v), seen, softness, strict=True)
    )
    if balanced:  # a constant can move from one to the other; share it evenly
        shift = _each_cell(_dot(given[0], f) / masses[0] - _dot(given[1], g) / masses[1], f) / 2
        f, g = f - shift, g + shift

    # The dual objective, whose error is of second order in the residual.
    moved, log_volume = _total(first), math.log(operator.cell_volume)
    value = eps * (masses[0] * balanced - moved)
    error, to_haar, slopes = torch.zeros_like(value), moved * (not balanced), []
    eps_slope = value / eps
    sides = zip(given, (first, second), (f, g), penalties, masses, strict=True)
    for measure, marginal, own, rho, mass in sides:
        log_ratio = (-own / rho).clamp_max(60)  # of the marginal to the measure, at the optimum
        gain = own if math.isinf(rho) else -rho * log_ratio.expm1()
        wanted = measure * (_each_cell(masses[0] / mass, own) if balanced else log_ratio.exp())
        value = value + _dot(wanted if balanced else measure, gain)
        error += _total((marginal - wanted).abs())
        to_haar = to_haar + _dot(wanted, measure.log() - log_volume)
        slopes.append(gain + eps * (0.5 * balanced - log_ratio.exp()))
        eps_slope = eps_slope + (_dot(wanted, own) / eps if learning else 0)

    geometry_slope = value.new_zeros(*value.shape, 4, device="cpu")
    if learning:
        logs, senders = folded(log_v, first)
        by_weights = operator.weight_slopes(logs, senders) * (first.shape[-3] / logs.shape[-3])
        geometry_slope = by_geometry(-eps * by_weights, eps_slope)
    residual = torch.maximum(2 * error / (masses[0] + masses[1]), rounding)
    return Transport(
        value,
        (slopes[0], slopes[1]),
        geometry_slope,
        value + eps * to_haar,
        (f, g),
        (first, second),
        (log_u, log_v),
        residual,
    )


def solve_transport(
    job: Job,
    operator: KernelOperator,
    a: Tensor,
    b: Tensor,
    penalties: list[float],
    potential: Tensor | None = None,
    *,
    warm: bool = False,
    learning: bool = False,
) -> Transport:
    """Of checked measures. Where one is blank the plan is empty, and the other pays for it all."""
    options = penalties, potential, warm, learning
    if min(penalties) == math.inf or capturing(a):
        return _solved(job, operator, a, b, *options)
    masses = _total(a), _total(b)
    blank = (masses[0] == 0) | (masses[1] == 0)
    if not blank.any():
        return _solved(job, operator, a, b, *options)

    level = FAINT_SHARE * (masses[0] + masses[1])
    faint = _each_cell(level.where(level > 0, 1) / a.shape[-3:].numel(), a)
    empty = [mass[..., None, None, None] == 0 for mass in masses]
    near = _solved(job, operator, faint.where(empty[0], a), faint.where(empty[1], b), *options)
    prices = [0.0 if math.isinf(rho) else rho for rho in penalties]  # a fixed one is itself blank
    limit, nowhere = prices[0] * masses[0] + prices[1] * masses[1], empty[0] | empty[1]
    return replace(
        near,
        value=limit.where(blank, near.value),
        slopes=(
            near.slopes[0].masked_fill(empty[1], prices[0]),
            near.slopes[1].masked_fill(empty[0], prices[1]),
        ),
        geometry_slope=near.geometry_slope.masked_fill(blank[..., None].cpu(), 0),
        value_haar=limit.where(blank, near.value_haar),
        marginals=(
            near.marginals[0].masked_fill(nowhere, 0),
            near.marginals[1].masked_fill(nowhere, 0),
        ),
        log_scalings=(near.log_scalings[0].masked_fill(nowhere, -math.inf), near.log_scalings[1]),
    )
