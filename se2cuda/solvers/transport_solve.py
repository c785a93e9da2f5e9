"""Solves transport between two measures: checks them, and finds the scalings of their plan."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from se2cuda import backends
from se2cuda._inputs import as_grid, broadcast, capturing, check_devices
from se2cuda._memory import require_memory
from se2cuda.kernels import corridor
from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.path_form import Paths
from se2cuda.solvers import reach
from se2cuda.solvers.box import Box
from se2cuda.solvers.dual import (
    Dual,
    Pair,
    Scalings,
    Transport,
    each_cell,
    read_dual,
    read_transport,
    total,
)
from se2cuda.solvers.engine.marginals import FixedMarginal, PenalisedMarginal
from se2cuda.solvers.engine.memory import loop_memory, scaling_size
from se2cuda.solvers.engine.problem import Problem
from se2cuda.solvers.engine.state import State, totals
from se2cuda.solvers.engine.truncation import may_drop_the_unreached
from se2cuda.solvers.engine.workspace import fields_at_once
from se2cuda.solvers.job import Job, rows
from se2cuda.solvers.symmetry import folded
from se2cuda.solvers.validation import BLANK_REMEDY, check_balance, rounding_of, total_mass

FIXED = [math.inf, math.inf]  # the penalties of a balanced transport
FIELDS_A_PROBLEM = 16  # that are alive at once while the result is put together
# The slope of the value is -inf at a blank measure. That at a uniform one with this share of the
# other's mass is finite, and points the same way.
FAINT_SHARE = 1e-2
LEAST_MOVED_SHARE = 1e-12  # of the mean mass; it keeps the weight of a residual within float32
Found = TypeVar("Found", bound=Dual)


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
    """Raise unless a transport is possible.

    A measure may be blank if the other's marginal is free to vanish.
    """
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


def _moved_mass(a: Tensor, b: Tensor, eps: float, penalties: list[float]) -> Tensor:
    """Return the mass of which the residual is a share, for measures of these masses.

    That is their mean, unless a plan would hold less even if moves were free. A faint measure moves
    so little that any plan would pass for right beside the mean.
    """
    ratio_a, ratio_b = (eps / rho for rho in penalties)
    logs = (1 + ratio_a) * ratio_b * a.log() + (1 + ratio_b) * ratio_a * b.log()
    free = (logs / (ratio_a + ratio_b + ratio_a * ratio_b)).exp()
    return free.clamp(LEAST_MOVED_SHARE * (a + b) / 2, (a + b) / 2).nan_to_num(1)


def _problem(
    operator: KernelOperator,
    given: list[Tensor],
    penalties: list[float],
    drops_to: float | None,
    keeps: list[bool],
) -> Problem:
    """Return the problem between two measures, or from one to itself.

    drops_to is the tol to which a penalised side may drop what a stencil does not reach, if at all.
    """
    backend, balanced = backends.load(operator.backend, given[0].device), min(penalties) == math.inf

    def side(measure: Tensor, rho: float) -> FixedMarginal:
        if not (ratio := operator.eps / rho):
            return FixedMarginal(backend, measure, balanced)
        drops = drops_to is not None and may_drop_the_unreached(ratio, drops_to)
        return PenalisedMarginal(backend, measure, ratio, drops=drops)

    sides, weights = [*map(side, given, penalties)], given[0].new_ones(given[0].shape[:2])
    if not balanced:
        weights = 1 / _moved_mass(totals(given[0]), totals(given[-1]), operator.eps, penalties)
    return Problem(operator, sides[0], sides[-1], weights, keeps_convolved=(keeps[1], keeps[0]))


def _has_dropped_all(problem: Problem, state: State) -> bool:
    """Return whether a plan has no cell left. No step of any kernel would change that."""
    if not (problem.first.drops or problem.second.drops) or capturing(state.log_u):
        return False
    return bool((state.log_u.flatten(1).amax(1) == -math.inf).any())


def solve_scalings(
    job: Job,
    operator: KernelOperator,
    a: Tensor,
    b: Tensor,
    penalties: list[float],
    start: Tensor | None,
    tols: Tensor | None = None,
    answers: Sequence[bool] = (False, False),
) -> Scalings:
    """Return the scalings of the plan.

    answers says for a and for b whether to keep the other side's convolved scaling, if the loop has
    made it on the whole grid with the whole kernel.
    """
    batch, found, form = problems(a, b), list[tuple[Tensor, ...]](), operator.form
    is_self = penalties[0] == penalties[1] and (a is b or (not capturing(a) and a.equal(b)))
    if box := Box.around(a, b, operator.traits):
        a, b, start = box.crop(a), box.crop(b), None if start is None else box.crop(start)
    paths = form if isinstance(form, Paths) and corridor.pays(form, a) else None
    # Under capture every step takes the whole kernel, and a copy in each would cost more.
    keeps = [wanted and not (box or paths or capturing(a)) for wanted in answers]
    # A corridor serves one problem.
    for group in job.groups(batch, a, fields_at_once((), a.device) if paths else 1):
        given = [rows(measure, 3, batch, group)[:, None] for measure in (a, b)[: 2 - is_self]]
        own = None if tols is None else tols.expand(batch).flatten()[group].tolist()
        if paths:
            tol = own[0] if own else job.tol
            operator = operator._replace(form=corridor.Corridor(paths, given[0], given[-1], tol))
        for drops_to in (None if is_self else job.tol, None):
            problem, warm = _problem(operator, given, penalties, drops_to, keeps), None
            if start is not None:
                log_v = rows(start, 3, batch, group)[:, None]
                warm = State.of(log_v.clone(memory_format=torch.contiguous_format))
            solution = job.solve(problem, warm, warm=start is not None, tols=own)
            if not _has_dropped_all(problem, solution.state):
                break
        state = solution.state
        if min(penalties) == math.inf:
            log_mass = totals(given[0]).log()[..., None, None, None]
            state.log_u += log_mass
            if keeps[1]:
                state.convolved_u += log_mass
        fields = state.log_u, state.log_v, state.convolved_v, state.convolved_u
        found.append((*fields, solution.residual, solution.rounding))
    empty = a.new_empty(0, 1, *a.shape[-3:])
    parts = zip(*found or [(*[empty] * 4, a.new_empty(0), a.new_empty(0))], strict=True)
    log_u, log_v, *convolved, residual, rounding = (
        found[0] if len(found) == 1 else map(torch.cat, parts)
    )
    shape = (*batch, *a.shape[-3:])
    log_u, log_v = log_u.view(shape), log_v.view(shape)
    if box:
        log_u, log_v = box.paste(log_u, -math.inf), box.paste(log_v, -math.inf)
    seen = [own.view(shape) if kept else None for own, kept in zip(convolved, keeps, strict=True)]
    return Scalings(
        (log_u, log_v), seen, residual.view(batch), rounding.view(batch).to(log_u.dtype)
    )


class _Blanks(NamedTuple):
    """The problems in which a measure is blank. Their plan is empty, and the other measure pays."""

    masses: Pair
    prices: list[float]
    slices: int

    @classmethod
    def among(cls, a: Tensor, b: Tensor, penalties: list[float]) -> "_Blanks | None":
        if min(penalties) == math.inf or capturing(a):
            return None
        prices = [0.0 if math.isinf(rho) else rho for rho in penalties]  # a fixed one is blank
        blanks = cls((total(a), total(b)), prices, a.shape[-3])
        return blanks if blanks.either.any() else None

    @property
    def either(self) -> Tensor:
        return (self.masses[0] == 0) | (self.masses[1] == 0)

    def cells(self, side: int) -> Tensor:
        return self.masses[side][..., None, None, None] == 0

    def stand_ins(
        self, operator: KernelOperator, a: Tensor, b: Tensor, sloped: Sequence[bool] = (True, True)
    ) -> Pair:
        """Return measures with no blank. A problem with nothing left to find becomes one cell."""
        level, (no_a, no_b) = FAINT_SHARE * torch.add(*self.masses), map(self.cells, (0, 1))
        faint = each_cell(level / a.shape[-3:].numel(), a)
        needs_slope = (no_a & ~no_b & sloped[0]) | (no_b & ~no_a & sloped[1])
        is_known, one_cell = (no_a | no_b) & ~needs_slope, a.new_zeros(a.shape[-3:])
        one_cell[0, 0, 0] = 1
        faint_a = faint_b = faint
        if operator.traits.walled:  # only where a path joins it to the other
            faint_a = faint * operator.reached(b > 0, adjoint=True)
            faint_b = faint * operator.reached(a > 0)
        first, second = faint_a.where(no_a, a), faint_b.where(no_b, b)
        return one_cell.where(is_known, first), one_cell.where(is_known, second)

    def limit(self, near: Found, operator: KernelOperator) -> Found:
        """Return what was found for the stand-ins, with the value and slopes of the blanks."""
        paid = self.prices[0] * self.masses[0] + self.prices[1] * self.masses[1]
        paid *= operator.orientations // self.slices
        slopes = (
            slope.masked_fill(self.cells(1 - k), self.prices[k]) if slope.dim() else slope
            for k, slope in enumerate(near.slopes)
        )
        return replace(
            near,
            value=paid.where(self.either, near.value),
            slopes=(next(slopes), next(slopes)),
            geometry_slope=near.geometry_slope.masked_fill(self.either[..., None].cpu(), 0),
            defect=near.defect
            if near.defect is None
            else near.defect * ~each_cell(self.either, self.either),
        )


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
    start: Tensor | None = None,
) -> Transport:
    """Return the transport between checked measures, started from any potential of b, or log v."""
    a, b = folded(operator, a) * 2 if a is b else folded(operator, a, b)
    if blanks := _Blanks.among(a, b, penalties):
        a, b = blanks.stand_ins(operator, a, b)
    if start is not None:
        start = start.narrow(-3, 0, b.shape[-3])
    elif potential is not None:
        start = b.log() + potential.narrow(-3, 0, b.shape[-3]) / operator.eps
    scalings = solve_scalings(job, operator, a, b, penalties, start, tols, (True, False))
    found = read_transport(operator, a, b, penalties, scalings, learning)
    if not blanks:
        return found
    found, nowhere = blanks.limit(found, operator), blanks.either[..., None, None, None]
    first, second = (marginal.masked_fill(nowhere, 0) for marginal in found.marginals)
    return replace(
        found,
        value_haar=found.value.where(blanks.either, found.value_haar),
        marginals=(first, second),
        log_scalings=(scalings.logs[0].masked_fill(nowhere, -math.inf), scalings.logs[1]),
    )


def solve_dual(
    job: Job,
    operator: KernelOperator,
    a: Tensor,
    b: Tensor,
    penalties: list[float],
    tols: Tensor | None,
    learning: bool = False,
    sloped: Sequence[bool] = (False, False),
    start: Tensor | None = None,
    checks: bool = False,
) -> Dual:
    """Return only the value and the slopes that are asked for, which saves whole convolutions.

    The measures are checked, and folded if they can be.
    """
    if operator.traits.walled:  # the loop has seen only a corridor of the kernel
        return solve_transport(
            job, operator, a, b, penalties, tols=tols, learning=learning, start=start
        )
    if blanks := _Blanks.among(a, b, penalties):
        a, b = blanks.stand_ins(operator, a, b, sloped)
    scalings = solve_scalings(job, operator, a, b, penalties, start, tols, sloped)
    found = read_dual(operator, a, b, penalties, scalings, learning, sloped, checks)
    return blanks.limit(found, operator) if blanks else found
