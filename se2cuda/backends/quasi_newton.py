"""One step of L-BFGS for each problem of a batch, decided on its device.

It climbs a concave function that is known by two fields at each point: its gradient g, and a step
z that stands in for the first guess of the inverse Hessian times g. Nothing is divided by a mass,
and no value of the function is needed. The two loops of L-BFGS run on inner products, and then one
pass over the cells makes the move.

This is the definition. Its twins are csrc/common/quasi_newton.hpp and triton/quasi_newton.py.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

# In points. Images do as well with 1; but with 2, the hardest problems take six times the steps.
LONGEST_HISTORY = 4


class Rows(NamedTuple):
    """Where the rows of a history start.

    Those of the directions come first, and the trial's own step and gradient follow the slots'.
    """

    slots: int
    steps: int
    gradients: int
    base: int  # the point from which the latest direction leads

    @classmethod
    @functools.cache
    def of(cls, slots: int) -> "Rows":
        return cls(slots, slots, 2 * slots + 1, 3 * slots + 2)


class Search(NamedTuple):
    """The state of some problems, as views [problems, ...]. All zeros start with a plain step."""

    searches: Tensor  # whether the trial must pass the line search; if not, the history ends there
    corrects: Tensor  # whether the trial's step may hold more than the plain one
    points: Tensor  # in the history
    oldest: Tensor  # the slot that the next point takes
    trials: Tensor  # that the line search has refused
    too_short: Tensor  # lengths, or 0 if none is known
    too_long: Tensor
    length: Tensor  # of the trial, along the latest direction from the base
    steps: Tensor
    accepted: Tensor  # whether the last trial became the base
    lengths: Tensor  # by point; they end with the latest
    shares: Tensor  # of the rows of the history in the latest direction
    direction_gradient: Tensor  # inner products between two points
    gradient_step: Tensor

    @classmethod
    def of(cls, state: Tensor) -> "Search":
        numbers, lengths, shares, *products = state.flatten(1).split(STATE_PARTS, 1)
        squares = (each.unflatten(1, (LONGEST_HISTORY, -1)) for each in products)
        return cls._make([*numbers.unbind(1), lengths, shares, *squares])


STATE_PARTS = [
    Search._fields.index("lengths"),
    LONGEST_HISTORY,
    2 * LONGEST_HISTORY + 1,
    *[LONGEST_HISTORY**2] * 2,
]


class QuasiNewtonStep(NamedTuple):
    """Judges the trial in `output`, and puts the next trial in its place.

    A trial is accepted if the slope along the direction has nearly gone. It then joins the history,
    and a new direction starts there. Otherwise the length changes. If no length will do, or the
    direction does not climb, the search goes back to its best point and takes a plain step.
    """

    output: Tensor  # [problems, 1, 1, 1, cells]
    history: Tensor  # [problems, 3 slots + 3, 1, 1, cells]
    # [problems, 1, 1, 1, 3 slots + 1]: each direction and step with the trial's gradient, and then
    # each stored gradient with the trial's step. Those of unused slots may hold anything.
    products: Tensor
    state: Tensor  # [problems, 1, 1, 1, sum(STATE_PARTS)]
    error: Tensor  # [problems, 1, 1, 1, 1]; a problem whose error meets its aim stays where it is
    aim: Tensor
    closes: bool  # end the search: take the trial's own step if it has climbed, or else go back
    flatness: float  # the share of the first slope that may be left, of either sign
    stretch: float  # the most by which a length grows; it shrinks by up to twice that
    most_trials: float
    patience: float  # step k may lose (patience / k)^2 of the function, which has a finite sum

    @property
    def rows(self) -> Rows:
        return Rows.of(self.history.shape[1] // 3 - 1)

    def reference(self) -> None:
        now = Search.of(self.state)
        now.steps.add_(1)
        latest = (now.oldest.long()[:, None] - 1) % self.rows.slots
        slope = self.products.flatten(1).gather(1, latest)[:, 0]
        left, is_done = slope / now.direction_gradient[:, -1, -1], (self.error <= self.aim).ravel()
        loses_little = now.length * slope >= -((self.patience / now.steps) ** 2)
        accepted = (now.searches == 0) | is_done | ((left >= 0) & self.closes)
        accepted |= (left.abs() <= self.flatness) & loses_little
        outcomes = self._onwards(now, is_done), self._again(now, left)
        for own, onwards, again in zip(now, *outcomes, strict=True):
            own.copy_(torch.where(accepted.view(-1, *[1] * (own.dim() - 1)), onwards, again))
        now.accepted.copy_(accepted)
        now.lengths[:, -1] = now.length
        self._move(now)

    def _again(self, now: Search, left: Tensor) -> Search:
        """Return the searches after a refused trial, which left this share of the first slope."""
        length = now.length
        short, long = length.where(left > 0, now.too_short), now.too_long.where(left > 0, length)
        secant = torch.where(left < 1, length / (1 - left), (left >= 1) * length * self.stretch)
        length = secant.clamp(length / (2 * self.stretch), length * self.stretch)
        length = ((short + long) / 2).where((short > 0) & (long > 0), length)
        goes_on = (now.trials + 1 < self.most_trials) & (not self.closes)
        again = now._replace(too_short=short, too_long=long, trials=now.trials + 1)
        return again._replace(
            searches=goes_on, corrects=goes_on, length=length.where(goes_on, short)
        )

    def _onwards(self, now: Search, is_done: Tensor) -> Search:
        """Return the searches after an accepted trial."""
        is_plain = (now.corrects == 0) | self.closes
        onwards = _with_direction(now, self.products.flatten(1), self.rows, is_plain)
        slope, zero = onwards.direction_gradient[:, -1, -1], torch.zeros_like(now.trials)
        climbs = (slope > 0) & (slope < math.inf)
        corrects = is_plain | is_done | climbs
        return onwards._replace(
            searches=climbs & ~is_plain & ~is_done,
            corrects=corrects,
            length=(corrects & ~is_done) | self.closes,
            trials=zero,
            too_short=zero,
            too_long=zero,
        )

    def _move(self, now: Search) -> None:
        x, history, rows = self.output.flatten(1), self.history.flatten(2), self.rows
        accepted, shares = now.accepted[:, None] != 0, now.shares[:, : rows.gradients, None]
        slot = ((now.oldest.long() - 1) % rows.slots).view(-1, 1, 1).expand(-1, 1, x.shape[1])
        direction = (history[:, : rows.gradients] * shares).where(shares != 0, 0).sum(1)
        trial = direction.nan_to_num(0, 0, 0), history[:, rows.gradients - 1], history[:, -2]
        for first, field in zip((0, rows.steps, rows.gradients), trial, strict=True):
            kept = field.where(accepted, history.gather(1, first + slot)[:, 0])
            history.scatter_(1, first + slot, kept[:, None])
        base = history[:, rows.base].copy_(x.where(accepted, history[:, rows.base]))
        moved = base + history.gather(1, slot)[:, 0] * now.length[:, None]
        x.copy_(moved.where(moved.isfinite(), base))


def _with_direction(now: Search, products: Tensor, rows: Rows, is_plain: Tensor) -> Search:
    """Return the searches with the trial as their latest point, and the direction from there."""
    m, points = LONGEST_HISTORY, now.points * now.searches
    ages = torch.arange(m + 1, device=products.device)
    slots = (now.oldest.long()[:, None] + ages[:m] - m) % rows.slots
    is_kept = ages >= m - points[:, None]
    dg, gz = (pad(square, (0, 1, 0, 1)) for square in (now.direction_gradient, now.gradient_step))
    dg[:, :m, m], gz[:, m, :m], gz[:, :m, m] = (
        products.gather(1, first + slots) for first in (0, rows.steps, rows.gradients)
    )
    gz[:, m, m] = products[:, rows.gradients - 1]
    dg, gz = (square.where(is_kept[:, :, None] & is_kept[:, None], 0) for square in (dg, gz))
    dy, yz = -dg[:, :m].diff(dim=2), -gz.diff(dim=1)  # y is the fall of the gradient along a step
    curvatures = dy.diagonal(dim1=1, dim2=2)
    counts = (curvatures > 0) & ~is_plain[:, None]

    of_steps, of_directions = torch.zeros_like(dg[:, 0]), torch.zeros_like(curvatures)
    of_steps[:, m] = 1
    for i in reversed(range(m)):
        share = ((dg[:, i] * of_steps).sum(1) / curvatures[:, i]).where(counts[:, i], 0)
        of_steps[:, i] -= share
        of_steps[:, i + 1] += share
        of_directions[:, i] = share * now.lengths[:, i]
    response = yz[:, -1, -2] - yz[:, -1, -1]
    scale = now.lengths[:, -1] * curvatures[:, -1] / response  # the usual one, for a wrong gain
    of_steps *= scale.where(counts[:, -1] & (response > 0), 1)[:, None]
    for i in range(m):
        change = (yz[:, i] * of_steps).sum(1) + (dy[:, :i, i] * of_directions[:, :i]).sum(1)
        of_directions[:, i] -= (change / curvatures[:, i]).where(counts[:, i], 0)
    dg[:, m, m] = (gz[:, m] * of_steps).sum(1) + (dg[:, :m, m] * of_directions).sum(1)

    shares, used = now.shares.clone(), slots[:, -rows.slots :]
    shares.scatter_(1, used, of_directions[:, -rows.slots :])
    shares.scatter_(1, rows.steps + used, of_steps[:, m - rows.slots : m])
    shares[:, rows.gradients - 1] = of_steps[:, m]
    return now._replace(
        points=(points + 1).clamp_max(rows.slots),
        oldest=(now.oldest + 1) % rows.slots,
        lengths=pad(now.lengths[:, 1:], (0, 1)),
        shares=shares,
        direction_gradient=dg[:, 1:, 1:],
        gradient_step=gz[:, 1:, 1:],
    )
