"""Holds the measures along a path under a cap, by one more scaling for each time.

The log of that scaling is the *pressure*, which is negative where the cap binds and otherwise 0.
A sweep goes from a to b and back, and sets each scaling to what is best given the others, so it
always raises the dual objective. Sweeps alone crawl, so each starts from a point that momentum has
carried on; going both ways is what keeps that from swinging. A sweep that lowers the dual is
undone, which leaves plain ones in the worst case.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, cast

import torch
from torch import Tensor

from se2cuda._inputs import widest
from se2cuda._memory import require_memory
from se2cuda.autodiff.values import Ends
from se2cuda.engine.watch import FIRST_PATIENCE, SHARE_OF_TOL, Status
from se2cuda.paths.form import Paths
from se2cuda.solvers.job import Effort, Job

ROUNDINGS = 4  # of the largest scaling, that the hops leave in a marginal
FLOOR = 100  # times that rounding, under which no further sweep is of use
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


class _End(NamedTuple):
    """A measure at one end, and eps over the price of straying from it."""

    measure: Tensor
    give: float

    def scaling(self, arrived: Tensor) -> Tensor:
        logs = self.measure.log() - arrived / (1 + self.give)
        return logs.where((self.measure > 0) & (arrived > -math.inf), -math.inf).to(arrived.dtype)

    def asked(self, log_scaling: Tensor) -> Tensor:
        """Return the marginal that goes with a scaling."""
        if not self.give:
            return self.measure
        logs = (1 + self.give) * self.measure.log() - self.give * log_scaling
        return logs.exp_().where(log_scaling > -math.inf, 0)

    def term(self, log_scaling: Tensor) -> Tensor:
        """Return this end's part of the dual over eps, less a constant."""
        if not self.give:
            return _dot(self.measure, log_scaling)
        return -self.asked(log_scaling).sum() / self.give


def _dot(masses: Tensor | float, logs: Tensor) -> Tensor:
    return (masses * logs.nan_to_num(0, 0, 0)).sum(dtype=widest(logs))


class Crowd:
    """One transport from a to b, with at most `cap` at each position in between."""

    def __init__(self, ends: Ends, cap: float, room: Tensor) -> None:
        """Prepare the sweeps. room is a field for each time, which may be overwritten."""
        operator, a, b, penalties = ends
        self._operator, self._form, self.cap = operator, cast(Paths, operator.form), cap
        first, second = a.to(widest(a)), b.to(widest(b))
        if min(penalties) == math.inf:
            second = second * (first.sum() / second.sum())
        self._mass = (first.sum() + second.sum()).item() / 2
        self._a, self._b = map(_End, (first, second), (operator.eps / rho for rho in penalties))
        self._resolution = torch.finfo(a.dtype).eps  # results are rounded to the type of the input
        self._others = room  # at each time, what comes from the other end

    def _sweep(self, start: Scalings, updates: bool) -> tuple[Scalings, float]:
        """Return the next point, and the worst L1 error that it met, as a share of the mass.

        With no updates only u is set, so that is the residual of the point that it returns.
        """
        log_v, pressures, errors = start.log_v, start.pressures.clone(), []
        form, backend, steps = self._form.under(pressures), self._operator.backend, self._form.steps
        if self._others.dtype != log_v.dtype:
            require_memory("a bridge in float64", (steps + 1) * log_v.nbytes, log_v.device)
            self._others = log_v.new_empty(steps + 1, *log_v.shape)

        def walk(logs: Tensor, adjoint: bool) -> Tensor:
            """Meet what came from the other end at each time, and leave this in its place."""
            for k, own in form.arrivals(logs, backend, adjoint):
                if 0 < k < steps:
                    density = self._others[k].add_(own).logsumexp(0, keepdim=True)
                    best = (math.log(self.cap) - density).clamp_max_(0)
                    errors.append(
                        ((density + pressures[k]).exp_() - (density + best).exp_()).abs_().sum()
                    )
                    self._others[k], pressures[k] = own, best if updates else pressures[k]
            return own

        log_u = self._a.scaling(form.fill_ahead(log_v, backend, self._others)[0])
        arrived = walk(log_u, adjoint=False)
        errors.append(
            ((arrived + log_v).exp_() - self._b.asked(log_v)).abs_().sum().to(log_v.dtype)
        )
        error = torch.stack(errors).max()
        if updates:
            log_v = self._b.scaling(arrived)
            log_u = self._a.scaling(walk(log_v, adjoint=True))
        return Scalings(log_u, log_v, pressures), error.item() / self._mass

    def _mean(self, log_u: Tensor, log_v: Tensor, pressures: Tensor) -> float:
        """Return their sum under a, b and the cap, over the mass."""
        total = (
            _dot(self._a.measure, log_u) + _dot(self._b.measure, log_v) + _dot(self.cap, pressures)
        )
        return total.item() / self._mass

    def _dual(self, log_u: Tensor, log_v: Tensor, pressures: Tensor) -> float:
        """Return the dual objective after a sweep, over eps and the mass, less a constant."""
        total = self._a.term(log_u) + self._b.term(log_v) + _dot(self.cap, pressures)
        return (total - self._a.asked(log_u).sum()).item() / self._mass

    def _rounding(self, point: Scalings) -> float:
        size = 1 + self._mean(*(logs.abs() for logs in point))
        return ROUNDINGS * size * torch.finfo(point.log_v.dtype).eps

    def _climb(self, now: Scalings, tol: float) -> Iterator[tuple[Scalings, float]]:
        """Yield the best point after each sweep, and the error that the sweep met."""
        earlier, streak = now, 0
        while True:
            start = now.towards(earlier, -streak / (streak + 3))  # Nesterov's momentum
            found, error = self._sweep(start, updates=True)
            rounding = self._rounding(found)
            if streak and not self._dual(*found) >= self._dual(*now) - rounding:
                streak, error = 0, math.inf
            else:  # the momentum also ends if the sweep has pulled against it
                pulls = ((x - y) * (x - z) for x, y, z in zip(found, start, now, strict=True))
                streak = 0 if streak and self._mean(*pulls) < 0 else streak + 1
                earlier, now = now, found
            if rounding > SHARE_OF_TOL * tol > 0:
                now = Scalings._make(logs.to(widest(logs)) for logs in now)
            yield now, error

    def _check_for_room(self, earlier: Scalings, now: Scalings) -> None:
        """Raise if the drift of the scalings proves that no plan keeps to the cap.

        Far along it, the dual would then pass the cost of any path, which bounds it otherwise.
        """
        if self._a.give and self._b.give:  # the plan may be as small as need be
            return
        *drifts, drift = (
            FAR_AWAY * (x - y).to(widest(x)) for x, y in zip(now, earlier, strict=True)
        )
        backwards = bool(self._b.give)  # towards an end that is fixed
        start, goal = (self._b, self._a) if backwards else (self._a, self._b)
        far = torch.zeros_like(drifts[0]) if start.give else drifts[0]
        far.masked_fill_(start.measure == 0, -math.inf)
        form = self._form.under(drift.clamp_max_(0))
        arrived = self._operator._replace(form=form)(far, adjoint=backwards)
        dual = _dot(start.measure, far) - _dot(goal.measure, arrived) + _dot(self.cap, drift)
        if dual > goal.measure.sum() * form.dearest_path(far):
            raise ValueError(
                "the mass cannot fit under density_cap on its way from a to b; try a higher cap, "
                "more steps, or a longer reach"
            )

    def solve(
        self, job: Job, log_u: Tensor, log_v: Tensor, spent: int
    ) -> tuple[Scalings, float, Effort]:
        """Go on from a solve with no cap that took this many iterations. Return a residual too."""
        now = Scalings(log_u, log_v, log_v.new_zeros(self._form.steps + 1, 1, *log_v.shape[1:]))
        tol = job.tol and max(job.tol, self._resolution)
        sweeps, error, aim = self._climb(now, tol), math.inf, tol
        marked, mark, marked_at = now, math.inf, spent
        for n_iter in range(spent + 1, job.max_iter):
            floor = FLOOR * self._rounding(now) * (now.log_v.dtype == widest(log_v))
            if tol and error <= max(aim, floor):
                checked, residual = self._sweep(now, updates=False)
                if residual <= max(tol, floor):
                    status = Status.CONVERGED if residual <= tol else Status.ROUNDING
                    effort = Effort(n_iter, frozenset([status]))
                    return checked, max(residual, self._resolution / 4), effort
                aim, error = aim * tol / residual, math.inf
                continue
            now, error = next(sweeps)
            job.report(1, n_iter, error)
            if n_iter - marked_at >= max(FIRST_PATIENCE, marked_at // 2):
                if not error < mark / 2:
                    self._check_for_room(marked, now)
                marked, mark, marked_at = now, error, n_iter
        return *self._sweep(now, updates=False), Effort(job.max_iter, frozenset([Status.MAX_ITER]))
