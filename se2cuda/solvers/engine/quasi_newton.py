"""L-BFGS on the dual objective, which is the method that is sound for every problem.

With v eliminated by its plain step, the dual is smooth and concave in x = log u, and its gradient
is what the first marginal lacks. So one plain iteration with the whole kernel evaluates it.

Where L-BFGS would apply its first guess of the inverse Hessian to a gradient, the plain step stands
in, and for a change of the gradient the change of that step. Dividing by the masses instead lets
faint cells run away. The line search goes by the slope alone, and so needs no value of an energy.
It lengthens as well as shortens, which crosses the plateaus that scattered mass causes.
"""

import copy
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from se2cuda.solvers.engine import parameters
from se2cuda.solvers.engine.execute import Executor
from se2cuda.solvers.engine.state import take, totals

OTHER_FIELDS = 12  # beside the history: three points, a direction, and temporaries


def _history_length(cells: int) -> int:
    fitting = parameters.HISTORY_CELLS // max(cells, 1)
    return min(max(fitting, parameters.SHORTEST_HISTORY), parameters.LONGEST_HISTORY)


def fields_needed(cells: int) -> int:
    """Return how many copies of plans with this many cells in all are alive at once."""
    return 3 * _history_length(cells) + OTHER_FIELDS


class Point(NamedTuple):
    x: Tensor  # log u, with zeros where that is -inf
    defect: Tensor  # the gradient, before each plan's weight
    step: Tensor  # the plain one


class Search(NamedTuple):
    """A search along one problem's direction, for a length at which the slope has nearly gone."""

    length: float = 1.0
    too_short: float = 0.0
    too_long: float = math.inf
    trials: int = 0
    is_plain: bool = True  # a plain step always climbs, and needs no search

    def accepts(self, slope_left: float) -> bool:
        return self.is_plain or abs(slope_left) <= parameters.SLOPE_LEFT

    def following(self, slope_left: float) -> "Search":
        """Return the next trial, after one that left this share of the first slope."""
        length, low, high, trials, _ = self
        if trials + 1 == parameters.MOST_TRIALS:
            return Search()
        low, high = (length, high) if slope_left > 0 else (low, length)
        secant = length / (1 - slope_left) if slope_left < 1 else math.inf if slope_left > 0 else 0
        if high == math.inf:
            length = min(secant, parameters.STRETCH * length)
        else:
            length = (low + high) / 2 if low else max(secant, length / (2 * parameters.STRETCH))
        return Search(length, low, high, trials + 1, False)


class QuasiNewton:
    """Climbs from the executor's log u. Each problem of a batch has its own line search."""

    def __init__(self, run: Executor) -> None:
        x = run.state.log_u.nan_to_num(0, 0, 0)
        self._empty = run.problem.first.measures == 0
        self._at = Point(x, *[torch.zeros_like(x)] * 2)
        self._direction, self._trial = self._at.step, x
        self._slopes = np.zeros(len(x))
        self._searches = [Search(length=0.0)] * len(x)
        self._history: list[tuple[Point, Tensor]] = []  # changes, and 1 over their curvature

    def select(self, rows: Sequence[int]) -> "QuasiNewton":
        def of(point: Point) -> Point:
            return Point._make(take(field, rows) for field in point)

        part = copy.copy(self)
        part._empty, part._direction = take(self._empty, rows), take(self._direction, rows)
        part._at, part._slopes = of(self._at), self._slopes[list(rows)]
        part._searches = [self._searches[k] for k in rows]
        part._history = [(of(change), take(scale, rows)) for change, scale in self._history]
        return part

    @property
    def is_plain(self) -> list[bool]:
        return [search.is_plain for search in self._searches]

    def propose(self, run: Executor, retreating: Sequence[bool]) -> None:
        """Set log u to the next trial; or where retreating, to a plain step from the best point."""
        for k in np.flatnonzero(retreating):
            self._searches[k] = Search()
        direction = _either(run, self.is_plain, self._at.step, self._direction)
        lengths = _each(run, [search.length for search in self._searches])
        self._trial = self._at.x.addcmul(direction, lengths)
        run.state.log_u.copy_(self._trial).masked_fill_(self._empty, -math.inf)

    def learn(
        self, run: Executor, defect: Tensor, from_coarser: Callable[[Tensor], Tensor] | None
    ) -> None:
        """Take in the iteration that followed `propose`, and the defect that it found."""
        step = (run.state.log_u - self._trial).nan_to_num_(0, 0, 0)
        if run.problem.second.swings:  # only half of a plain step is sure to climb
            step /= 2
        trial = Point(self._trial, defect, step)
        with np.errstate(all="ignore"):
            left = _read(_dot(run, self._direction, defect)) / self._slopes
        searches = list(zip(self._searches, left.tolist(), strict=True))
        accepted = [search.accepts(share) for search, share in searches]
        self._searches = [
            Search(is_plain=search.length == 0) if taken else search.following(share)
            for taken, (search, share) in zip(accepted, searches, strict=True)
        ]
        if any(accepted):
            self._move(run, trial, accepted, [search.is_plain for search, _ in searches])
            direction = self._two_loops(run, from_coarser)
            self._direction = _either(run, accepted, direction, self._direction)
            self._slopes = _read(_dot(run, self._direction, self._at.defect))
            self._restart(run, [not 0 < slope < math.inf for slope in self._slopes])

    def _move(self, run: Executor, trial: Point, accepted: list[bool], plain: list[bool]) -> None:
        """Move to the trial where it is accepted. After a plain step the history starts anew."""
        earlier = self._at
        self._at = Point._make(
            _either(run, accepted, *both) for both in zip(trial, earlier, strict=True)
        )
        self._forget(run, plain)
        if not all(plain):
            del self._history[: 1 - _history_length(run.problem.cells)]
            change = Point._make(now - then for now, then in zip(self._at, earlier, strict=True))
            curvature = _dot(run, change.x, change.defect)
            scale = (1 / curvature).where(curvature < 0, 0) * _each(run, np.logical_not(plain))
            self._history.append((change, scale.nan_to_num_(0, 0, 0)))

    def _two_loops(self, run: Executor, from_coarser: Callable[[Tensor], Tensor] | None) -> Tensor:
        rest, direction, shares = self._at.defect.clone(), self._at.step.clone(), []
        for change, scale in reversed(self._history):
            shares.append(scale * _dot(run, change.x, rest))
            rest.addcmul_(change.defect, shares[-1], value=-1)
            direction.addcmul_(change.step, shares[-1], value=-1)
        if from_coarser:
            direction += from_coarser(rest)
        for (change, scale), share in zip(self._history, reversed(shares), strict=True):
            direction.addcmul_(
                change.x, share + scale * _dot(run, change.defect, direction), value=-1
            )
        # No slope would hold back a plan that has no weight.
        return direction.where(run.problem.weights[..., None, None, None] > 0, self._at.step)

    def _restart(self, run: Executor, failed: list[bool]) -> None:
        """Search along the plain step, in the problems whose direction does not climb."""
        if any(failed):
            self._forget(run, failed)
            self._direction = _either(run, failed, self._at.step, self._direction)
            self._slopes = _read(_dot(run, self._direction, self._at.defect))
            for k in np.flatnonzero(~(self._slopes > 0)):  # only rounding is left
                self._searches[k] = Search()

    def _forget(self, run: Executor, whose: list[bool]) -> None:
        if all(whose):
            self._history.clear()
        elif any(whose):
            kept = _each(run, np.logical_not(whose))
            self._history = [(change, scale * kept) for change, scale in self._history]


def _read(numbers: Tensor) -> np.ndarray:
    return numbers.cpu().numpy().ravel()


def _each(run: Executor, values: Sequence[float] | np.ndarray) -> Tensor:
    return run.work.numbers(list(values))


def _either(run: Executor, whose: list[bool], theirs: Tensor, others: Tensor) -> Tensor:
    if all(whose) or not any(whose):
        return theirs if whose[0] else others
    return theirs.where(_each(run, whose) > 0, others)


def _dot(run: Executor, first: Tensor, second: Tensor) -> Tensor:
    """Return each problem's inner product, under the weights of its plans."""
    return run.problem.mean(totals(first * second)).to(first.dtype).view(-1, 1, 1, 1, 1)
