"""The launches that climb one dual: an evaluation, a step, and the check that may end a solve.

Each is a fixed list, which is recorded once. None of them waits for the device.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from se2cuda._inputs import capturing
from se2cuda._traffic import resident
from se2cuda.backends import formulas
from se2cuda.backends.formulas import Value
from se2cuda.backends.recording import Chunk, Workspace, fields_at_once, members, scratch
from se2cuda.engine.duals import Dual, Target
from se2cuda.engine.gauge import Gauge
from se2cuda.engine.history import History, first_length
from se2cuda.engine.multigrid import Level, v_cycle
from se2cuda.kernels.domain import Coarsening

OVERSHOOT = 0.25  # of a step with levels and no history, which falls short by about that much
# From one level to the next, a potential changes by about this share of its change before. It is a
# quarter where it errs in step with a cell's area, and a half at a tear, where with its side.
EXTRAPOLATION = 1 / 3


class Point(NamedTuple):
    """An evaluation of the dual, in fields that the next one overwrites."""

    logs: Tensor  # the scaling of the climbing side
    returned: Tensor
    target: Target
    # After an evaluation in full, if the dual keeps its plans: what has arrived on the other side,
    # and that side's log scaling.
    other_side: Sequence[Tensor]


class Ascent:
    """Climbs a dual from x, which it changes in place. `count` is its evaluations so far."""

    point: Point  # the latest

    def __init__(self, dual: Dual, x: Tensor, tol: float, levels: Sequence[Level] = ()) -> None:
        self.dual, self.x, self.levels, self.count = dual, x, levels, 0
        self.convolve = dual.domain.convolver(tol, dual.needs())
        self.work = Workspace(dual.domain.backend, x)
        self.gauge = Gauge(self.work, dual)
        self.damping = 1.0  # of each level's response, and of the overshoot
        self.aim = torch.zeros_like(self.gauge.error)  # the error at which each problem rests
        problems, plans, *cells = x.shape
        # From a move to its evaluation, 1 for each problem that has met its aim and stays put.
        self._resting: Tensor | None = None
        if (problems > 1 or capturing(x)) and dual.answers_anything:
            self._resting = torch.zeros_like(self.aim)
        self.chunks: list[Chunk] = [None]
        if problems == 1 and plans > (at_once := fields_at_once(cells, x.device)):
            self.chunks = [slice(k, k + at_once) for k in range(0, plans, at_once)]
        self._first_length = first_length(x, dual.ranks)
        self.remember(self._first_length)

    def reset(self, x: Tensor | None, levels: Sequence[Level]) -> None:
        """Forget all but the recorded launches, since the dual now holds another problem."""
        self.levels, self.count, self.damping = levels, 0, 1.0
        self.convolve.reset()
        self.gauge.reset()
        if x is not None:
            self.x.copy_(x)

    @property
    def has_first_history(self) -> bool:
        return self.history_length == self._first_length

    def remember(self, length: int) -> None:
        """Take a new history of this many points. With none, steps have no line search."""
        self.history: History | None = None  # which makes room
        if length:
            self.history = History(self.work, self.x, self.dual.ranks, length)
        self.history_length = length

    def aim_at(self, errors: np.ndarray) -> None:
        """Let each problem rest once its error is this small."""
        self.aim.copy_(resident(errors, self.x.device).view(self.aim.shape))

    def start(
        self, *, whole: bool = False, in_full: bool = False, unmoved: Tensor | None = None
    ) -> None:
        """Evaluate x, as the first point of a climb. Unmoved problems may keep their sums."""
        if unmoved is not None and self._resting is not None:
            self._resting.copy_(unmoved)
        with self.work.queue:
            if self.history:
                has_levels = bool(self.levels)
                key = "restart", has_levels, self.history_length
                self.work.recorded(key, self.history.restart, has_levels)
            self.evaluate(self.convolve.choose(whole=whole), in_full)

    def step(self, count: int, *, whole: bool = False) -> None:
        """Take some steps in one call. Each is the plain step and a V-cycle, bent by L-BFGS."""
        key = "move", self.history_length, self.damping, *[level.choice for level in self.levels]
        with self.work.queue:
            for _ in range(count):
                self.work.recorded(key, self._move, False)
                choice = self.convolve.choose(whole=whole)
                if self._resting is not None and choice != self._choice:
                    self.work.compute(formulas.same, self._resting, 0.0)
                self.evaluate(choice)

    def check(self, *, whole: bool = True, in_full: bool = True) -> None:
        """Take a plain step from the best point so far, and evaluate that."""
        with self.work.queue:
            self.work.recorded(("close", self.history_length), self._close)
            self.evaluate(self.convolve.choose(whole=whole), in_full)

    def evaluate(self, choice: Hashable, in_full: bool = False) -> None:
        """Apply the kernel there and back as the convolver has chosen, and leave the defect.

        In full, it also finds the rounding, and keeps the plans if the dual does.
        """
        key = "evaluate", choice, in_full, self.history_length
        self.point, self._choice = self.work.recorded(key, self._evaluate, in_full), choice
        self.count += 1

    def _evaluate(self, in_full: bool) -> Point:
        work, dual, gauge, x, kept = self.work, self.dual, self.gauge, self.x, list[Tensor]()
        logs, returned = dual.log_scaling(work, x), work.buffer("returned", x.shape)
        resting = self._resting
        for chunk in self.chunks:
            own_logs, own_returned, totals = members(chunk, logs, returned, gauge.other_totals)
            arrived, answer, back = dual.iterate(work, self.convolve, own_logs, chunk, resting)
            if resting is None:
                work.compute(formulas.same, own_returned, back)
            else:
                work.compute(formulas.kept, own_returned, back, own_returned, resting)
            del back
            if not dual.is_balanced:
                found = totals if resting is None else scratch(x, totals.shape)
                work.compute(formulas.masses, found, answer, arrived, 1.0, 1.0)
                if resting is not None:
                    work.compute(formulas.kept, totals, found, totals, resting)
            if in_full:
                kept = self._keep(chunk, arrived=arrived, answer=answer) if dual.keeps_plans else []
                self._sum_other_moments(arrived, answer, chunk)
            del arrived, answer  # which makes room for the next chunk
        work.compute(formulas.masses, gauge.totals, logs, returned, 1.0, 1.0)
        point = Point(logs, returned, dual.target(work, x, logs, returned), kept)
        for chunk in self.chunks:
            own_logs, wanted, gaps = members(chunk, logs, point.target.masses, gauge.gaps)
            work.compute(formulas.absolute_moment, gaps, self._defect(point, chunk), 1.0)
            if in_full:
                gauge.sum_moments(gauge.moments, own_logs, wanted, chunk)
        gauge.finish(in_full)
        if resting is not None:
            work.compute(formulas.same, resting, 0.0)
        return point

    def _sum_other_moments(self, arrived: Tensor, answer: Tensor, chunk: Chunk) -> None:
        marginal = scratch(answer, answer.shape)
        self.work.compute(formulas.masses, marginal, answer, arrived, 1.0, 1.0)
        self.gauge.sum_moments(self.gauge.other_moments, answer, marginal, chunk)

    def _defect(self, point: Point, chunk: Chunk) -> Tensor:
        """Return the gradient for a chunk of the members, and leave it in any history."""
        fields = (
            point.target.masses,
            point.logs,
            point.returned,
            self.gauge.totals,
            self.dual.weights,
        )
        wanted, logs, returned, totals, weights = members(chunk, *fields)
        history = self.history
        output = members(chunk, history.gradient)[0] if history else scratch(logs, logs.shape)
        # A balanced plan's mass is 1 but for rounding, which the levels would magnify.
        mass: Value = totals if self.dual.is_balanced else 1.0
        return self.work.compute(formulas.defect, output, wanted, logs, returned, mass, weights)

    def _keep(self, chunk: Chunk, **fields: Tensor) -> list[Tensor]:
        plans = self.x.shape[:2]
        kept = [self.work.buffer(name, (*plans, *x.shape[2:])) for name, x in fields.items()]
        for whole, field in zip(members(chunk, *kept), fields.values(), strict=True):
            self.work.compute(formulas.same, whole, field)
        return kept

    @property
    def _move(self) -> Callable[[bool], None]:
        return self._move_by_history if self.history else self._move_at_a_fixed_length

    def _close(self) -> None:
        self._move(True)
        self._centre(self.x)

    def _how_to_move(self, closes: bool) -> tuple[Sequence[Level], Sequence[Value]]:
        """Return a step's levels and last arguments. One that closes a stretch is plain."""
        dual, levels = self.dual, () if closes else self.levels
        return levels, (self.point.target.mean, 1 / (1 + dual.eps_over_rho), dual.plain_share)

    def _move_by_history(self, closes: bool) -> None:
        work, error, resting, history = self.work, self.gauge.error, self._resting, self.history
        assert history
        levels, how = self._how_to_move(closes)
        work.compute(formulas.plain_step, history.step, self.x, self.point.returned, *how)
        if resting is not None and not closes:
            work.compute(formulas.is_within, resting, error, self.aim)
        if levels:
            fields = history.gradient, error, history.step
            v_cycle(work, levels, *fields, self.damping, history.corrects, None, resting)
        key = "advance", closes, self.history_length
        work.recorded(key, history.advance, error, self.aim, closes)

    def _move_at_a_fixed_length(self, closes: bool) -> None:
        work, point, error = self.work, self.point, self.gauge.error
        levels, how = self._how_to_move(closes)
        length = 1 + OVERSHOOT * self.damping * bool(levels)
        for chunk in (own or slice(None) for own in self.chunks):  # as other ranks may have some
            x, returned = members(chunk, self.x, point.returned)
            step = work.compute(formulas.plain_step, scratch(x, x.shape), x, returned, *how)
            if levels:
                defect = self._defect(point, chunk)
                v_cycle(work, levels, defect, error, step, self.damping, 1.0, chunk)
            work.compute(formulas.affine, x, x, 1.0, step, length, 0.0)

    def _centre(self, x: Tensor) -> None:
        """Take out the constant that a balanced plan leaves free, since it only costs digits."""
        if self.dual.is_balanced:
            mean = self.work.compute(formulas.moment, self.gauge.gaps, x, self.point.target.masses)
            self.work.compute(formulas.affine, x, x, 1.0, mean, -1.0, 0.0)

    def as_level(self, coarsening: Coarsening, first: Tensor | None) -> tuple[Level, Tensor]:
        """End the climb. Return its solution, under a kernel that stays the same from now on.

        Beside it is a guess at the finer level's x, with NaN in the cells that are always empty.
        first is the x that the coarser level gave to this one, if any; it is overwritten.
        """
        with self.work.queue:
            if (choice := self.convolve.choose(as_before=True)) != self._choice:
                self.evaluate(choice)
            guess = self.work.recorded(("guess", first is None), self._guess, first)
        logs, returned, target, _ = self.point
        solution = logs, returned, target.masses, self.chunks
        return Level(self.dual, coarsening, self.convolve, choice, *solution), guess

    def _guess(self, first: Tensor | None) -> Tensor:
        compute, guess = self.work.compute, self.work.buffer("guess", self.x.shape)
        logs, returned, target, _ = self.point
        how = target.mean, 1 / (1 + self.dual.eps_over_rho), 1.0
        compute(formulas.plain_step, guess, self.x, returned, *how)
        compute(formulas.affine, guess, guess, 1.0, self.x, 1.0, 0.0)
        if first is not None:
            compute(formulas.difference, first, guess, first, EXTRAPOLATION)
            compute(formulas.affine, guess, guess, 1.0, first, 1.0, 0.0)
        self._centre(compute(formulas.affine, guess, guess, 1.0, logs, 0.0, 0.0))
        return guess
