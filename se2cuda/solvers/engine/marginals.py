"""What either side of a plan asks of its marginal, and the marginals that are given as measures."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from se2cuda.backends import formulas
from se2cuda.backends.formulas import Value
from se2cuda.backends.interface import Backend
from se2cuda.backends.operations import Cellwise, Rescaling, Restriction, error_shape
from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.engine.state import EVERY_MEMBER, State, members, take, totals
from se2cuda.solvers.engine.transfers import coarse_shape, restrict_orientations
from se2cuda.solvers.engine.workspace import Workspace, fields_at_once


class Update(NamedTuple):
    """The pointwise half of a step, for a chunk of the members."""

    work: Workspace
    chunk: slice
    log_scaling: Tensor
    log_convolved: Tensor  # log K exp of the other side's scaling
    omega: Value
    keeps_defect: bool  # whether log_convolved is replaced by what the marginal lacked before
    is_whole: bool  # whether -inf there is final, and not a stencil that fell short

    def towards(
        self, target: Tensor, factor: Tensor | None = None, mean_weights: Tensor | None = None
    ) -> Tensor:
        """Take the step, as `Rescaling` does. The target is a log, unless it has a factor."""
        work, _, scaling, convolved, omega, keeps_defect, _ = self
        error, defect = (
            work.buffer("error", error_shape(scaling)),
            convolved if keeps_defect else None,
        )
        work.backend.perform(
            Rescaling(scaling, convolved, target, omega, error, factor, mean_weights, defect)
        )
        return error

    def with_penalty(
        self, power: float, logs: Tensor, weight: float, drops: bool = False
    ) -> Tensor:
        """Take the step towards power log_convolved + weight logs."""
        target, terms = (
            self.work.buffer("cells", self.log_scaling.shape),
            (self.log_convolved, power, logs, weight),
        )
        if self.is_whole or drops:
            return self.towards(self.work.compute(formulas.affine, target, *terms, 0.0))
        return self.towards(self.work.compute(formulas.penalised_target, target, *terms))


class Marginal(ABC):
    """A constraint or a price on one marginal of some plans."""

    eps_over_rho = 0.0  # if the marginal may stray at the price rho KL
    takes_chunks = True  # whether its members can be stepped a few at a time
    may_be_empty = False  # whether some cells never want mass
    leaves_holes = False  # whether it just wants no mass where a stencil does not reach
    drops = False  # whether a cell that a stencil does not reach gives up its mass for the while
    certifies_by_mass = False  # whether one step of a residual check may take a stencil
    has_energy = False  # whether it comes from the caller's code, which may be faulty
    is_scaled_to_one = False  # afterwards, so that any other mass counts as an error
    coarsens = True
    swings = False  # whether plain steps go up to twice too far, and so must be damped

    @abstractmethod
    def rescale(self, update: Update, state: State) -> Tensor:
        """Move the scaling towards prox(convolved) / convolved, in place.

        Return how far the marginal was from that proximal point, in parts.
        """

    @abstractmethod
    def masses(self, work: Workspace, log_scaling: Tensor, state: State, chunk: slice) -> Tensor:
        """Return the marginal that a chunk of this side's scaling asks for, in the buffer "cells".

        It may have one member for all.
        """

    @abstractmethod
    def select(self, rows: Sequence[int]) -> "Marginal":
        """Return it for some of the problems."""

    def at_eps(self, eps_ratio: float) -> "Marginal":
        """Return the same demand, where eps is this many times as large."""
        return self

    def coarsened(self, chunks: list[slice]) -> "Marginal":
        """Return the same demand on the grid of twice the spacing."""
        return self

    def on_fewer_orientations(self) -> "Marginal":
        """Return the same demand on every other orientation."""
        return self

    def widened(self) -> "Marginal":
        """Return it for scalings in float64."""
        return self

    def capacity(self, cells: Tensor) -> Tensor | None:
        """Return the most mass that it can take in each of the true cells, or None for no limit."""
        return None

    def log_reference(self) -> Tensor | float:
        """Return the part of the log-scaling that is not a potential over eps."""
        return 0.0

    def first_state(self, kernel: KernelOperator, first: "FixedMarginal") -> State:
        """Return a start for the plans whose second marginal is this one."""
        shape = first.measures.shape
        state = State.of(first.factor.new_zeros(shape))
        state.log_centre = first.factor.new_zeros(shape[0], 1, *shape[2:])
        return state


class FixedMarginal(Marginal):
    """The marginal is the given measure, scaled to mass 1 if it is `normalised`."""

    may_be_empty = True

    def __init__(
        self,
        backend: Backend,
        measures: Tensor,
        normalised: bool = True,
        dtype: torch.dtype | None = None,
    ) -> None:
        """Take the measures.

        dtype is that of the scalings; a large batch keeps its own type and layout.
        """
        self.backend, self.measures = backend, measures
        self.normalised, self.dtype = normalised, dtype or measures.dtype
        self._dense: Tensor | None = measures
        if measures.dtype != self.dtype or not measures[:1, :1].is_contiguous():
            is_small = measures.numel() <= fields_at_once((), measures.device)
            self._dense = measures.to(self.dtype).contiguous() if is_small else None
        self.factor = measures.new_empty(*measures.shape[:2], 1, 1, 1, dtype=self.dtype)
        self.reweigh()

    def reweigh(self) -> None:
        """Take in the measures, as it must again whenever a level has changed them in place."""
        perform = self.backend.perform
        if not self.normalised:
            perform(Cellwise(formulas.same, self.factor, (1.0,)))
        elif self._dense is None:
            self.factor.copy_(1 / totals(self.measures)[..., None, None, None])
        else:
            perform(Cellwise(formulas.same, self.factor, (self._dense,)))
            perform(Cellwise(formulas.reciprocal, self.factor, (self.factor,)))

    def on(self, measures: Tensor, dtype: torch.dtype | None = None) -> "FixedMarginal":
        """Return the same kind of marginal for other measures."""
        return FixedMarginal(self.backend, measures, self.normalised, dtype)

    def dense(self, chunk: slice = EVERY_MEMBER) -> Tensor:
        """Return a chunk of the measures, as the kernels take it."""
        if self._dense is None:
            return members(self.measures, chunk).to(self.dtype).contiguous()
        return members(self._dense, chunk)

    def rescale(self, update: Update, state: State) -> Tensor:
        return update.towards(self.dense(update.chunk), members(self.factor, update.chunk))

    def given(self, chunk: slice = EVERY_MEMBER) -> Tensor:
        return members(self.measures, chunk) * members(self.factor, chunk)

    def masses(self, work: Workspace, log_scaling: Tensor, state: State, chunk: slice) -> Tensor:
        given = self.dense(chunk), members(self.factor, chunk)
        return work.compute(formulas.product, work.buffer("cells", given[0].shape), *given)

    def select(self, rows: Sequence[int]) -> "FixedMarginal":
        return self.on(take(self.measures, rows), self.dtype)

    def at_eps(self, eps_ratio: float) -> "FixedMarginal":
        return self

    def coarsened(self, chunks: list[slice]) -> "FixedMarginal":
        coarse = self.factor.new_empty(coarse_shape(self.measures))
        for chunk in chunks:
            self.backend.perform(Restriction(members(coarse, chunk), self.dense(chunk)))
        self.backend.perform(Cellwise(formulas.product, coarse, (coarse, self.factor)))
        return self.on(coarse)

    def on_fewer_orientations(self) -> "FixedMarginal":
        return self.on(restrict_orientations(self.backend, self.dense()))

    def widened(self) -> "FixedMarginal":
        return self.on(self.measures, torch.float64)

    def capacity(self, cells: Tensor) -> Tensor | None:
        return None if self.eps_over_rho else self.given() * cells

    def log_reference(self) -> Tensor:
        logs = self.given().contiguous()
        self.backend.perform(Cellwise(formulas.logarithm, logs, (logs,)))
        return logs

    def first_state(self, kernel: KernelOperator, first: "FixedMarginal") -> State:
        """Start at the square root of the measure, which is already close to its scaling against
        itself.
        """
        return State.of(self.log_reference().div_(2))


class PenalisedMarginal(FixedMarginal):
    """The marginal pays rho KL(marginal | measure)."""

    def __init__(
        self,
        backend: Backend,
        measures: Tensor,
        eps_over_rho: float,
        dtype: torch.dtype | None = None,
        drops: bool = False,
    ) -> None:
        self.eps_over_rho, self.drops = eps_over_rho, drops
        self._logs = measures.new_empty(measures.shape, dtype=dtype)
        super().__init__(backend, measures, False, dtype)

    def reweigh(self) -> None:
        super().reweigh()
        self.backend.perform(Cellwise(formulas.logarithm, self._logs, (self.dense(),)))

    def on(self, measures: Tensor, dtype: torch.dtype | None = None) -> "PenalisedMarginal":
        return PenalisedMarginal(self.backend, measures, self.eps_over_rho, dtype, self.drops)

    def at_eps(self, eps_ratio: float) -> "PenalisedMarginal":
        ratio = self.eps_over_rho * eps_ratio
        return PenalisedMarginal(self.backend, self.measures, ratio, self.dtype)

    def rescale(self, update: Update, state: State) -> Tensor:
        power, logs = self.eps_over_rho / (1 + self.eps_over_rho), members(self._logs, update.chunk)
        return update.with_penalty(power, logs, 1.0, self.drops)

    def masses(self, work: Workspace, log_scaling: Tensor, state: State, chunk: slice) -> Tensor:
        arguments = members(self._logs, chunk), log_scaling, self.eps_over_rho
        cells = work.buffer("cells", log_scaling.shape)
        return work.compute(formulas.penalised_masses, cells, *arguments)
