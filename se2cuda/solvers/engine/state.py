"""The state of the scaling loop, its half steps, and what can be measured of it."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from se2cuda._memory import require_memory
from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.distributed import Ranks
from se2cuda.solvers.engine.marginals import (
    EVERY_MEMBER,
    LARGEST_LOG_MASS,
    Constraint,
    FixedMarginal,
    balance_masses,
    members,
    totals,
)
from se2cuda.solvers.engine.per_problem import PerProblem
from se2cuda.solvers.engine.truncation import SKIPPED, Truncation

Watcher = Callable[[slice, Tensor], None]  # gets a chunk, and how far its log u has just moved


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
        self.drop_u()

    def __len__(self) -> int:
        return len(self.log_v)

    @property
    def size(self) -> tuple[int, int]:
        return self.log_v.shape[-2], self.log_v.shape[-1]

    def drop_u(self) -> None:
        """Makes room for the coarser grids. A plain step of u brings it back."""
        self.log_u = self.log_v.new_empty(len(self), 0)

    def promote_to_float64(self) -> None:
        more, device = 3 * self.log_v.nbytes, self.log_v.device
        self.ranks.together(lambda: require_memory("a solve in float64", more, device))
        self.log_u = self.log_u.double()
        self.log_v = self.log_v.double()

    def omega(self, factor: float) -> Tensor:
        return self.log_v.new_full((len(self),), factor)

    def step_u(
        self, omega: Tensor, rungs: np.ndarray | None = None, watcher: Watcher | None = None
    ) -> Tensor:
        """Rescales the first side. Returns each plan's error there before the step, in parts."""
        if self.log_u.shape != self.log_v.shape:
            self.log_u = torch.zeros_like(self.log_v)
        rungs = self.truncation.rungs if rungs is None else rungs
        return self._step(self.first, self.log_u, self.log_v, omega, rungs, watcher)

    def step_v(
        self, omega: Tensor, rungs: np.ndarray | None = None
    ) -> tuple[Tensor, Tensor | float]:
        """The same for the second side. Also returns any error that remains there after it."""
        if self.first.softness or self.second.softness:
            balance_masses(self.first, self.second, self.log_u, self.log_v)
        taken = self.truncation.rungs if rungs is None else rungs
        error = self._step(self.second, self.log_v, self.log_u, omega, taken, None)

        def smooth(shared: Tensor) -> Tensor:
            deepest = self.ranks.largest(taken.max(1, initial=0, keepdims=True), shared.device)
            return self.truncation.smooth(self.operator, shared, deepest)

        return error, self.second.finish(self.log_v, smooth)

    def restart_u(self) -> None:
        """A plain step of u after a jump of v, which some stencils may no longer reach."""
        plain = self.omega(1)
        if (lost := self.step_u(plain).sum(2) == math.inf).any():
            self.truncation.leave_stencils(lost.cpu().numpy())
            self.step_u(plain)

    def _step(
        self,
        side: Constraint,
        own: Tensor,
        other: Tensor,
        omega: Tensor,
        rungs: np.ndarray,
        watcher: Watcher | None,
    ) -> Tensor:
        def rescale(chunk: slice) -> Tensor:
            scaling = members(own, chunk)
            smoothed = self.truncation.smooth(self.operator, members(other, chunk), rungs[:, chunk])
            if watcher is None:
                return side.rescale(chunk, scaling, smoothed, omega)
            before = scaling.clone()
            error = side.rescale(chunk, scaling, smoothed, omega)
            watcher(chunk, torch.sub(scaling, before, out=before))
            return error

        if len(self.chunks) == 1:
            return rescale(EVERY_MEMBER)
        return self.for_each_plan(lambda chunk: rescale(chunk).sum(2))[..., None]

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

    def audit(self, stepped: np.ndarray, reach: np.ndarray, allowed: np.ndarray | float) -> None:
        """Deepens the stencils that miss over the allowed share of the mass on the rungs `reach`.

        It follows a plain step of u on the rungs `stepped`, where the mass is therefore known, and
        repeats that step where it no longer holds.
        """
        truncation = self.truncation
        reach = np.minimum(reach, truncation.whole) * (self.residual_weights.cpu().numpy() > 0)
        if not (truncation.rungs < reach).any():
            return
        aimed = self.for_each_plan(lambda c: totals(self.first.marginal(c))).cpu().numpy()

        def mass(rungs: np.ndarray) -> np.ndarray:
            known = rungs == stepped
            return np.where(known, aimed, self._mass(np.where(known, SKIPPED, rungs)))

        truncation.deepen(mass, reach, allowed * aimed)
        if rows := np.flatnonzero((truncation.rungs > stepped).any(1)).tolist():
            with self.part(rows) as part:
                part.restart_u()

    def _mass(self, rungs: np.ndarray) -> np.ndarray:
        """That each plan holds within its rung."""
        masses = np.zeros(rungs.shape)
        for chunk in self.chunks:
            for depth, chosen, index in self.truncation.by_depth(
                rungs[:, chunk], self.log_v.device
            ):
                log_u, log_v = (
                    members(log, chunk).flatten(0, 1).index_select(0, index)
                    for log in (self.log_u, self.log_v)
                )
                log_mass = self.operator(log_v, depth).add_(log_u)
                log_mass.clamp_(-LARGEST_LOG_MASS, LARGEST_LOG_MASS)  # exp is slow to underflow
                masses[:, chunk][chosen] = totals(log_mass.exp_()).cpu().numpy()
        return masses
