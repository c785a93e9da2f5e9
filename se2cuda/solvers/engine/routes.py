"""Steers the scaling loop along the cheapest route that is still right.

stencils of growing depth  ->  the whole kernel      as the plan outgrows their reach or range
float32                    ->  float64               if the scalings outgrow its precision
over-relaxed steps         ->  one plain, whole step whenever that might end the loop
"""

import math

import torch
from torch import Tensor

from se2cuda.solvers.engine.relaxation import Relaxation
from se2cuda.solvers.engine.state import Plans

FINEST_IN_FLOAT32 = 1e-6  # a float32 result can hold no finer tolerance, however it was computed
LEAST_AIM = 0.8  # the share of its tolerance that a solver may aim at


def stencil_depths(tol: float, dtype: torch.dtype) -> list[float]:
    """Past the last of these, the whole kernel costs about as much."""
    first = 14.3 - math.log(min(max(tol, 8 * torch.finfo(dtype).eps), 1e-2))
    return [first + deeper for deeper in (0, 10, 22, 38)]


class Route:
    def __init__(self, plans: Plans, tol: float) -> None:
        self.plans, self.tol = plans, tol
        self.depths = [*stencil_depths(tol, plans.log_u.dtype), math.inf]
        problems = len(plans.weights)
        self.relaxations = [Relaxation() for _ in range(problems)]
        self.omega = plans.log_u.new_ones(problems)
        self.errors = [math.inf] * problems
        self.closing = self.finished = False
        self._resolution = [0.0] * problems
        self._records = [(math.inf, 0)] * problems  # the lowest error, and when
        self._audit_at, self._audited_error = 4, math.inf
        self._close_below = 1.5 * tol  # a plain step has less error than the relaxed one before it
        self._interval = 2 if plans.log_u.device.type == "cpu" else 4  # a GPU stalls on each look

    @property
    def depth(self) -> float:
        return math.inf if self.closing else self.depths[0]

    def start(self, warm: bool) -> None:
        """Take the first half step. A stencil that is too short would spoil a warm start."""
        self.plans.step(self.plans.first, math.inf if warm else self.depth, self.omega)
        if warm:
            mass = self.plans.aimed_mass()  # which that step has just made the plans' own
            self._deepen_to_see(0, mass, (1e-3 * mass).tolist(), math.inf)

    def close(self) -> None:
        self.closing, self.omega = True, torch.ones_like(self.omega)

    def is_due(self, iteration: int) -> bool:
        return self.closing or iteration <= 4 or iteration % self._interval == 0

    def observe(self, iteration: int, errors: tuple[Tensor, Tensor]) -> None:
        """Take the errors of both sides, and choose the route of the next iterations."""
        self.errors, others = self.plans.mean(torch.stack(errors)).tolist()
        if self.closing:
            self._judge(iteration)
        elif not math.isfinite(sum(self.errors) + sum(others)):
            self._deepen(iteration, len(self.depths))
        else:
            for k, error in enumerate(self.errors):
                self.relaxations[k].observe(iteration, error)
                if error < 0.95 * self._records[k][0]:
                    self._records[k] = error, iteration
            self.closing = self._all_done(iteration, self._close_below)
            if iteration >= self._audit_at and not self.closing:
                self._audit(iteration)
        omegas = [1.0 if self.closing else relaxation.omega for relaxation in self.relaxations]
        self.omega = self.plans.log_u.new_tensor(omegas)

    def _all_done(self, iteration: int, below: float) -> bool:
        """Whether each error is small, or has sat for long at the level of rounding."""
        states = zip(self.errors, self._resolution, self._records, strict=True)
        return self.tol > 0 and all(
            error <= below or (error < 100 * rounding and iteration - when > 30 + when / 4)
            for error, rounding, (_, when) in states
        )

    def _judge(self, iteration: int) -> None:
        self._resolution = self.plans.resolution().tolist()
        self.errors = [max(pair) for pair in zip(self.errors, self._resolution, strict=True)]
        self.closing, self.finished = False, self._all_done(iteration, self.tol)
        if self.finished and max(self.errors) <= self.tol:
            return
        if self._widen(iteration):
            self.finished = False
        elif max(self.errors) > 2 * self._close_below:  # far worse than the stencil had it
            self._deepen(iteration, 1)
        if max(self._resolution) < self.tol:
            self._close_below = max(self._close_below / 1.5, self.tol / 3)
        else:
            self._close_below = -1.0  # only a stall can end this

    def _audit(self, iteration: int) -> None:
        self._audit_at = iteration + min(iteration, max(8, iteration // 2))
        self._resolution = self.plans.resolution().tolist()
        self._widen(iteration)
        # The next stencil may be blind to the same long moves. If it is, the error stands still.
        stuck = iteration >= 16 and max(self.errors) > 0.7 * self._audited_error
        self._audited_error = max(self.errors)
        if len(self.depths) == 1:
            return
        states = zip(self.errors, self._resolution, strict=True)
        allowed = [max(self.tol / 4, error / 50, rounding) for error, rounding in states]
        reach = math.inf if stuck else self.depths[1]
        self._deepen_to_see(iteration, self.plans.mass(reach), allowed, reach)

    def _deepen_to_see(
        self, iteration: int, mass: Tensor, allowed: list[float], reach: float
    ) -> None:
        """Until a stencil misses no more of each problem's mass than is allowed, or is at reach."""
        while self.depths[0] < reach:
            missed = (mass - self.plans.mass(self.depths[0])).tolist()
            if all(m <= most for m, most in zip(missed, allowed, strict=True)):
                break
            self._deepen(iteration, 1)

    def _deepen(self, iteration: int, rungs: int) -> None:
        if len(self.depths) > 1:
            self.depths = self.depths[rungs:] or [math.inf]
            self._forget(iteration)

    def _widen(self, iteration: int) -> bool:
        plans = self.plans
        possible = plans.log_u.dtype == torch.float32 and plans.log_u.device.type != "mps"
        if (
            not possible
            or self.tol < LEAST_AIM * FINEST_IN_FLOAT32
            or 10 * max(self._resolution) < self.tol
        ):
            return False
        plans.log_u, plans.log_v = plans.log_u.double(), plans.log_v.double()
        self._resolution = [0.0] * len(self.errors)
        self._forget(iteration)
        return True

    def _forget(self, iteration: int) -> None:
        self._records = [(math.inf, iteration)] * len(self.errors)
        for relaxation in self.relaxations:
            relaxation.restart(iteration)
