"""Gradients of a barycenter, by implicit differentiation of its fixed point.

Let R_k average a field over where plan k sends each cell of measure k, let S_k average one over
where each cell of the barycenter mu comes from, and let A_k = 1 - S_k R_k. For a cotangent G, solve

    A_k z_k = eta  for all k,        sum of w_k z_k = G + zeta,

where zeta = 0; or, if debiased, eta = (1 + T) zeta, with T the average over mu's plan to itself.
The gradient by measure k is w_k R_k z_k, and that by weight k is -<eta, log v_k> under mu. The
system is symmetric under sum of w_k <., .>_mu, and memory does not grow with the iterations.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.distributed import Ranks

Operator = Callable[[Tensor], Tensor]


class FixedPoint(NamedTuple):
    """Of some problems, with all orientations: [problems, members or 1, N, H, W]."""

    weights: Tensor  # [problems, members]
    centre: Tensor
    log_u: Tensor
    log_v: Tensor
    log_d: Tensor | None


def _conjugate_residuals(
    apply: Operator,
    target: Tensor,
    dot: Callable[[Tensor, Tensor], Tensor],
    goal: Tensor,
    max_iter: int,
) -> tuple[Tensor, bool]:
    """For a symmetric operator that need not be definite. Stops where dot(r, r) <= goal."""
    solution, residual = torch.zeros_like(target), target
    direction = image = solution
    energy = torch.ones_like(goal)
    for _ in range(max_iter):
        active = dot(residual, residual) > goal
        if not active.any():
            return solution, True
        moved = apply(residual)
        earlier, energy = energy, dot(residual, moved)
        kept = torch.where(active, energy / earlier, 0).nan_to_num(0, 0, 0)
        direction, image = residual + kept * direction, moved + kept * image
        length = torch.where(active, energy / dot(image, image), 0).nan_to_num(0, 0, 0)
        solution, residual = solution + length * direction, residual - length * image
    return solution, False


def gradients(
    operator: KernelOperator,
    ranks: Ranks,
    point: FixedPoint,
    cotangent: Tensor,
    tol: float,
    max_iter: int,
) -> tuple[Tensor, Tensor, bool]:
    """By the measures and by the weights, each up to a constant; and whether they converged."""
    weights = point.weights[..., None, None, None].to(point.log_u.dtype)

    def mean(z: Tensor) -> Tensor:
        return ranks.sum((weights * z).sum(1, keepdim=True))

    def expectation(z: Tensor) -> Tensor:
        return (point.centre * z).sum((2, 3, 4), keepdim=True)

    forwards, backwards = operator.averager(point.log_v), operator.averager(point.log_u)
    given = cotangent.to(weights.dtype) - expectation(cotangent)
    start = given.expand_as(point.log_v)
    itself = None if point.log_d is None else operator.averager(point.log_d)

    def mismatch(z: Tensor, excess: Tensor) -> tuple[Tensor, Tensor]:
        """A_k z_k - eta, and eta. `excess` is the part of z beyond the start."""
        spread = z - backwards(forwards(z))
        zeta = None if itself is None else mean(excess)
        eta = mean(spread) if itself is None or zeta is None else zeta + itself(zeta)
        return spread - eta, eta

    goal = max(tol, 30 * torch.finfo(weights.dtype).eps) ** 2 * expectation(given.square())
    excess, solved = _conjugate_residuals(
        lambda z: mismatch(z, z)[0],
        -mismatch(start, torch.zeros_like(start))[0],
        lambda y, z: mean(expectation(y * z)),
        goal,
        max_iter,
    )
    z = start + excess
    eta = mismatch(z, excess)[1]
    return weights * forwards(z), -expectation(eta * point.log_v).flatten(1), solved
