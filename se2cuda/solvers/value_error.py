"""Goes on with a transport until its value is right too, and not only its marginals.

A share of the mass that is under tol can be most of the value, if it has far to go. So the error of
the value is estimated, as the cost of carrying away what the marginals still lack.
"""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from se2cuda.autodiff.values import Ends, Transport, Wanted, total
from se2cuda.kernels.carrying import carrying_cost
from se2cuda.solvers.job import Effort, Job
from se2cuda.solvers.plans import solve_transport

# The estimate may be this share of the answer, or as many times tol. It is about twice the error.
LEAST_SHARE, SHARE_A_TOL = 8e-3, 8
SMALLEST_ANSWER = 1e-3  # of eps times the mass; one near 0 is held to this much instead
MARGIN = 0.3  # by which a further solve aims under what seems enough, so that few are needed
FINEST_TOL = 1e-11  # about what float64 can reach on a large grid
UNCERTAIN = "its value was certain: the little mass that is left may have far to go"


def _merged(whole: Any, part: Any, where: Tensor) -> Any:
    """Return a result with the problems of `part` in their places."""
    if isinstance(whole, Transport):
        return Transport(*_merged(tuple(vars(whole).values()), tuple(vars(part).values()), where))
    if isinstance(whole, tuple):
        return tuple(_merged(*pair, where) for pair in zip(whole, part, strict=True))
    if not part.dim():  # as a gradient is that was not wanted
        return whole
    merged = whole.to(torch.promote_types(whole.dtype, part.dtype), copy=True)
    merged[where.to(merged.device)] = part.to(merged)
    return merged


def allowed_error(job: Job, eps: float, answers: Tensor, masses: Tensor) -> Tensor:
    """Return how far each answer may be off, for measures of these masses."""
    share = max(LEAST_SHARE, SHARE_A_TOL * job.tol)
    return share * answers.abs().maximum(SMALLEST_ANSWER * eps * masses)


def finer_aims(aims: Tensor, residuals: Tensor, excess: Tensor) -> Tensor:
    """Return the residuals that should cure errors of this many times what is allowed."""
    return aims.minimum(residuals.to(aims)) * MARGIN / excess


def mean_mass(ends: Ends) -> Tensor:
    return (total(ends.a) + total(ends.b)) * ends.copies / 2


def solve_to_value(
    job: Job,
    ends: Ends,
    wanted: Wanted,
    tols: Tensor | None = None,
    log_v: Tensor | None = None,
    offset: Tensor | float = 0.0,
) -> tuple[Transport, Effort, Tensor]:
    """Return `solve_transport`, and which of the values max_iter has left in doubt.

    The answer that must be right is each value less the offset.
    """
    found, effort = solve_transport(job, ends, wanted, tols, log_v)
    doubtful = torch.zeros_like(found.value, dtype=torch.bool)
    if not job.tol or not doubtful.numel():
        return found, effort, doubtful
    operator, (a, b) = ends.operator, torch.broadcast_tensors(ends.a, ends.b)
    masses, finest = mean_mass(ends), max(torch.finfo(a.dtype).eps, FINEST_TOL)
    aims = found.value.new_full(masses.shape, job.tol) if tols is None else tols.to(found.value)
    allowed = allowed_error(job, operator.eps, found.value - offset, masses)
    most = 2 * min(ends.penalties)
    errors = carrying_cost(operator, found.defects[1] - found.defects[0], b, most, allowed)
    while True:
        excess = errors / allowed
        # A problem that has missed its tol is reported as that.
        doubtful = (excess > 1) & (aims > finest) & (found.residual <= job.tol)
        if not doubtful.any():
            return found, effort, doubtful
        if effort.n_iter >= job.max_iter:
            return found, effort._replace(unmet=UNCERTAIN), doubtful
        aims = finer_aims(aims, found.residual, excess).clamp_min(finest).where(doubtful, aims)
        further = dataclasses.replace(job, max_iter=job.max_iter - effort.n_iter, progress=False)
        some, start = ends._replace(a=a[doubtful], b=b[doubtful]), found.log_scalings[1][doubtful]
        part, more = solve_transport(further, some, wanted, aims[doubtful].cpu(), start)
        found, effort = _merged(found, part, doubtful), effort.then(more)
        allowed = allowed_error(job, operator.eps, found.value - offset, masses)
        defect = part.defects[1] - part.defects[0]
        errors[doubtful] = carrying_cost(operator, defect, some.b, most, allowed[doubtful])
