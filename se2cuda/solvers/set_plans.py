"""Solves the transports of checked sets, until their values are right too."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from se2cuda.autodiff.values import Ends, Plan, Transport, Wanted, read_transport
from se2cuda.backends.pose_operations import COST_GRADIENT, SQUARES
from se2cuda.kernels.domain import SOURCE, TARGET
from se2cuda.kernels.sets import Sets, as_fields
from se2cuda.solvers.divergence import NEAR_SHARE
from se2cuda.solvers.job import Effort, Job
from se2cuda.solvers.plans import solve_group
from se2cuda.solvers.set_request import SetRequest
from se2cuda.solvers.value_error import FINEST_TOL, UNCERTAIN, allowed_error, finer_aims, mean_mass

FINEST_NEAR_TOL = 1e-7  # for sets that are all but equal


class Solved(NamedTuple):
    """A batch of transports. Its fields are [problems, 1, 1, count]."""

    domain: Sets
    ends: Ends
    found: Transport

    def by_poses(self, side: int) -> Tensor:
        """Return the value's gradient by the poses of a side, [problems, 3, count], in pixels."""
        means = self.domain.means(self.found.log_scalings[1 - side][:, None], side)
        return self.domain.eps * means[:, COST_GRADIENT] * self.found.marginals[side][:, 0]


def solve_sets(
    job: Job,
    request: SetRequest,
    sides: Sequence[int],
    wanted: Wanted,
    tols: Tensor | None = None,
    log_v: Tensor | None = None,
) -> tuple[Solved, Effort]:
    """Return the transport between these two of the sets, from any log v that is near."""
    a, b = (request.sets[side] for side in sides)
    domain = Sets(request.operator, (a.poses, b.poses), (a.masses, b.masses))
    fields = [as_fields(own.masses) for own in request.sets]
    ends = Ends(request.operator, fields[sides[0]], fields[sides[1]], request.penalties)
    start = None if log_v is None or sides[0] == sides[1] else log_v[:, None]
    aims = None if tols is None else tols.tolist()
    (*logs, rounding), effort = solve_group(job, ends, domain, (True, True), aims, start)
    log_u, log_v, seen_by_a, seen_by_b = (x[:, 0] for x in logs)

    def by_weights(log_v: Tensor, marginal: Tensor) -> Tensor:
        squares = domain.means(log_v[:, None], SOURCE)[:, SQUARES] * marginal[:, 0]
        sums = squares.sum(2, dtype=domain.poses[SOURCE].dtype)
        return torch.stack([-2 * w * sums[:, k] for k, w in enumerate(domain.form)], 1)

    ends = ends._replace(a=ends.a[:, 0], b=ends.b[:, 0])
    plan = Plan((log_u, log_v), (seen_by_a, seen_by_b), rounding)
    return Solved(domain, ends, read_transport(ends, plan, wanted, by_weights)), effort


def solve_sets_to_value(
    job: Job, request: SetRequest, wanted: Wanted, is_divergence: bool, log_v: Tensor | None = None
) -> tuple[list[Solved], Effort, Tensor]:
    """Return the transport of a to b, and for a divergence those of each to itself.

    Beside them is which of the answers max_iter has left in doubt.
    """
    pairs = [(SOURCE, TARGET), (SOURCE, SOURCE), (TARGET, TARGET)][: 3 if is_divergence else 1]
    solved, efforts = zip(*(solve_sets(job, request, own, wanted, None, log_v) for own in pairs), strict=True)
    found, effort, eps = list(solved), Effort(), request.operator.eps
    for own in efforts:
        effort = effort.beside(own)
    masses, finest = mean_mass(found[0].ends), max(torch.finfo(found[0].ends.a.dtype).eps, FINEST_TOL)
    aims = torch.full_like(masses, job.tol)
    while job.tol:
        between, *selves = (own.found for own in found)
        answer = between.value - sum(own.value for own in selves) / 2
        defects = [defect[:, 0, 0] for defect in between.defects]
        errors = found[0].domain.carrying_cost(defects, 2 * min(request.penalties))
        excess = (errors / allowed_error(job, eps, answer, masses)).nan_to_num_(math.inf)
        needs = finer_aims(aims, between.residual, excess).where(excess > 1, aims)
        if is_divergence:  # whose root is about the L1 distance between the blurred sets
            near = (NEAR_SHARE * (answer.abs() / (eps * masses)).sqrt()).clamp_min(FINEST_NEAR_TOL)
            needs = needs.minimum(near.where(2 * near < aims, aims)).where(~are_equal(request), aims)
        needs = needs.clamp_min(finest)
        # A problem that has missed its tol is reported as that.
        doubtful = (needs < aims) & (between.residual <= job.tol)
        if not doubtful.any():
            break
        if effort.n_iter >= job.max_iter:
            return found, effort._replace(unmet=UNCERTAIN), doubtful
        aims, more = needs.where(doubtful, aims), Effort()
        further = dataclasses.replace(job, max_iter=job.max_iter - effort.n_iter, progress=False)
        for k, own in enumerate(pairs):
            if not k or (found[k].found.residual > near).any():
                start = found[k].found.log_scalings[TARGET]
                found[k], its_effort = solve_sets(further, request, own, wanted, aims, start)
                more = more.beside(its_effort)
        effort = effort.then(more)
    return found, effort, torch.zeros_like(masses, dtype=torch.bool)


def are_equal(request: SetRequest) -> Tensor:
    """Return for each problem whether its two sets are the same, row by row once they are sorted."""
    a, b = request.sets
    if a.masses.shape != b.masses.shape:
        return a.masses.new_zeros(len(a.masses), dtype=torch.bool)
    return ((a.masses == b.masses) & ((a.poses == b.poses).all(2) | (a.masses == 0))).all(1)
