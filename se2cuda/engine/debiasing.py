"""A barycenter with its blur taken out, by rounds of the one method and of a deconvolution.

The barycenter is d G, where G is the geometric mean of what arrives from the members. At the
optimum K d = G where d > 0, and K d >= G elsewhere (Janati, Cuturi and Gramfort, Debiased Sinkhorn
barycenters, 2020). For a fixed d the plans have a concave dual, in which log d is the mean of x.

K hides the error of d from any residual. So the error of the barycenter is estimated in two ways:
by how far it has moved in the later half of the rounds, and by what as many rounds leave unresolved
of the members' own detail. A tenth of the larger counts as its residual.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from se2cuda._inputs import GRID, capturing, field_sums, widest
from se2cuda.engine.ascent import Ascent
from se2cuda.engine.duals import Barycenter, Dual
from se2cuda.engine.nest import Nest
from se2cuda.engine.solve import COARSE_TOL, Solution, climb, nested_start, sound_reading
from se2cuda.engine.watch import Goal, Report, Status, tell
from se2cuda.kernels.domain import Lattice

EVALUATIONS, DECONVOLUTION_STEPS = 5, 30  # in a round
ERROR_A_TOL = 10  # the L1 error of the barycenter that counts as a residual of 1
FAINTEST = 1e-12  # of the largest d; the plans must still see a way into an empty cell


def surviving(log_d: Tensor) -> Tensor:
    """Return the cells that the deconvolution has not emptied."""
    return log_d > log_d.amax(GRID, keepdim=True) + math.log(2 * FAINTEST)


class _Deconvolution:
    """Projected gradient steps with Nesterov's momentum on d K d / 2 - target d, for d >= 0."""

    def __init__(self, domain: Lattice, centre: Tensor) -> None:
        self._smooth = domain.smooth
        self._norm = domain.smooth(torch.ones_like(centre[:1])).max()  # bounds the eigenvalues
        self.d = self._before = (centre / self._norm).sqrt()
        self._age = torch.zeros_like(field_sums(centre))  # of the momentum, which outlives a round

    def log_d(self) -> Tensor:
        return (self.d + FAINTEST * self.d.amax(GRID, keepdim=True)).log_()

    def towards(self, log_mean: Tensor) -> None:
        """Take the steps of a round. They aim half-way to G, since G falls as d rises."""
        target = (log_mean / 2).exp() * self._smooth(self.d).clamp_min_(0).sqrt_()
        for _ in range(DECONVOLUTION_STEPS):
            ahead = self.d.lerp(self._before, self._age / (-3 - self._age))
            moved = (target - self._smooth(ahead)).div_(self._norm).add_(ahead).clamp_min_(0)
            is_against = field_sums((ahead - moved).mul_(moved - self.d)) > 0
            self._before, self.d = self.d, moved
            self._age = (self._age + 1).masked_fill_(is_against, 0)


class _Rehearsal(_Deconvolution):
    """Deconvolves the mean of the members, whose answer is known.

    Detail that K all but erases moves so slowly that it would otherwise seem to have settled.
    """

    def __init__(self, dual: Barycenter) -> None:
        domain, given = cast(Lattice, dual.domain), dual.given
        smooth = domain.smooth
        shares = dual.shares * given.factor
        mean = dual.ranks.sum((given.masses * shares).sum(1, keepdim=True))
        blurred = smooth(mean).clamp_min_(torch.finfo(mean.dtype).tiny)
        super().__init__(domain, blurred / field_sums(blurred))
        self._right = mean / blurred.sqrt()
        self._seen = smooth(self._right).clamp_min_(0)
        self.error = torch.full_like(self._age.flatten(), 2)

    def advance(self) -> None:
        """Take a round, and keep the least L1 error so far."""
        self.towards(self._seen.log())
        gap = self.d - self._right
        # An indefinite K may have a better answer than the known one, which then tells nothing.
        is_beaten = field_sums(gap * self._smooth(gap)) < -1e-6 * self._norm * field_sums(
            gap.square()
        )
        error = field_sums(gap.abs_() * self._seen).masked_fill_(is_beaten, 0)
        self.error = self.error.minimum(error.flatten())


def _round(ascent: Ascent, evaluations: int, is_checked: bool, goal: Goal | None) -> Tensor:
    """Move the plans towards those of the present d. Return their error before the last step.

    A capture has no goal, since the host can read nothing. Every sum then takes the whole kernel.
    """
    last, is_watched = ascent.count + evaluations - 1, goal and ascent.convolve.goes_stale

    def keep_sound() -> None:
        if goal and is_watched and not ascent.convolve.is_whole:
            sound_reading(ascent, goal, None)

    ascent.start(whole=not goal or evaluations == 1, in_full=evaluations == 1)
    keep_sound()
    while ascent.count < last:
        ascent.step(1 if is_watched else last - ascent.count, whole=not goal)
        keep_sound()
    foreseen = ascent.gauge.error.flatten().clone()
    if evaluations > 1:
        ascent.check(whole=is_checked or not goal, in_full=is_checked)
        keep_sound()
    return foreseen


def _settle(ascent: Ascent, max_iter: int) -> None:
    """Solve roughly for the plans of the present d, with up to half of the iterations left."""
    last, problems = max((ascent.count + max_iter) // 2, 1), len(ascent.x)
    climb(ascent, Goal(np.full(problems, COARSE_TOL), last, is_final=max_iter == 1))
    ascent.aim_at(np.zeros(problems))


def solve_debiased(
    given: Dual,
    tols: Sequence[float],
    max_iter: int,
    _: object = None,
    report: Report | None = None,
) -> Solution:
    """Return the solution of a debiased barycenter. The offset of its dual is log d."""
    # The deconvolution magnifies both rounding and what a truncated kernel leaves out.
    tol, like = min(tols), given.weights
    resolution, is_unseen = torch.finfo(like.dtype).eps, capturing(like)
    dual = cast(Barycenter, given if like.dtype == widest(like) else given.widened())
    log_d = dual.weights.new_zeros(len(like), 1, *dual.given.masses.shape[2:])
    dual, fine_tol = replace(dual, offset=log_d), max(tol / 1000, 8 * torch.finfo(log_d.dtype).eps)
    if is_unseen:
        ascent = Ascent(dual, dual.first_point(), fine_tol)
        ascent.start(whole=True, in_full=True)
    else:
        _settle(ascent := nested_start(Nest(dual, fine_tol)), max_iter)
    deconvolution = _Deconvolution(cast(Lattice, dual.domain), ascent.point.target.shared)
    rehearsal, is_resolved = _Rehearsal(dual), False
    residual, status = ascent.gauge.error.flatten() + 2 / ERROR_A_TOL, Status.MAX_ITER
    # Stale sums are taken again, but must leave an evaluation for the last check.
    goal = None if is_unseen else Goal(np.full(len(like), fine_tol), max_iter - 1)
    earlier, rounds = list[Tensor](), 0  # the barycenters at the last two checks
    while left := max_iter - ascent.count:
        if rounds:
            deconvolution.towards(ascent.point.target.mean - log_d)
        if rounds and not is_resolved:
            rehearsal.advance()
        log_d.copy_(deconvolution.log_d())
        rounds += 1
        # Checks follow rounds 1, 2, 3, 4, 6, 8, 12, ..., so the last but one was about half-way.
        is_checked = left <= EVALUATIONS or (rounds // (rounds & -rounds)) in (1, 3)
        foreseen = _round(ascent, min(left, EVALUATIONS), is_checked, goal)
        centre = ascent.point.target.shared
        if is_checked:
            moved = field_sums((centre - earlier[0]).abs_()).flatten() if len(earlier) == 2 else 2
            errors, earlier = ascent.gauge.error.flatten(), [*earlier[-1:], centre.clone()]
            estimate = rehearsal.error.maximum(moved + errors)
            residual = errors.maximum(estimate / ERROR_A_TOL).clamp_min(resolution / 4)
        if is_checked and not is_unseen:
            tell(ascent, residuals := residual.cpu().numpy(), report)
            worst, is_resolved = residuals.max(), bool(rehearsal.error.max() < ERROR_A_TOL * tol)
            if tol and worst <= max(tol, resolution):
                status = Status.CONVERGED if worst <= tol else Status.ROUNDING
                break
            surprise = (errors / foreseen.clamp_min(fine_tol)).nan_to_num(math.inf).max().item()
            if surprise > 2 and left > 2 * EVALUATIONS and ascent.convolve.lengthen(surprise):
                _settle(ascent, max_iter)  # or d would follow plans that have been misled
            elif not ascent.convolve.leaves_holes:
                ascent.convolve.refresh()
    return Solution.of(ascent, (residual, 0 * residual), status)
