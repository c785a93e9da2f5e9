"""Gradients of a barycenter, by implicit differentiation of its fixed point.

Let R_k average a field over where plan k sends each cell of measure k, let S_k average one over
where each cell of the barycenter mu comes from, and let A_k = 1 - S_k R_k. For a cotangent G, solve

    A_k z_k = eta  for all k,        sum of w_k z_k = G + zeta,

where zeta = 0; or, if debiased, eta = (1 + T) zeta, with T the average over mu's plan to itself.
The gradient by measure k is w_k R_k z_k, and that by weight k is -<eta, log v_k> under mu. The
system is symmetric under sum of w_k <., .>_mu, and memory does not grow with the iterations.

With a penalty, phi = rho / (rho + eps) multiplies R_k and S_k, and member k has the marginal
beta_k mu with beta_k = v_k^(-eps / rho), so each w_k above is w_k beta_k. Measure k then
sends (K^T v_k / K^T 1)^(1 - phi) times its mass, and its gradient has that factor in place of phi.

A change of the kernel moves log K v_k by some r_k, and log K u_k by s_k. That moves the loss by the
sum of w_k (<z_k, s_k> - <R_k z_k, r_k>), each under that plan's marginal.
"""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from se2cuda._memory import require_memory
from se2cuda.autodiff.averaging import OutlierError, PrunedAverager
from se2cuda.autodiff.preconditioner import Preconditioner
from se2cuda.backends.formulas import LARGEST_LOG_MASS
from se2cuda.engine.ranks import Ranks
from se2cuda.kernels.domain import SOURCE, TARGET
from se2cuda.kernels.grid import Grid, unfolded
from se2cuda.kernels.learnable import by_geometry
from se2cuda.kernels.operator import KernelOperator

PRUNED_ITERATIONS = 40  # before it starts anew with exact averages; images take 8 to 20
Operator = Callable[[Tensor], Tensor]
FIELDS_A_PLAN = 32  # that are alive at once, with the pair lists


class FixedPoint(NamedTuple):
    """The solved plans of some problems, folded or not: [problems, members or 1, slices, H, W]."""

    weights: Tensor  # [problems, members]
    centre: Tensor
    log_u: Tensor
    log_v: Tensor
    log_d: Tensor | None
    log_mass: Tensor | float = 0.0  # that was taken out of log u

    def unfolded(self, orientations: int) -> "FixedPoint":
        share = self.centre.shape[-3] / orientations
        fields = self.centre * share, self.log_u + math.log(share), self.log_v
        centre, log_u, log_v = (unfolded(field, orientations) for field in fields)
        log_d = None if self.log_d is None else unfolded(self.log_d, orientations)
        return FixedPoint(
            self.weights, centre, log_u, log_v, log_d, self.log_mass - math.log(share)
        )


def _conjugate_residuals(
    apply: Operator,
    precondition: Operator,
    target: Tensor,
    dot: Callable[[Tensor, Tensor], Tensor],
    goal: Tensor,
    max_iter: int,
) -> tuple[Tensor, bool]:
    """Solve a linear system for a symmetric operator that need not be definite.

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


class Gradients(NamedTuple):
    """The gradients at mass 1, and up to a constant."""

    measures: Tensor
    weights: Tensor
    geometry: Tensor  # [4], summed over the problems and the ranks; zero unless it was asked for
    converged: bool


def gradients(
    operator: KernelOperator,
    ranks: Ranks,
    point: FixedPoint,
    cotangent: Tensor,
    tol: float,
    max_iter: int,
    eps_over_rho: float,
    wants_weights: bool,
    learning: bool,
) -> Gradients:
    """Return the gradients for a cotangent of the barycenters. Those not asked for are zero."""
    size = FIELDS_A_PLAN * point.log_v.nbytes
    ranks.together(lambda: require_memory("a barycenter's gradient", size, cotangent.device))
    weights = shares = point.weights[..., None, None, None].to(point.log_u.dtype)
    firmness, freedom = 1 / (1 + eps_over_rho), eps_over_rho / (1 + eps_over_rho)
    if eps_over_rho:
        log_beta = (-eps_over_rho * point.log_v).clamp_max(LARGEST_LOG_MASS)
        log_beta.masked_fill_(point.log_v == -math.inf, -math.inf)  # where no path brings mass
        shares = weights * log_beta.exp()

    def summed(z: Tensor) -> Tensor:
        return ranks.sum(z.sum(1, keepdim=True))

    def mean(z: Tensor) -> Tensor:
        return summed(shares * z)

    def expectation(z: Tensor) -> Tensor:
        return (point.centre * z).sum((2, 3, 4), keepdim=True)

    log_v, log_d = point.log_v, point.log_d
    if log_d is not None:  # cells that debiasing empties stay empty nearby, and have no equation
        log_v, log_d = (log.masked_fill(point.centre == 0, -math.inf) for log in (log_v, log_d))
    log_seen = operator(point.log_v, adjoint=True)
    sending = (point.log_u + log_seen).exp()
    given = cotangent.to(weights.dtype) - (0 if eps_over_rho else expectation(cotangent))
    start = given.expand_as(point.log_v)
    itself = None if log_d is None else operator.averager(log_d)

    def mismatch(z: Tensor, excess: Tensor, returned: Tensor) -> tuple[Tensor, Tensor]:
        """Return A_k z_k - eta, and eta, from the part of z beyond the start, and S_k R_k z_k."""
        spread = z.sub(returned, alpha=firmness**2)
        zeta = None if itself is None else mean(excess)
        eta = mean(spread) if itself is None or zeta is None else zeta + itself(zeta)
        return spread - eta, eta

    def precondition(z: Tensor) -> Tensor:
        """Add the smooth part of the differences between members, which alone diffuse slowly."""
        if from_coarser is None:
            return z
        smooth = from_coarser(z - expectation(z))
        smooth -= mean(smooth)
        return smooth.sub_(expectation(smooth)).add_(z)

    # The levels give an error to within a factor of 2. With a penalty there are none, but no error
    # is over 1 / (1 - phi^2) times its residual.
    domain = Grid(operator, cotangent.shape, cotangent.device)
    has_levels = operator.traits.scales and not eps_over_rho
    from_coarser = Preconditioner(domain, point.centre.to(weights.dtype)) if has_levels else None
    aim = max(tol * (1 - firmness**2 if eps_over_rho else 0.5), 30 * torch.finfo(weights.dtype).eps)

    def solve(there: Operator, back: Operator, most_iter: int) -> tuple[Tensor, bool]:
        return _conjugate_residuals(
            lambda z: mismatch(z, z, back(there(z)))[0],
            precondition,
            -mismatch(start, torch.zeros_like(start), back(there(start)))[0],
            lambda y, z: summed(expectation(shares * y * z)),
            aim**2 * expectation(given.square()),
            most_iter,
        )

    forwards, solved = operator.averager(log_v, adjoint=True), False
    if operator.traits.prunes and ranks.alone:  # or one rank might give up without the others
        with contextlib.suppress(OutlierError):
            excess, solved = solve(
                PrunedAverager(domain, log_v, point.centre, sending, tol, SOURCE),
                PrunedAverager(domain, point.log_u, sending, point.centre, tol, TARGET),
                PRUNED_ITERATIONS,
            )
    if not solved:
        excess, solved = solve(forwards, operator.averager(point.log_u), max_iter)
    z = start + excess
    # A gradient may be read in any cell, however faint, so its own averages are exact.
    moved, by_weights = forwards(z), point.weights.new_zeros(point.weights.shape)
    sent = firmness * weights * moved
    if wants_weights or learning:
        returned = operator.averager(point.log_u)(moved)
        eta = mismatch(z, excess, returned)[1]
        shifts = log_beta.expm1() / freedom if eps_over_rho else -point.log_v.nan_to_num(neginf=0)
        by_weights = expectation(eta * shifts)
    by_logs = sent * sending
    if eps_over_rho:
        ones = torch.zeros_like(point.log_v[:1, :1])  # as logs
        log_gain = (log_seen - operator(ones, adjoint=True)).nan_to_num(-math.inf, neginf=-math.inf)
        gain = (freedom * log_gain - point.log_mass).clamp_max(LARGEST_LOG_MASS).exp()
        sent = (weights * moved * gain).where(gain > 0, 0)
    geometry = torch.zeros(4, dtype=torch.float64, device="cpu")
    if learning:
        by_form = operator.weight_gradients(point.log_u, shares * point.centre * z)
        by_form = summed(by_form - operator.weight_gradients(point.log_v, by_logs))
        if point.log_d is not None:
            by_form -= operator.weight_gradients(point.log_d, point.centre * mean(excess))
        by_eps = None
        if eps_over_rho:  # through phi, which is the power of both steps and sets that of the mean
            by_form -= summed(
                operator.weight_gradients(ones.expand_as(by_logs), eps_over_rho * by_logs)
            )
            first = -(by_logs * log_gain).sum((2, 3, 4), keepdim=True)
            second = expectation(shares * returned * point.log_v)
            centre = expectation(eta * mean(point.log_v))
            by_phi = summed(first / firmness - second) + centre / (firmness * freedom)
            by_eps = by_phi.flatten(1) * (-firmness * freedom / operator.eps)
        geometry = by_geometry(by_form, by_eps).sum((0, 1))
    return Gradients(sent, by_weights.flatten(1), geometry, solved)
