"""Solves transport between two measures, and reads its value and slopes off the scalings."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from se2cuda import backends
from se2cuda._inputs import as_grid, broadcast, capturing, check_devices, widest
from se2cuda._memory import require_memory
from se2cuda.backends.formulas import LARGEST_LOG_MASS
from se2cuda.kernels import corridor
from se2cuda.kernels.learnable import by_geometry
from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.path_form import Paths
from se2cuda.solvers import reach
from se2cuda.solvers.box import Box
from se2cuda.solvers.engine.marginals import FixedMarginal, PenalisedMarginal
from se2cuda.solvers.engine.memory import loop_memory, scaling_size
from se2cuda.solvers.engine.problem import Problem
from se2cuda.solvers.engine.state import State, totals
from se2cuda.solvers.engine.workspace import fields_at_once
from se2cuda.solvers.job import Job, rows
from se2cuda.solvers.symmetry import folded
from se2cuda.solvers.validation import BLANK_REMEDY, check_balance, rounding_of, total_mass

FIELDS_A_PROBLEM = 16  # that are alive at once while the result is put together
# The slope of the value is -inf at a blank measure. That at a uniform one with this share of the
# other's mass is finite, and points the same way.
FAINT_SHARE = 1e-2
# Of the distance between nearly equal measures, for the residual; their divergence is then right to
# a few per cent. The finest such tol is about what float64 can reach on a large grid.
NEAR_SHARE, FINEST_TOL = 0.02, 1e-11
Pair = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class Transport:
    """A solved transport, with its numbers in float64.

    Its fields are folded if the measures were. With a penalty, the value and its slopes lack
    the term eps |a| |b|. It cancels in a divergence, and would swamp the rest of it.
    """

    value: Tensor
    slopes: Pair  # by a and by b
    geometry_slope: Tensor  # by `KernelOperator.geometry` if it was asked for, or else 0 [..., 4]
    value_haar: Tensor
    potentials: Pair
    marginals: Pair
    log_scalings: Pair
    residual: Tensor


def problems(a: Tensor, b: Tensor) -> torch.Size:
    return broadcast(a=a.shape[:-3], b=b.shape[:-3])


def as_ends(given_a: Any, given_b: Any) -> tuple[Tensor, Tensor, float]:
    """Return two measures in one type, and the share by which their masses may differ."""
    a, b = as_grid(given_a, "a"), as_grid(given_b, "b")
    check_devices(a=a, b=b)
    if a.shape[-3:] != b.shape[-3:]:
        raise ValueError(f"a and b must be on one grid, not {list(a.shape)} and {list(b.shape)}")
    problems(a, b)
    dtype = torch.promote_types(a.dtype, b.dtype)
    return a.to(dtype), b.to(dtype), max(rounding_of(given_a), rounding_of(given_b))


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
    reach.check_transport(operator, a, b, penalties, job.tol or slack)


def _scalings(
    job: Job,
    operator: KernelOperator,
    a: Tensor,
    b: Tensor,
    eps_over_rho: tuple[float, ...],
    start: Tensor | None,
    tols: Tensor | None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return log u, log v, and the level of their rounding."""
    batch = problems(a, b)
    is_self = eps_over_rho[0] == eps_over_rho[1] and (a is b or (not capturing(a) and a.equal(b)))
    if box := Box.around(a, b, operator.traits):
        a, b, start = box.crop(a), box.crop(b), None if start is None else box.crop(start)
    balanced, found = not any(eps_over_rho), []
    backend = backends.load(operator.backend, a.device)
    form = operator.form
    paths = form if isinstance(form, Paths) and corridor.pays(form, a) else None
    # A corridor serves one problem.
    for group in job.groups(batch, a, fields_at_once((), a.device) if paths else 1):
        given = [rows(measure, 3, batch, group)[:, None] for measure in (a, b)[: 2 - is_self]]
        sides = [
            PenalisedMarginal(backend, measure, ratio)
            if ratio
            else FixedMarginal(backend, measure, balanced)
            for measure, ratio in zip(given, eps_over_rho, strict=False)
        ]
        weights = a.new_ones(given[0].shape[:2])
        if not balanced:
            weights = 2 / (totals(given[0]) + totals(given[-1]))
        state = None
        if start is not None:
            log_v = rows(start, 3, batch, group)[:, None]
            state = State.of(log_v.clone(memory_format=torch.contiguous_format))
        own = None if tols is None else tols.expand(batch).flatten()[group].tolist()
        if paths:
            tol = own[0] if own else job.tol
            operator = operator._replace(form=corridor.Corridor(paths, given[0], given[-1], tol))
        problem = Problem(operator, sides[0], sides[-1], weights)
        solution = job.solve(problem, state, warm=start is not None, tols=own)
        if balanced:
            solution.state.log_u += totals(given[0]).log()[..., None, None, None]
        found.append((solution.state.log_u, solution.state.log_v, solution.rounding))
    empty = a.new_empty(0, 1, *a.shape[-3:])
    parts = zip(*found or [(empty, empty, a.new_empty(0))], strict=True)
    *scalings, rounding = found[0] if len(found) == 1 else map(torch.cat, parts)
    log_u, log_v = (log.view(*batch, *a.shape[-3:]) for log in scalings)
    if box:
        log_u, log_v = box.paste(log_u, -math.inf), box.paste(log_v, -math.inf)
    return log_u, log_v, rounding.view(batch).to(log_u.dtype)


def divergence_tols(job: Job, distance: Tensor) -> Tensor:
    """Return the tol of each transport in a divergence, from the L1 distance of its measures.

    A residual as large as that distance would leave nothing of the divergence or its slope.
    """
    tols = (NEAR_SHARE * distance.cpu().double()).clamp(min(FINEST_TOL, job.tol), job.tol)
    return tols.where(distance.cpu() > 0, job.tol)  # equal measures cancel at any tol


def _total(masses: Tensor) -> Tensor:
    """Return each field's sum in float64. Rows are summed in their own type, which is quicker."""
    return masses.sum(-1).sum((-2, -1), dtype=widest(masses))


def _dot(masses: Tensor, values: Tensor) -> Tensor:
    return _total((masses * values).masked_fill_(masses == 0, 0))


def _each_cell(numbers: Tensor, like: Tensor) -> Tensor:
    return numbers.to(like.dtype)[..., None, None, None]


def _with_penalty(
    measure: Tensor, potential: Tensor, rho: float, eps: float, dtype: torch.dtype
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the marginal that a potential asks for, its term of the dual, and the slope."""
    # A faint cell may give any multiple of its mass. The slope in an empty one may be as steep, but
    # is held where a chain rule can still multiply it by zero.
    log_ratio = -potential / rho
    log_ratio = log_ratio.where(measure > 0, log_ratio.clamp_max(LARGEST_LOG_MASS))
    wanted = (measure.log() + log_ratio).exp()
    excess = torch.where(log_ratio < 1, measure * log_ratio.expm1(), wanted - measure)
    slope = -rho * log_ratio.expm1() - eps * log_ratio.exp()
    return wanted, -rho * _total(excess), slope.clamp_min(torch.finfo(dtype).min)


def _solved(
    job: Job,
    operator: KernelOperator,
    a: Tensor,
    b: Tensor,
    penalties: list[float],
    potential: Tensor | None,
    tols: Tensor | None,
    learning: bool,
) -> Transport:
    eps = operator.eps
    a, b = folded(operator, a) * 2 if a is b else folded(operator, a, b)
    slices = a.shape[-3]
    start = None if potential is None else b.log() + potential.narrow(-3, 0, slices) / eps
    scalings = _scalings(job, operator, a, b, tuple(eps / rho for rho in penalties), start, tols)
    return read_transport(operator, a, b, penalties, *scalings, learning)


def read_transport(
    operator: KernelOperator,
    a: Tensor,
    b: Tensor,
    penalties: list[float],
    log_u: Tensor,
    log_v: Tensor,
    rounding: Tensor,
    learning: bool,
) -> Transport:
    """Return all that follows from the scalings. The residual is at least `rounding`."""
    eps, slices, balanced = operator.eps, a.shape[-3], min(penalties) == math.inf
    eps_over_rho = [eps / rho for rho in penalties]
    seen = operator(log_v, adjoint=True), operator(log_u)
    given = [measure.to(log_u.dtype) for measure in (a, b)]
    masses, logs = [_total(measure) for measure in given], [measure.log() for measure in given]
    first, second = ((log + other).exp_() for log, other in zip((log_u, log_v), seen, strict=True))

    # The second potential is only nearly the best answer to the first, so on the support it is read
    # from the plan itself.
    f, g = (
        torch.where(measure > 0, log - own, other.div_(-1 - ratio)).mul_(eps)
        for measure, own, log, other, ratio in zip(
            given, logs, (log_u, log_v), seen, eps_over_rho, strict=True
        )
    )
    if not operator.traits.translates:
        # Mass that no path joins to the other side pays its whole penalty. Without one, there is no
        # such mass, and no finite potential would be right for a trace of it.
        for potential, other, rho in zip((f, g), seen, penalties, strict=True):
            potential.masked_fill_(other.isinf(), LARGEST_LOG_MASS * rho if rho < math.inf else 0)
    if balanced:  # a constant can move from one to the other; share it evenly
        shift = _each_cell(_dot(given[0], f) / masses[0] - _dot(given[1], g) / masses[1], f) / 2
        f, g = f.sub_(shift), g.add_(shift)

    # The dual objective, whose error is of second order in the residual.
    moved, log_volume = _total(first), math.log(operator.cell_volume)
    value = eps * (masses[0] * balanced - moved)
    error, to_haar, slopes = torch.zeros_like(value), moved * (not balanced), []
    eps_slope = value / eps
    sides = zip(given, logs, (first, second), (f, g), penalties, masses, strict=True)
    for measure, log_measure, marginal, own, rho, mass in sides:
        if math.isinf(rho):
            wanted = measure * _each_cell(masses[0] / mass, own) if balanced else measure
            value, slope = value + _dot(wanted, own), own - eps * (1 - balanced / 2)
        else:
            wanted, paid, slope = _with_penalty(measure, own, rho, eps, a.dtype)
            value = value + paid
        error += _total((marginal - wanted).abs_())
        to_haar = to_haar + _dot(wanted, log_measure.sub_(log_volume))
        slopes.append(slope)
        if learning:
            eps_slope = eps_slope + _dot(wanted, own) / eps

    copies = operator.orientations // slices  # of each cell that was summed
    geometry_slope = value.new_zeros(*value.shape, 4, device="cpu")
    if learning and isinstance(operator.form, Paths):
        geometry_slope = eps * operator.form.occupancy(log_u, log_v, operator.backend)
    elif learning:
        by_weights = operator.weight_slopes(log_v, first)
        geometry_slope = copies * by_geometry(-eps * by_weights, eps_slope)
    residual = torch.maximum(2 * error / (masses[0] + masses[1]), rounding)
    pairs = (f, g), (first, second), (log_u, log_v)
    by_measures, haar = (slopes[0], slopes[1]), copies * (value + eps * to_haar)
    return Transport(copies * value, by_measures, geometry_slope, haar, *pairs, residual)


def solve_transport(
    job: Job,
    operator: KernelOperator,
    a: Tensor,
    b: Tensor,
    penalties: list[float],
    potential: Tensor | None = None,
    *,
    tols: Tensor | None = None,
    learning: bool = False,
) -> Transport:
    """Solve for checked measures. Where one is blank, the plan is empty and the other pays."""
    options = penalties, potential, tols, learning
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
