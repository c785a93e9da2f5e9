"""The state of the scaling loop, its half steps, and what can be measured of it."""

import functools
import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from se2cuda._memory import require_memory
from se2cuda._traffic import Readout, resident
from se2cuda.backends import recording
from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.distributed import Ranks
from se2cuda.solvers.engine.marginals import (
    EVERY_MEMBER,
    Constraint,
    FixedMarginal,
    balance_masses,
    members,
    totals,
)
from se2cuda.solvers.engine.per_problem import PerProblem
from se2cuda.solvers.engine.truncation import Truncation, tile_masses

Omega = float | tuple[float, ...]  # for all problems, or for each
# Gets a chunk, and what its first marginals lacked before the step. It may overwrite that.
Watcher = Callable[[slice, Tensor], None]


class HalfStep(NamedTuple):
    of_u: bool
    omega: Omega = 1.0
    watcher: Watcher | None = None  # only for the last of a run, and of u


def iterations(omegas: Sequence[Omega], watcher: Watcher | None = None) -> list[HalfStep]:
    steps = [HalfStep(of_u, omega) for omega in omegas for of_u in (False, True)]
    return [*steps[:-1], steps[-1]._replace(watcher=watcher)] if watcher else steps


def fields_at_once(field_shape: torch.Size, device: torch.device) -> int:
    """Enough for a call's overhead not to count, and few enough to bound the temporaries."""
    cells = 1 << 19 if device.type == "cpu" else 1 << 25
    return max(cells // math.prod(field_shape), 1)


class Plans(PerProblem):
    """Plans diag(u) K diag(v), with the constraint on either marginal.

    A problem has one plan for each member. If there are several problems, they are few enough to be
    handled at once.
    """

    truncation: Truncation  # given by the loop, since it depends on tol

    def __init__(
        self,
        operator: KernelOperator,
        first: FixedMarginal,
        second: Constraint,
        residual_weights: Tensor,  # [problems, members]
        log_v: Tensor,  # [problems, members, slices, H, W]
        ranks: Ranks | None = None,  # that hold the other members
    ) -> None:
        self.operator, self.first, self.second = operator, first, second
        self.residual_weights, self.log_v, self.ranks = residual_weights, log_v, ranks or Ranks()
        problems, count = residual_weights.shape
        size, self.chunks = fields_at_once(log_v.shape[2:], log_v.device), [EVERY_MEMBER]
        if problems == 1 and count > size and second.takes_chunks:
            self.chunks = [slice(start, start + size) for start in range(0, count, size)]
        self.log_u, self.readout = log_v.new_empty(problems, 0), Readout()
        # Of u and of v. Another tensor of weights means other problems.
        self._tiles: dict[bool, tuple[Tensor, Tensor]] = {}
        self._recorded_for: tuple[object, ...] = ()
        self._recordings: dict[tuple[object, ...], recording.Recording | None] = {}

    def __len__(self) -> int:
        return len(self.log_v)

    @property
    def size(self) -> tuple[int, int]:
        return self.log_v.shape[-2], self.log_v.shape[-1]

    @property
    def is_small(self) -> bool:
        """If so, a few more fields take no room to speak of."""
        return self.log_v.numel() <= fields_at_once(torch.Size(), self.log_v.device)

    def numbers(self, values: float | Sequence[float]) -> Tensor:
        """One for each problem, on the device. They must not be changed."""
        dtype = np.float32 if self.log_v.dtype == torch.float32 else np.float64
        return resident(np.full(len(self), values, dtype), self.log_v.device)

    def tile_masses(self, of_u: bool, chunk: slice, rungs: np.ndarray) -> Tensor | None:
        """On one side, if any of these rungs can use them."""
        if not self.operator.prunes or rungs.max(initial=0) < self.truncation.pruned:
            return None
        if (
            rungs.min() == self.truncation.whole
            and not (self.first if of_u else self.second).may_be_empty
        ):
            return None
        if len(self.chunks) > 1:  # too many to keep
            return self._weighed(of_u, chunk)
        owner, tiles = self._tiles.get(of_u, (None, None))
        if tiles is None or owner is not self.residual_weights or tiles.dtype != self.log_v.dtype:
            tiles = self._weighed(of_u, chunk)
            self._tiles = self._tiles | {of_u: (self.residual_weights, tiles)}
        return tiles

    def reweigh_tiles(self) -> None:
        """Of a marginal that is free to move. It is done in place, for the recordings."""
        for of_u, (owner, tiles) in self._tiles.items():
            if (
                owner is self.residual_weights
                and not (self.first if of_u else self.second).is_fixed
            ):
                tiles.copy_(self._weighed(of_u, EVERY_MEMBER))

    def _weighed(self, of_u: bool, chunk: slice) -> Tensor:
        like, side = members(self.log_v, chunk), self.first if of_u else self.second
        tiles = tile_masses(side.where_needed(chunk).expand(-1, -1, *like.shape[2:]))
        return tiles.to(like.dtype).expand(*like.shape[:2], -1, -1, -1).contiguous()

    def drop_u(self) -> None:
        """Makes room for the coarser grids. A plain step of u brings it back."""
        if not self.is_small:
            self.log_u = self.log_v.new_empty(len(self), 0)

    def promote_to_float64(self) -> None:
        more, device = 3 * self.log_v.nbytes, self.log_v.device
        self.ranks.together(lambda: require_memory("a solve in float64", more, device))
        self.log_u = self.log_u.double()
        self.log_v = self.log_v.double()

    def run(self, steps: Sequence[HalfStep], rungs: np.ndarray | None = None) -> list[Tensor]:
        """Returns each plan's error before each of the last two steps, in parts.

        That of u includes any error that the second side has left. Another run may overwrite them.
        """
        if self.log_u.shape != self.log_v.shape:
            self.log_u = torch.zeros_like(self.log_v)
        rungs = self.truncation.rungs if rungs is None else rungs
        if recordings := self._recorded(steps, rungs):
            recording.replay(recordings, self.log_v.device)
            if watcher := steps[-1].watcher:
                watcher(EVERY_MEMBER, recordings[-1].result[1])
            return [each.result[0] for each in recordings[-2:]]
        errors, remaining = deque[Tensor](maxlen=2), None
        for step in steps:
            if not step.of_u and (self.first.softness or self.second.softness):
                balance_masses(self.first, self.second, self.log_u, self.log_v)
            error = self._step(step, rungs)
            errors.append(
                error if remaining is None else error.sum(2, keepdim=True) + remaining[..., None]
            )
            remaining = None if step.of_u else self._finish_v(rungs)
        return list(errors)

    def step_u(self, rungs: np.ndarray | None = None) -> Tensor:
        """A plain one. Returns each plan's error before it."""
        return self.run([HalfStep(True)], rungs)[0].sum(2)

    def restart_u(self) -> None:
        """A plain step of u after a jump of v, which some stencils may no longer reach."""
        errors, truncation = self.step_u(), self.truncation
        on_stencils = (truncation.rungs < truncation.pruned).any()
        if on_stencils and (lost := self.readout.now(errors) == math.inf).any():
            truncation.leave_stencils(lost)
            self.step_u()

    def _recorded(self, steps: Sequence[HalfStep], rungs: np.ndarray) -> list[recording.Recording]:
        """Of each step; or of none, if they need torch or gain nothing."""
        rung = self.truncation.common(rungs)
        if (
            rung is None
            or not (self.is_small and self.first.is_one_launch and self.second.is_one_launch)
            or len(self.chunks) > 1
        ):
            return []
        operands = (
            self.operator,
            self.residual_weights,
            self.first,
            self.second,
            self.log_u,
            self.log_v,
        )
        if [*map(id, operands)] != [*map(id, self._recorded_for)]:
            self._recorded_for, self._recordings = operands, {}
        recordings = []
        for step in steps:
            key = (
                rung,
                self.truncation.cut * (rung >= self.truncation.pruned),
                step.of_u,
                step.omega,
                step.watcher is None,
            )
            if key not in self._recordings:
                work = functools.partial(self._rescale, step, rungs, EVERY_MEMBER)
                self._recordings[key] = recording.record(work)
            if (recorded := self._recordings[key]) is None:
                return []
            recordings.append(recorded)
        return recordings

    def _step(self, step: HalfStep, rungs: np.ndarray) -> Tensor:
        def rescale(chunk: slice) -> Tensor:
            error, defect = self._rescale(step, rungs, chunk)
            if step.watcher:
                step.watcher(chunk, defect)
            return error

        if len(self.chunks) == 1:
            return rescale(EVERY_MEMBER)
        return self.for_each_plan(lambda chunk: rescale(chunk).sum(2))[..., None]

    def _rescale(self, step: HalfStep, rungs: np.ndarray, chunk: slice) -> tuple[Tensor, Tensor]:
        """Returns the error, and the defect if the step is watched."""
        own, other = (self.log_u, self.log_v) if step.of_u else (self.log_v, self.log_u)
        tiles = self.tile_masses(step.of_u, chunk, rungs[:, chunk])
        smoothed = self.truncation.smooth(
            self.operator, members(other, chunk), rungs[:, chunk], tiles
        )
        operands = chunk, members(own, chunk), smoothed, self.numbers(step.omega)
        if step.of_u:
            return self.first.rescale(*operands, step.watcher is not None), smoothed
        return self.second.rescale(*operands), smoothed

    def _finish_v(self, rungs: np.ndarray) -> Tensor | None:
        def smooth(shared: Tensor) -> Tensor:
            deepest = self.ranks.largest(rungs.max(1, initial=0, keepdims=True), shared.device)
            return self.truncation.smooth(self.operator, shared, deepest)

        return self.second.finish(self.log_v, smooth)

    def for_each_plan(self, value: Callable[[slice], Tensor]) -> Tensor:
        """[problems, members], filled as it goes: a list of small blocks would pin the heap."""
        first, *others = self.chunks
        values = value(first)
        if others:
            values = torch.nn.functional.pad(values, (0, self.log_v.shape[1] - values.shape[1]))
        for chunk in others:
            values[:, chunk] = value(chunk)
        return values

    def mean(self, values: Tensor) -> Tensor:
        """Of [problems, members], over the members of all ranks."""
        return self.ranks.sum((values * self.residual_weights).sum(-1))

    def first_term(self, first: FixedMarginal) -> Tensor:
        """That of the dual objective, for each plan, under this form of the first constraint."""
        terms = self.for_each_plan(lambda c: totals(first.marginal(c) * self.log_u[:, c]))
        return (1 + first.softness) * terms

    def rounding(self) -> Tensor:
        """The error that rounding the log-scalings leaves in the marginals."""

        def size(chunk: slice) -> Tensor:
            u, v = (
                members(log, chunk).abs().nan_to_num_(posinf=0).mul_(side.marginal(chunk))
                for side, log in ((self.first, self.log_u), (self.second, self.log_v))
            )
            return totals(u.add_(v))

        return (1 + self.mean(self.for_each_plan(size))) * (torch.finfo(self.log_v.dtype).eps / 4)
