"""Coarser levels of a problem, which move information across its domain in one step.

A plain iteration moves it by one kernel width. But potentials hardly depend on eps or on the cells,
so a level has the same cost on coarser cells, at a larger eps. It is solved once, which starts the
level below. From then on it tells how its solution responds to that level's defect.
"""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from se2cuda.backends import formulas
from se2cuda.backends.formulas import Value
from se2cuda.backends.recording import Chunk, Workspace, members, scratch
from se2cuda.engine.duals import Dual
from se2cuda.engine.history import is_small
from se2cuda.kernels.domain import Coarsening, Convolver

# The transfers blur a response. Making up for that on each level would compound, so only the finest
# does. The coarsest also stands in for those that would follow it.
FINEST_BOOST, COARSEST_BOOST = 1.5, 2.0


class Level(NamedTuple):
    """A coarser problem at its solution."""

    dual: Dual
    coarsening: Coarsening  # that led to it
    convolve: Convolver
    choice: Hashable  # the last of that convolver
    logs: Tensor  # as those of a `Point`
    returned: Tensor
    wanted: Tensor
    chunks: list[Chunk]

    def widened(self) -> "Level":
        """Return the level in float64, evaluated anew, since responses are differences."""
        dual, logs = self.dual.widened(), self.logs.double()
        work, returned = Workspace(dual.domain.backend, logs), torch.empty_like(logs)
        for chunk in self.chunks:
            own_logs, own_returned = members(chunk, logs, returned)
            own_returned.copy_(dual.iterate(work, self.convolve, own_logs, chunk)[2])
        return self._replace(dual=dual, logs=logs, returned=returned, wanted=self.wanted.double())

    def start(
        self,
        answer: Tensor,
        work: Workspace,
        x: Tensor,
        convolve: Convolver,
        tol: float,
        is_unseen: bool,
    ) -> None:
        """Give the level below this potential in its x, and a truncation that holds this plan."""
        work.recorded("interpolate", self._interpolate, work, answer, x)
        # The plan below may stray further than this rough one. Much less could not be measured.
        allowed = max(0.4 * tol, math.sqrt(torch.finfo(x.dtype).eps) / 10)

        def holds(depths: Sequence[float]) -> list[list[bool]]:
            totals = self._held(work, depths).cpu().numpy().sum((2, 3, 4, 5), np.float64)
            missed = self.dual.ranks.total(totals[0] - totals[1:], x.device)
            return list((missed < allowed).tolist())

        def holds_on_the_device(depth: float) -> Tensor:
            by_all, by_depth = self.dual.ranks.sum(self._held(work, [depth]).sum(2, keepdim=True))
            return (by_all - by_depth < allowed).to(x.dtype)

        if is_unseen:
            convolve.route(holds_on_the_device)
        elif self.dual.is_balanced and not self.convolve.leaves_holes:  # moves cost more eps below
            convolve.lengthen(math.inf)
        else:
            convolve.fit(holds)

    def _interpolate(self, work: Workspace, answer: Tensor, x: Tensor) -> None:
        self.coarsening.transfers[self.dual.side].prolong(answer, x, adds=False)
        work.compute(formulas.difference, x, x, 0.0, self.coarsening.eps_ratio)

    def _held(self, work: Workspace, depths: Sequence[float]) -> Tensor:
        """Return each plan's share of mass, and then the part that each depth below would hold."""
        dual, held = self.dual, work.buffer("held", (1 + len(depths), *self.dual.weights.shape))

        def measure(chunk: Chunk) -> None:
            fields = self.logs, self.returned, dual.weights, *held.unbind()
            logs, returned, weights, by_all, *by_depth = members(chunk, *fields)
            work.compute(formulas.masses, by_all, logs, returned, 1.0, weights)
            answer = dual.answer(work, self.convolve(logs, 1 - dual.side, chunk), chunk)
            for depth, total in zip(depths, by_depth, strict=True):
                near = dual.domain.apply(answer, dual.side, depth / self.coarsening.eps_ratio)
                work.compute(formulas.masses, total, logs, near, 1.0, weights)

        for number, chunk in enumerate(self.chunks):
            work.recorded(("held", number, self.choice, *depths), measure, chunk)
        return held


def coarser_duals(dual: Dual, most: float = math.inf) -> list[tuple[Dual, Coarsening]]:
    """Return the problem on ever coarser cells.

    A small one has a long history, which finds the few modes of the coarsest for fewer calls.
    """
    found, like = list[tuple[Dual, Coarsening]](), dual.own.masses
    while len(found) < most and (coarsening := dual.domain.coarsened()):
        if (coarse := dual.coarsened(coarsening)) is None:
            break
        found.append((dual := coarse, coarsening))
    if len(found) > 1 and is_small(like, dual.ranks.most(like.shape[1], like.device)):
        found.pop()
    return found


def v_cycle(
    work: Workspace,
    levels: Sequence[Level],
    defect: Tensor,
    error: Tensor,
    step: Tensor,
    damping: float,
    share: Value,
    chunk: Chunk,
    resting: Tensor | None = None,
) -> None:
    """Add a share of the levels' response to the defect to the step, for a chunk of the members.

    Each level is pushed by its part of the defect, and by the response of the next. What a plain
    iteration leaves of a push is its slow part, which is what the level below needs. With no
    chunk it has all members, and keeps their pushes to the constraint that joins them.
    """
    # A small defect is magnified, or the response would be all rounding.
    scale, least = scratch(error, error.shape), math.sqrt(torch.finfo(error.dtype).eps)
    work.compute(formulas.capped, scale, work.compute(formulas.product, scale, error, 1 / least), 1)
    pushes = [step]
    for level in levels:
        defect = level.coarsening.transfers[level.dual.side].restrict(defect, scratch)
        logs, *own = members(chunk, level.logs, level.wanted, level.dual.weights)
        pushes.append(
            work.compute(formulas.pushed, scratch(logs, logs.shape), logs, defect, *own, scale)
        )
    work.compute(formulas.product, scale, scale, share)
    for level in reversed(levels):
        dual, push, (solved,) = level.dual, pushes.pop(), members(chunk, level.returned)
        # The responses of lone members overshoot where their plans are stretched differently.
        if chunk is None and level is not levels[-1]:
            dual.constrain(work, push)
        returned = dual.iterate(work, level.convolve, push, chunk, resting)[2]
        gain = level.coarsening.gain * damping / (1 + dual.eps_over_rho)
        gain *= FINEST_BOOST ** (level is levels[0]) * COARSEST_BOOST ** (level is levels[-1])
        factor = scale if level is levels[0] else 1.0
        response = work.compute(formulas.plain_step, push, 0.0, returned, solved, gain, factor)
        level.coarsening.transfers[dual.side].prolong(response, pushes[-1], adds=True)
