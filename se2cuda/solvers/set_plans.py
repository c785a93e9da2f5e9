"""Solves the transports of checked sets, until their values are right too."""

import dataclasses
import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from se2cuda._inputs import widest
from se2cuda.autodiff.values import Ends, Plan, Transport, Wanted, read_transport
from se2cuda.backends.pose_operations import COST_GRADIENT, SQUARES
from se2cuda.kernels.domain import SOURCE, TARGET
from se2cuda.kernels.sets import Sets
from se2cuda.solvers.divergence import NEAR_SHARE
from se2cuda.solvers.job import Effort, Job
from se2cuda.solvers.plans import solve_group
from se2cuda.solvers.set_request import SetRequest
from se2cuda.solvers.value_error import FINEST_TOL, UNCERTAIN, allowed_error, finer_aims, mean_mass

FINEST_NEAR_TOL = 1e-7  # for sets that are all but equal


class SetTransport:
    """A batch of transports between two of a request's sets. Fields are [problems, 1, 1, count]."""

    found: Transport  # by the latest solve

    def __init__(self, request: SetRequest, sides: Sequence[int], wanted: Wanted) -> None:
        a, b = (request.sets[side] for side in sides)
        self.domain = Sets(request.operator, (a.poses, b.poses), (a.masses, b.masses))
        self.ends = Ends(
            request.operator, a.masses[:, None, None], b.masses[:, None, None], request.penalties
        )
        self._is_to_itself, self._wanted = a is b, wanted

    def solve(self, job: Job, tols: Tensor | None = None, log_v: Tensor | None = None) -> Effort:
        """Solve it, from any log v that is near. One to itself is quicker from its own start."""
        a, b = self.ends.a[:, None], self.ends.b[:, None]
        ends = self.ends._replace(a=a, b=a if self._is_to_itself else b)
        start = None if log_v is None or self._is_to_itself else log_v[:, None]
        aims = None if tols is None else tols.tolist()
        fields, effort = [a, b, a, b, a.new_empty(0)], Effort()
        if len(a):
            fields, effort = solve_group(job, ends, self.domain, (True, True), aims, start)
        *logs, rounding = fields
        log_u, log_v, seen_by_a, seen_by_b = (x[:, 0] for x in logs)
        plan = Plan((log_u, log_v), (seen_by_a, seen_by_b), rounding)
        self.found = read_transport(self.ends, plan, self._wanted, self._by_weights)
        return effort

    def _by_weights(self, log_v: Tensor, marginal: Tensor) -> Tensor:
        squares = self.domain.means(log_v[:, None], SOURCE)[:, SQUARES] * marginal[:, 0]
        sums = squares.sum(2, dtype=widest(squares))
        return torch.stack([-2 * w * sums[:, k] for k, w in enumerate(self.domain.form)], 1)

    def by_poses(self, side: int) -> Tensor:
        """Return the value's gradient by the poses of a side, [problems, 3, count], in pixels."""
        means = self.domain.means(self.found.log_scalings[1 - side][:, None], side)
        return self.domain.eps * means[:, COST_GRADIENT] * self.found.marginals[side][:, 0]


def solve_sets_to_value(
    job: Job, request: SetRequest, transports: Sequence[SetTransport], log_v: Tensor | None
) -> tuple[Effort, Tensor]:
    """Solve a transport of a to b, and for a divergence those of each to itself after it.

    Return the effort, and which of the answers max_iter has left in doubt.
    """
    (between, *selves), eps = transports, request.operator.eps
    effort = functools.reduce(Effort.beside, (own.solve(job, None, log_v) for own in transports))
    masses, finest = mean_mass(between.ends), max(torch.finfo(between.ends.a.dtype).eps, FINEST_TOL)
    aims = torch.full_like(masses, job.tol)
    while job.tol and len(masses):
        found = between.found
        answer = found.value - sum(own.found.value for own in selves) / 2
        defects = [defect[:, 0, 0] for defect in found.defects]
        errors = between.domain.carrying_cost(defects, 2 * min(request.penalties))
        excess = errors / allowed_error(job, eps, answer, masses)
        needs = finer_aims(aims, found.residual, excess).where(excess > 1, aims)
        # The root of a divergence in eps is about the L1 distance between the blurred sets.
        near = (NEAR_SHARE * (answer.abs() / (eps * masses)).sqrt()).clamp_min(FINEST_NEAR_TOL)
        if selves:
            needs = needs.minimum(near.where(2 * near < aims, aims))
            needs = aims.where(are_equal(request), needs)
        # A problem that has missed its tol is reported as that.
        doubtful = (needs.clamp_min_(finest) < aims) & (found.residual <= job.tol)
        if not doubtful.any():
            break
        if effort.n_iter >= job.max_iter:
            return effort._replace(unmet=UNCERTAIN), doubtful
        aims = needs.where(doubtful, aims)
        further = dataclasses.replace(job, max_iter=job.max_iter - effort.n_iter, progress=False)
        again = [between, *(own for own in selves if (own.found.residual > near).any())]
        more = (own.solve(further, aims, found.log_scalings[TARGET]) for own in again)
        effort = effort.then(functools.reduce(Effort.beside, more))
    return effort, torch.zeros_like(masses, dtype=torch.bool)


def are_equal(request: SetRequest) -> Tensor:
    """Return for each problem whether its two sets are the same, once they are sorted."""
    a, b = request.sets
    if a.masses.shape != b.masses.shape:
        return a.masses.new_zeros(len(a.masses), dtype=torch.bool)
    return ((a.masses == b.masses) & ((a.poses == b.poses).all(2) | (a.masses == 0))).all(1)
