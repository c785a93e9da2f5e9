"""Finds the plan of a checked transport, and reads its results off that."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import capturing, field_sums
from se2cuda.autodiff.values import Ends, Plan, Transport, Wanted, read_transport, total
from se2cuda.backends.recording import fields_at_once
from se2cuda.engine import duals
from se2cuda.engine.duals import Measures
from se2cuda.engine.ranks import Ranks
from se2cuda.engine.solve import Solution, Start
from se2cuda.kernels.box import Box
from se2cuda.kernels.domain import SOURCE, TARGET, Domain
from se2cuda.kernels.grid import Grid
from se2cuda.solvers.blanks import Blanks
from se2cuda.solvers.job import Effort, Job, groups, rows
from se2cuda.solvers.request import keeps_its_shape

LEAST_MOVED_SHARE = 1e-12  # of the mean mass; it keeps the weight of a residual within float32


def _moved_mass(a: Tensor, b: Tensor, ratio_a: float, ratio_b: float) -> Tensor:
    """Return the mass of which the residual is a share, for these masses and each eps / rho.

    That is their mean, unless a plan would hold less even if moves were free. A faint measure moves
    so little that any plan would pass for right beside the mean.
    """
    logs = (1 + ratio_a) * ratio_b * a.log() + (1 + ratio_b) * ratio_a * b.log()
    free = (logs / (ratio_a + ratio_b + ratio_a * ratio_b)).exp()
    return free.clamp(LEAST_MOVED_SHARE * (a + b) / 2, (a + b) / 2).nan_to_num(1)


def _dual(
    ends: Ends, domain: Domain, everywhere: Sequence[bool], is_warm: bool
) -> duals.FromMeasures:
    operator, a, b, penalties = ends
    ratios = [operator.eps / rho for rho in penalties]
    if ends.is_balanced:
        given, goal = (Measures.at_mass_one(domain, x) for x in (a, b))
        weights = torch.ones_like(given.log_factor)
    else:
        given, goal = map(Measures.as_given, (a, b), ratios)
        weights = 1 / _moved_mass(total(a), total(b), *ratios).to(a.dtype)[..., None, None, None]
    common: dict[str, Any] = {"domain": domain, "given": given, "ranks": Ranks()}
    if a is b and operator.traits.symmetric and not is_warm:
        return duals.SelfTransport(
            **common, weights=2 * weights, is_read_everywhere=any(everywhere)
        )
    # As in semi-discrete transport, it climbs on the side of the atoms. Coarser cells would blur
    # the borders between the parts of the other side that those take.
    side = TARGET
    if not capturing(a):
        peaks = [field_sums((x / field_sums(x)).square_()) for x in (a, b)]
        side = int((peaks[1] / peaks[0]).log().sum() > 0)
    return duals.Transport(
        **common, weights=weights, goal=goal, side=side, is_read_everywhere=everywhere
    )


def _start(dual: duals.FromMeasures, log_v: Tensor) -> Start:
    if dual.side == TARGET:
        x = log_v - dual.own.masses.log() - dual.own.log_factor
    else:
        x = dual.domain.apply(log_v.contiguous(), SOURCE) / (-1 - dual.eps_over_rho)
    return Start(x.nan_to_num_(0, 0, 0).contiguous())


def _fields(solution: Solution, ends: Ends) -> list[Tensor]:
    """Return a group's part of a `Plan`, at the mass of a."""
    point, (arrived, answer) = solution.point, solution.point.other_side
    sides = [(point.logs, point.returned), (answer, arrived)]
    (log_u, seen_by_a), (log_v, seen_by_b) = sides[:: -1 if solution.dual.side == TARGET else 1]
    if solution.dual.domain.has_gaps:  # with a penalty, mass that no path takes away stays out
        point.logs.masked_fill_(point.returned == -math.inf, -math.inf)
    if ends.is_balanced:
        log_mass = -solution.dual.given.log_factor
        log_u, seen_by_b = log_u + log_mass, seen_by_b + log_mass
    return [log_u, log_v, seen_by_a, seen_by_b, solution.rounding]


def solve_group(
    job: Job,
    ends: Ends,
    domain: Domain,
    everywhere: Sequence[bool],
    tols: Sequence[float] | None,
    log_v: Tensor | None,
) -> tuple[list[Tensor], Effort]:
    """Return the fields of a `Plan` for measures [problems, 1, *cells], and then its rounding."""
    dual = _dual(ends, domain, everywhere, log_v is not None)
    start = None if log_v is None else _start(dual, log_v.to(ends.a.dtype))
    solution = job.solve(dual, start, tols)
    return _fields(solution, ends), Effort.of(solution)


def solve_plan(
    job: Job,
    ends: Ends,
    everywhere: Sequence[bool] = (False, False),
    tols: Tensor | None = None,
    log_v: Tensor | None = None,
) -> tuple[Plan, Effort]:
    """Return the plan between checked measures, from any log v that is near the right one.

    everywhere says for each side whether it needs the other's convolved scaling in empty cells.
    """
    (operator, a, b, penalties), batch = ends, ends.batch
    is_self = penalties[0] == penalties[1] and (a is b or (not capturing(a) and a.equal(b)))
    if box := None if keeps_its_shape(job, operator, a) else Box.around(a, b, operator.traits):
        a, b, log_v = box.crop(a), box.crop(b), None if log_v is None else box.crop(log_v)
    inside = operator.bound(a.shape[-3]) if operator.traits.has_depth else operator
    one_by_one = operator.traits.walled and operator.walled.keeps_corridors(a)
    found, effort = list[list[Tensor]](), Effort()
    for group in groups(batch, a, fields_at_once((), a.device) if one_by_one else 1):
        given = [rows(x, 3, batch, group)[:, None].contiguous() for x in (a, b)[: 2 - is_self]]
        own, its_effort = solve_group(
            job,
            ends._replace(a=given[0], b=given[-1]),
            Grid(inside, a.shape, a.device),
            (False, False) if box else everywhere,
            None if tols is None else tols.expand(batch).flatten()[group].tolist(),
            None if log_v is None else rows(log_v, 3, batch, group)[:, None],
        )
        found.append(own)
        effort = effort.beside(its_effort)
    found = found or [[*[a.new_empty(0, 1, *a.shape[-3:])] * 4, a.new_empty(0)]]
    *fields, rounding = found[0] if len(found) == 1 else map(torch.cat, zip(*found, strict=True))
    fields = [field.view(*batch, *a.shape[-3:]) for field in fields]
    if box:
        fields = [box.paste(field, -math.inf) for field in fields]
        for side in (side for side in (SOURCE, TARGET) if everywhere[side]):
            fields[2 + side] = operator(fields[1 - side], adjoint=side == SOURCE)
    return Plan((fields[0], fields[1]), (fields[2], fields[3]), rounding.view(batch)), effort


def solve_transport(
    job: Job, ends: Ends, wanted: Wanted, tols: Tensor | None = None, log_v: Tensor | None = None
) -> tuple[Transport, Effort]:
    """Return the transport between checked measures, of which some may be blank."""
    if blanks := Blanks.among(ends):
        ends = blanks.stand_ins(wanted.gradients)
    plan, effort = solve_plan(job, ends, wanted.gradients, tols, log_v)
    found = read_transport(ends, plan, wanted)
    return blanks.limit(found) if blanks else found, effort
