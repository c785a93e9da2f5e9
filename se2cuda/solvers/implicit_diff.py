"""Gradients of a barycenter, by implicit differentiation of its fixed point.

Let R_k average a field over where plan k sends each cell of measure k, let S_k average one over
where each cell of the barycenter mu comes from, and let A_k = 1 - S_k R_k. For a cotangent G, solve

    A_k z_k = eta  for all k,        sum of w_k z_k = G + zeta,

where zeta = 0; or, if debiased, eta = (1 + T) zeta, with T the average over mu's plan to itself.
The gradient by measure k is w_k R_k z_k, and that by weight k is -<eta, log v_k> under mu. The
system is symmetric under sum of w_k <., .>_mu, and memory does not grow with the iterations.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from se2cuda._memory import require_memory
from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.distributed import Ranks
from se2cuda.solvers.engine.preconditioner import Preconditioner
from se2cuda.solvers.symmetry import unfolded

Operator = Callable[[Tensor], Tensor]
FIELDS_A_PLAN = 24  # that are alive at once; measured


class FixedPoint(NamedTuple):
    """Of some problems, folded or not: [problems, members or 1, slices, H, W]."""

    weights: Tensor  # [problems, members]
    centre: Tensor
    log_u: Tensor
    log_v: Tensor
    log_d: Tensor | None

    def unfolded(self, orientations: int) -> "FixedPoint":
        share = self.centre.shape[-3] / orientations
        fields = self.centre * share, self.log_u + math.log(share), self.log_v
        centre, log_u, log_v = (unfolded(field, orientations) for field in fields)
        log_d = None if self.log_d is None else unfolded(self.log_d, orientations)
        return FixedPoint(self.weights, centre, log_u, log_v, log_d)


def _conjugate_residuals(
    apply: Operator,
    precondition: Operator,
    target: Tensor,
    dot: Callable[[Tensor, Tensor], Tensor],
    goal: Tensor,
    max_iter: int,
) -> tuple[Tensor, bool]:
    """For a symmetric operator that need not be definite.

    The goal is for the square of the preconditioned residual, which is about that of the error. The
    residual itself hides smooth errors, the more so the larger the grid.
    """
    solution, lifted = torch.zeros_like(target), precondition(target)
    direction = image = solution
    energy = torch.ones_like(goal)
    for _ in range(max_iter):
        active = dot(lifted, lifted) > goal
        if not active.any():
            return solution, True
        moved = apply(lifted)
        earlier, energy = energy, dot(lifted, moved)
        kept = torch.where(active, energy / earlier, 0).nan_to_num(0, 0, 0)
        direction, image = lifted + kept * direction, moved + kept * image
        lifted_image = precondition(image)
        length = torch.where(active, energy / dot(image, lifted_image), 0).nan_to_num(0, 0, 0)
        solution, lifted = solution + length * direction, lifted - length * lifted_image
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
    size = FIELDS_A_PLAN * point.log_v.nbytes
    ranks.together(lambda: require_memory("a barycenter's gradient", size, cotangent.device))
    weights = point.weights[..., None, None, None].to(point.log_u.dtype)

    def mean(z: Tensor) -> Tensor:
        return ranks.sum((weights * z).sum(1, keepdim=True))

    def expectation(z: Tensor) -> Tensor:
        return (point.centre * z).sum((2, 3, 4), keepdim=True)

    forwards, backwards = operator.averager(point.log_v), operator.averager(point.log_u)
    given = cotangent.to(weights.dtype) - expectation(cotangent)
    start = given.expand_as(point.log_v)
    from_coarser = Preconditioner(operator, point.centre.to(weights.dtype))
    itself = None if point.log_d is None else operator.averager(point.log_d)

    def mismatch(z: Tensor, excess: Tensor) -> tuple[Tensor, Tensor]:
        """A_k z_k - eta, and eta. `excess` is the part of z beyond the start."""
        spread = z - backwards(forwards(z))
        zeta = None if itself is None else mean(excess)
        eta = mean(spread) if itself is None or zeta is None else zeta + itself(zeta)
        return spread - eta, eta

    def precondition(z: Tensor) -> Tensor:
        """Only the differences between members diffuse slowly, and a constant does nothing."""
        smooth = from_coarser(z - expectation(z))
        smooth -= mean(smooth)
        return smooth.sub_(expectation(smooth)).add_(z)

    goal = max(tol, 30 * torch.finfo(weights.dtype).eps) ** 2 * expectation(given.square())
    excess, solved = _conjugate_residuals(
        lambda z: mismatch(z, z)[0],
        precondition,
        -mismatch(start, torch.zeros_like(start))[0],
        lambda y, z: mean(expectation(y * z)),
        goal,
        max_iter,
    )
    z = start + excess
    eta = mismatch(z, excess)[1]
    return weights * forwards(z), -expectation(eta * point.log_v).flatten(1), solved
