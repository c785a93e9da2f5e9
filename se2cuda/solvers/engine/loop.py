"""The scaling loop: v <- prox(K u) / K u, then u <- prox(K v) / K v, in the log domain.

Most iterations take a short cut. Only a plain iteration with the whole kernel can end the loop: it
makes the second marginal exact, so the error of the first is the residual.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from se2cuda._inputs import capturing
from se2cuda.solvers.engine.routes import Route
from se2cuda.solvers.engine.state import Plans

STAGE_TOL = 2e-3

Report = Callable[[int, float], None]  # iterations since the last report, and the worst error


@dataclass(frozen=True)
class Outcome:
    residual: Tensor  # [problems]
    n_iter: int
    stalled: bool = False  # rounding, not max_iter, ended a solve that did not converge


def solve(
    plans: Plans, tol: float, max_iter: int, report: Report, *, warm: bool = False
) -> Outcome:
    """Iterate from plans.log_v. With tol = 0, exactly max_iter times."""
    if capturing(plans.log_u):
        return _iterate_unseen(plans, max_iter)
    used = 0 if warm or not tol else _anneal(plans, tol, max_iter // 2, report)
    outcome = _iterate(plans, tol, max_iter - used, report, warm or used > 0)
    return Outcome(outcome.residual, used + outcome.n_iter, outcome.stalled)


def _iteration(plans: Plans, depth: float, omega: Tensor) -> tuple[Tensor, Tensor]:
    if plans.shortcut:
        plans.shortcut(plans.log_u, plans.log_v)
    second = plans.step(plans.second, depth, omega)
    return plans.step(plans.first, depth, omega), second


def _iterate_unseen(plans: Plans, iterations: int) -> Outcome:
    """With no value read back there is nothing to steer by, so each step is plain and whole."""
    plain = plans.log_u.new_ones(len(plans.weights))
    plans.step(plans.first, math.inf, plain)
    for _ in range(iterations):
        error, _ = _iteration(plans, math.inf, plain)
    return Outcome(torch.maximum(plans.mean(error), plans.resolution()), iterations)


def _iterate(
    plans: Plans, tol: float, max_iter: int, report: Report, warm: bool, prove: bool = True
) -> Outcome:
    route = Route(plans, tol)
    route.start(warm)
    iteration = reported = 0
    while True:
        iteration += 1
        if iteration == max_iter:
            route.close()
        errors = _iteration(plans, route.depth, route.omega)
        if not route.is_due(iteration):
            continue
        route.observe(iteration, errors)
        report(iteration - reported, max(route.errors))
        reported = iteration
        if iteration == max_iter or route.finished or (route.closing and not prove):
            residual = plans.log_u.new_tensor(route.errors)
            return Outcome(residual, iteration, route.finished)


def _anneal(plans: Plans, tol: float, budget: int, report: Report) -> int:
    """Reach a stiff kernel through softer ones. Returns the iterations used.

    Where one step costs many times eps, the scalings must move far, and do so slowly. But they are
    nearly linear in the stiffness, so two solutions predict the next.
    """
    operator = plans.operator
    softer, stages, growth = operator.softer(*plans.log_u.shape[-2:])
    if not stages or budget < 8 * stages:
        return 0
    used, earlier = 0, None
    for stage in softer:
        plans.operator = stage
        used += _iterate(
            plans, max(tol, STAGE_TOL), budget // stages, report, used > 0, prove=False
        ).n_iter
        latest = plans.log_v
        if earlier is None:
            plans.log_v = latest.clone()
        else:
            change = earlier.to(latest.dtype).neg_().add_(latest).nan_to_num_(0, 0, 0)
            plans.log_v = change.mul_(growth).add_(latest)
        earlier = latest
    plans.operator = operator
    return used
