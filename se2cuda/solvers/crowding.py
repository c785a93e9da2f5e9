"""Holds the measures along a path under a cap, by one more scaling for each time.

The log of that scaling is the *pressure*, which is negative where the cap binds and otherwise 0.
A sweep sets u, each pressure and v in the order of time, each to what is best given the others, so
it always raises the dual objective. Sweeps alone crawl, so each starts from a point that momentum
has carried on. One that lowers the dual is undone, which leaves plain sweeps in the worst case.
"""

import math
from typing import NamedTuple, cast

import torch
from torch import Tensor

from se2cuda._inputs import widest
from se2cuda._memory import require_memory
from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.paths import Paths
from se2cuda.solvers.engine import parameters
from se2cuda.solvers.engine.policy import Status
from se2cuda.solvers.job import Job

ROUNDINGS = 4  # of the largest scaling, that the hops leave in a marginal
# So far along a direction of the dual, the costs of the paths no longer count beside it.
FAR_AWAY = 1e6


class Scalings(NamedTuple):
    log_u: Tensor
    log_v: Tensor
    pressures: Tensor  # [steps + 1, 1, H, W]

    def towards(self, other: "Scalings", share: float) -> "Scalings":
        """Return the point this share of the way there. Empty cells stay empty."""
        u, v, pressures = (
            x + share * (y - x).nan_to_num(0, 0, 0) for x, y in zip(self, other, strict=True)
        )
        return Scalings(u, v, pressures.clamp_max_(0))


def _dot(masses: Tensor | float, logs: Tensor) -> Tensor:
    return (masses * logs.nan_to_num(0, 0, 0)).sum(dtype=widest(logs))


class Crowd:
    """One transport from a to b, with at most `cap` at each position in between."""

    def __init__(self, operator: KernelOperator, a: Tensor, b: Tensor, cap: float) -> None:
        self._operator, self._form, self.cap = operator, cast(Paths, operator.form), cap
        self._mass = a.sum(dtype=widest(a)).item()
        self._a, self._b = a.to(widest(a)), b.to(widest(b)) * (self._mass / b.sum(dtype=widest(b)))
        self._ahead = a.new_empty(0)

    def _sweep(self, start: Scalings, updates: bool) -> tuple[Scalings, float]:
        """Return the next point, and the worst L1 error that it met, as a share of the mass.

        With no updates only u is set, so that is the residual of the point that it returns.
        """
        log_v, pressures = start.log_v, start.pressures.clone()
        form, backend, steps = self._form.under(pressures), self._operator.backend, self._form.steps
        if self._ahead.dtype != log_v.dtype or not self._ahead.numel():
            self._ahead = log_v.new_empty(0)
            require_memory("bridge", (steps + 1) * log_v.nbytes, log_v.device)
            self._ahead = log_v.new_empty(steps + 1, *log_v.shape)
        ahead, errors = form.fill_ahead(log_v, backend, self._ahead), []
        log_u = (self._a.log() - ahead[0]).where(self._a > 0, -math.inf).to(log_v.dtype)
        for k, behind in form.arrivals(log_u, backend):
            if 0 < k < steps:
                density = ahead[k].add_(behind).logsumexp(0, keepdim=True)
                best = (math.log(self.cap) - density).clamp_max_(0)
                errors.append(
                    ((density + pressures[k]).exp_() - (density + best).exp_()).abs_().sum()
                )
                pressures[k] = best if updates else pressures[k]
        errors.append(((behind + log_v).exp_() - self._b).abs_().sum().to(log_v.dtype))
        if updates:
            log_v = (self._b.log() - behind).where(self._b > 0, -math.inf).to(log_v.dtype)
        return Scalings(log_u, log_v, pressures), torch.stack(errors).max().item() / self._mass

    def _dual(self, point: Scalings) -> float:
        """Return the dual objective over eps and the mass, after a sweep, up to a constant."""
        terms = map(_dot, (self._a, self._b, self.cap), point)
        return float(sum(terms)) / self._mass

    def _rounding(self, point: Scalings) -> float:
        sizes = map(_dot, (self._a, self._b, self.cap), map(torch.abs, point))
        return ROUNDINGS * (1 + float(sum(sizes)) / self._mass) * torch.finfo(point.log_v.dtype).eps

    def _overshoots(self, earlier: Scalings, start: Scalings, found: Scalings) -> bool:
        """Return whether the sweep has pulled against the way that the scalings are going."""
        products = (
            (x - y) * (x - z) for x, y, z in zip(found[1:], start[1:], earlier[1:], strict=True)
        )
        return float(sum(map(_dot, (self._b, self.cap), products))) < 0

    def _check_for_room(self, earlier: Scalings, now: Scalings) -> None:
        """Raise if the drift of the scalings proves that no plan keeps to the cap.

        Far along it, the dual would then pass the cost of any path, which bounds it otherwise.
        """
        drift_u, _, drift = (
            FAR_AWAY * (x - y).to(widest(x)) for x, y in zip(now, earlier, strict=True)
        )
        far = drift_u.where(self._a > 0, -math.inf)
        form = self._form.under(drift.clamp_max_(0))
        arrived = self._operator._replace(form=form)(far)
        dual = self._dual(Scalings(far, -arrived, drift))
        gains = torch.from_numpy(form.hops.moves(*far.shape)[1]).nan_to_num(neginf=0)
        running = 0 if form.running_cost is None else form.running_cost.nan_to_num(posinf=0).max()
        if dual > running - form.steps * gains.min():
            raise ValueError(
                "the mass cannot fit under density_cap on its way from a to b; try a higher cap, "
                "more steps, or a longer reach"
            )

    def solve(self, job: Job, log_v: Tensor, spent: int) -> tuple[Scalings, float]:
        """Go on from a solve with no cap that took this many iterations. Return the residual too."""
        steps, spent = self._form.steps, min(spent, job.max_iter - 1)
        now = Scalings(log_v, log_v, log_v.new_zeros(steps + 1, 1, *log_v.shape[1:]))
        earlier, dual, streak, error, trust = now, -math.inf, 0, 0.0, 1.0
        marked, mark, marked_at, status = now, math.inf, spent, Status.MAX_ITER
        while spent < job.max_iter - 1:
            rounding = self._rounding(now)
            if rounding > parameters.SHARE_OF_TOL * job.tol > 0 and now.log_v.dtype != widest(
                log_v
            ):
                now, earlier = (
                    Scalings._make(x.double() for x in point) for point in (now, earlier)
                )
                continue
            spent += 1
            if error <= max(trust * job.tol, rounding) and job.tol:
                checked, error = self._sweep(now, updates=False)
                if error <= max(job.tol, parameters.NOISE_FLOOR * rounding * (rounding > job.tol)):
                    job.finish(
                        1, spent, [Status.CONVERGED if error <= job.tol else Status.ROUNDING]
                    )
                    return checked, error
                trust, error = trust * job.tol / error if dual > -math.inf else trust, math.inf
                continue
            start = now.towards(earlier, -streak / (streak + 3))
            found, error = self._sweep(start, updates=True)
            job.report(1, spent, error)
            if streak and not self._dual(found) >= dual - rounding:
                streak, error = 0, math.inf
                continue
            streak = 0 if streak and self._overshoots(now, start, found) else streak + 1
            earlier, now, dual = now if dual > -math.inf else found, found, self._dual(found)
            if spent - marked_at >= max(parameters.PATIENCE, marked_at // 2):
                if not error < mark / parameters.PROGRESS:
                    self._check_for_room(marked, now)
                marked, mark, marked_at = now, error, spent
        job.finish(1, spent + 1, [status])
        return self._sweep(now, updates=False)
