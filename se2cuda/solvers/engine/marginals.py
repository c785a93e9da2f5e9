"""Marginal constraints: what each side of a plan diag(u) K diag(v) asks of its marginal."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from se2cuda._inputs import GRID, widest
from se2cuda.backends.interface import Backend, Rescaling
from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.engine.per_problem import PerProblem
from se2cuda.solvers.engine.transfers import new_coarse, restrict

LARGEST_LOG_MASS = 60  # keeps a wild first guess from overflowing float32, as the backends do
FAINTEST_NEED = 1e-30
EVERY_MEMBER = slice(None)
# log K exp of a field that all members share; on the first stencil, if a rough answer will do.
Smooth = Callable[[Tensor, bool], Tensor]


def members(fields: Tensor, chunk: slice) -> Tensor:
    """Spares the common case an indexing, which takes as long as a small step does."""
    return fields if chunk is EVERY_MEMBER else fields[:, chunk]


def totals(fields: Tensor) -> Tensor:
    """Of each field, with the same bits for any number of threads. NaN counts as nothing."""
    return fields.nansum(-1).sum((-2, -1), dtype=widest(fields))


class Update(NamedTuple):
    """One side's scaling for a chunk of members, and the other side's, smoothed."""

    chunk: slice
    log_scaling: Tensor
    log_smoothed: Tensor
    omega: Tensor
    keeps_defect: bool  # if so, log_smoothed is replaced by what the marginal lacked before

    def towards(self, target: Tensor, factor: Tensor | None = None) -> Rescaling:
        """The target is a log, unless it has a factor."""
        scaling, smoothed = self.log_scaling.flatten(2), self.log_smoothed.flatten(2)
        defect = smoothed if self.keeps_defect else None
        return Rescaling(scaling, smoothed, target.flatten(2), self.omega, factor, None, defect)


class Constraint(PerProblem, ABC):
    """Fields are [problems, members, slices, H, W]; members may come a chunk at a time."""

    softness = 0.0  # eps / rho, if the marginal may stray at the price rho KL
    longest_cycle = math.inf  # that over-relaxation may take
    takes_chunks = True  # or else all members at once
    leaves_holes = False  # whether it just wants no mass where a stencil does not reach
    is_proved_by_mass = False  # whether one step of a proof may use a stencil; see `Iteration`
    is_fixed = may_be_empty = False
    is_one_launch = False  # for all members at once, with no torch operation; it can be recorded

    @abstractmethod
    def rescale(self, update: Update) -> Tensor:
        """Move the scaling towards prox(smoothed) / smoothed, in place.

        Returns how far the marginal was from the prox, in parts, as `Backend.rescale` does.
        """

    @abstractmethod
    def marginal(self, chunk: slice = EVERY_MEMBER) -> Tensor:
        """What the latest step aimed at; it broadcasts against the chunk's fields."""

    @abstractmethod
    def coarsened(self, eps_ratio: float, chunks: list[slice]) -> "Constraint":
        """The same demand on the grid of twice the spacing, where eps is this many times ours."""

    def where_needed(self, chunk: slice) -> Tensor:
        """The marginal on any scale, but zero only where no step can want mass."""
        masses = self.marginal(chunk)
        return masses.clamp_min(FAINTEST_NEED)

    def mass(self) -> Tensor | float:
        """That the latest step aimed at, before any scaling of `marginal` to 1; for each plan."""
        return totals(self.marginal())

    def coarsens(self) -> bool:
        return True

    def freedom(self, log_scaling: Tensor) -> float:
        """The share of a uniform change in the smoothed scaling that the marginal follows."""
        return self.softness / (1 + self.softness)

    def finish(self, log_scaling: Tensor, smooth: Smooth) -> Tensor | None:
        """Ends a step of the second side. Returns any error that remains, [problems, 1]."""
        return None

    def end_cycles(self, ended: np.ndarray, errors: np.ndarray) -> None:
        """Is told each problem's error, which is a true one if its cycle has ended."""
        return None

    def highest_target(self) -> Tensor | None:
        """Of each problem so far, if targets come from the caller's code and so need a check."""
        return None

    def log_reference(self) -> Tensor | float:
        """The log-scaling is this, plus a potential over eps that hardly depends on the grid."""
        return 0.0

    def first_guess(self, operator: KernelOperator, measures: Tensor) -> Tensor | float:
        """Of log v, for plans whose first marginals are these measures."""
        return self.log_reference()

    def log_mass_wanted(self, log_scaling: Tensor) -> Tensor:
        """The total at which this scaling would be the best."""
        return self.marginal().sum(GRID, keepdim=True, dtype=log_scaling.dtype).log()

    def allowed_shift(self, shift: Tensor, log_mass: Tensor) -> Tensor:
        """Of the constants that are to be taken from the log-scalings, which want this mass."""
        return shift

    def make_feasible(self, change: Tensor, chunks: list[slice]) -> None:
        """Takes out of a change of the log-scaling what this constraint does not allow."""
        return None


class FixedMarginal(Constraint):
    """The marginal is the given measure, scaled to mass 1 if `normalised`."""

    is_fixed = may_be_empty = is_one_launch = True

    def __init__(self, backend: Backend, measures: Tensor, normalised: bool = True) -> None:
        self.backend, self.measures, self.normalised = backend, measures, normalised
        self._derive(measures.dtype)

    def _derive(self, dtype: torch.dtype) -> None:
        """What follows from the measures, to the precision of the scalings."""
        self._dtype, self.factor = (
            dtype,
            self.measures.new_ones(self.measures.shape[:2], dtype=dtype),
        )
        if self.normalised:
            self.factor /= totals(self.measures)

    def on(self, measures: Tensor, eps_ratio: float = 1.0) -> "FixedMarginal":
        """The same kind of constraint, on other measures."""
        return FixedMarginal(self.backend, measures, self.normalised)

    def rescale(self, update: Update) -> Tensor:
        target, dtype = members(self.measures, update.chunk).flatten(2), update.log_scaling.dtype
        if target.dtype != dtype or target.stride(2) != 1:
            target = target.to(dtype).contiguous()
        if self._dtype != dtype:
            self._derive(dtype)
        return self.backend.rescale(update.towards(target, members(self.factor, update.chunk)))

    def mass(self) -> Tensor | float:
        return 1.0 if self.normalised else super().mass()

    def masses(self, chunk: slice) -> Tensor:
        return members(self.measures, chunk) * self.factor[:, chunk, None, None, None]

    def marginal(self, chunk: slice = EVERY_MEMBER) -> Tensor:
        return self.masses(chunk)

    def where_needed(self, chunk: slice) -> Tensor:
        measures = members(self.measures, chunk)
        return measures if self.is_fixed else super().where_needed(chunk) * (measures > 0)

    def coarsened(self, eps_ratio: float, chunks: list[slice]) -> "FixedMarginal":
        coarse = new_coarse(self.measures)
        for chunk in chunks:
            coarse[:, chunk] = restrict(self.masses(chunk))
        return self.on(coarse, eps_ratio)

    def log_reference(self) -> Tensor:
        return self.masses(EVERY_MEMBER).log_()


class PenalisedMarginal(FixedMarginal):
    """The marginal pays rho KL(marginal | measure). softness is eps / rho."""

    is_fixed = is_one_launch = False

    def __init__(self, backend: Backend, measures: Tensor, softness: float) -> None:
        super().__init__(backend, measures, normalised=False)
        self.softness = softness
        self._log_marginal = self._log_measures

    def _derive(self, dtype: torch.dtype) -> None:
        super()._derive(dtype)
        self._log_measures = self.measures.to(dtype).log().contiguous()

    def on(self, measures: Tensor, eps_ratio: float = 1.0) -> "PenalisedMarginal":
        return PenalisedMarginal(self.backend, measures, self.softness * eps_ratio)

    def rescale(self, update: Update) -> Tensor:
        log_scaling = update.log_scaling
        if self._dtype != log_scaling.dtype:
            self._derive(log_scaling.dtype)
        # Where a stencil fell short the target must still want mass, so that the gap is seen.
        reached = update.log_smoothed.nan_to_num(neginf=0)
        self._log_marginal = self._log_measures.add(reached, alpha=self.freedom(log_scaling))
        return self.backend.rescale(update.towards(self._log_marginal))

    def marginal(self, chunk: slice = EVERY_MEMBER) -> Tensor:
        return self._log_marginal.clamp_max(LARGEST_LOG_MASS).exp()

    def log_mass_wanted(self, log_scaling: Tensor) -> Tensor:
        log = self._log_measures
        wanted = log - self.softness * (log_scaling - log)
        return wanted.where(log_scaling > -math.inf, log_scaling).logsumexp(GRID, keepdim=True)


def balance_masses(first: Constraint, second: Constraint, log_u: Tensor, log_v: Tensor) -> None:
    """Moves a factor from v to u, so that both sides ask for the same total mass.

    The plan stays as it is. The loop alone would need about rho / eps iterations to find it.
    """
    first_mass, second_mass = first.log_mass_wanted(log_u), second.log_mass_wanted(log_v)
    gap = first_mass - second_mass
    # A gap that is only rounding must not be magnified.
    gap = gap.where(gap.abs() > 16 * torch.finfo(gap.dtype).eps, 0)
    gap = second.allowed_shift(gap / (first.softness + second.softness), second_mass)
    log_u += gap
    log_v -= gap
