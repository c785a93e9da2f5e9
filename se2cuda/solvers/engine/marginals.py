"""What either side of a plan asks of its marginal, and the marginals that are given as measures."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from se2cuda._inputs import GRID
from se2cuda.backends.interface import Backend, Rescaling
from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.engine.state import EVERY_MEMBER, State, masses_of, members, take, totals
from se2cuda.solvers.engine.transfers import new_coarse, restrict


class Update(NamedTuple):
    """The pointwise half of a step, for a chunk of the members."""

    backend: Backend
    chunk: slice
    log_scaling: Tensor
    log_convolved: Tensor  # log K exp of the other side's scaling
    omega: Tensor
    keeps_defect: bool  # whether log_convolved is replaced by what the marginal lacked before

    def towards(
        self, target: Tensor, factor: Tensor | None = None, mean_weights: Tensor | None = None
    ) -> Tensor:
        """Take the step, as `Backend.rescale` does. The target is a log, unless it has a factor."""
        scaling, convolved = self.log_scaling.flatten(2), self.log_convolved.flatten(2)
        defect = convolved if self.keeps_defect else None
        operands = target.flatten(2), self.omega, factor, mean_weights, defect
        return self.backend.rescale(Rescaling(scaling, convolved, *operands))


class Marginal(ABC):
    """A constraint or a price on one marginal of some plans. It never changes once it is made."""

    eps_over_rho = 0.0  # if the marginal may stray at the price rho KL
    takes_chunks = True  # whether its members can be stepped a few at a time
    is_one_launch = False  # whether a step of all members needs no torch, and so can be recorded
    may_be_empty = False  # whether some cells never want mass
    leaves_holes = False  # whether it just wants no mass where a stencil does not reach
    certifies_by_mass = False  # whether one step of a residual check may take a stencil
    has_energy = False  # whether it comes from the caller's code, which may be faulty
    is_scaled_to_one = False  # afterwards, so that any other mass counts as an error
    coarsens = True

    @abstractmethod
    def rescale(self, update: Update, state: State) -> Tensor:
        """Move the scaling towards prox(convolved) / convolved, in place.

        Return how far the marginal was from that proximal point, in parts.
        """

    @abstractmethod
    def masses(self, log_scaling: Tensor, state: State, chunk: slice = EVERY_MEMBER) -> Tensor:
        """Return the marginal that a chunk of this side's scaling asks for. It may broadcast."""

    @abstractmethod
    def select(self, rows: Sequence[int]) -> "Marginal":
        """Return it for some of the problems."""

    def at_eps(self, eps_ratio: float) -> "Marginal":
        """Return the same demand, where eps is this many times as large."""
        return self

    def coarsened(self, chunks: list[slice]) -> "Marginal":
        """Return the same demand on the grid of twice the spacing."""
        return self

    def widened(self) -> "Marginal":
        """Return it for scalings in float64."""
        return self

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

    is_one_launch = may_be_empty = True

    def __init__(
        self, measures: Tensor, normalised: bool = True, dtype: torch.dtype | None = None
    ) -> None:
        """dtype is that of the scalings. The measures may be many, and so stay in their own."""
        self.measures, self.normalised, self.dtype = measures, normalised, dtype or measures.dtype
        self.factor = measures.new_ones(measures.shape[:2], dtype=self.dtype)
        if normalised:
            self.factor /= totals(measures)

    def on(self, measures: Tensor, dtype: torch.dtype | None = None) -> "FixedMarginal":
        """Return the same kind of marginal for other measures."""
        return FixedMarginal(measures, self.normalised, dtype)

    def rescale(self, update: Update, state: State) -> Tensor:
        target = members(self.measures, update.chunk).flatten(2)
        if target.dtype != self.dtype or target.stride(2) != 1:
            target = target.to(self.dtype).contiguous()
        return update.towards(target, members(self.factor, update.chunk))

    def given(self, chunk: slice = EVERY_MEMBER) -> Tensor:
        return members(self.measures, chunk) * self.factor[:, chunk, None, None, None]

    def masses(self, log_scaling: Tensor, state: State, chunk: slice = EVERY_MEMBER) -> Tensor:
        return self.given(chunk)

    def select(self, rows: Sequence[int]) -> "FixedMarginal":
        return self.on(take(self.measures, rows), self.dtype)

    def at_eps(self, eps_ratio: float) -> "FixedMarginal":
        return self

    def coarsened(self, chunks: list[slice]) -> "FixedMarginal":
        coarse = new_coarse(self.measures, self.dtype)
        for chunk in chunks:
            coarse[:, chunk] = restrict(self.given(chunk))
        return self.on(coarse)

    def widened(self) -> "FixedMarginal":
        return self.on(self.measures, torch.float64)

    def log_reference(self) -> Tensor:
        return self.given().log_()

    def first_state(self, kernel: KernelOperator, first: "FixedMarginal") -> State:
        """The square root of a measure is already close to its scaling against itself."""
        return State.of(self.log_reference().div_(2).contiguous())

    def log_mass(self, log_scaling: Tensor) -> Tensor:
        """Return the log of the total mass that this scaling asks for."""
        return totals(self.given()).log()[..., None, None, None].to(self.dtype)


class PenalisedMarginal(FixedMarginal):
    """The marginal pays rho KL(marginal | measure)."""

    is_one_launch = False

    def __init__(
        self, measures: Tensor, eps_over_rho: float, dtype: torch.dtype | None = None
    ) -> None:
        super().__init__(measures, False, dtype)
        self.eps_over_rho, self._logs = eps_over_rho, measures.to(self.dtype).log().contiguous()

    def on(self, measures: Tensor, dtype: torch.dtype | None = None) -> "PenalisedMarginal":
        return PenalisedMarginal(measures, self.eps_over_rho, dtype)

    def at_eps(self, eps_ratio: float) -> "PenalisedMarginal":
        return PenalisedMarginal(self.measures, self.eps_over_rho * eps_ratio, self.dtype)

    def rescale(self, update: Update, state: State) -> Tensor:
        # Where a stencil fell short the target must still want mass, so that the gap is seen.
        reached = update.log_convolved.nan_to_num(neginf=0)
        power = self.eps_over_rho / (1 + self.eps_over_rho)
        return update.towards(reached.mul_(power).add_(members(self._logs, update.chunk)))

    def _log_masses(self, log_scaling: Tensor, chunk: slice) -> Tensor:
        logs = members(self._logs, chunk)
        wanted = (logs - log_scaling).mul_(self.eps_over_rho).add_(logs)
        return wanted.nan_to_num_(-math.inf, -math.inf, -math.inf)

    def masses(self, log_scaling: Tensor, state: State, chunk: slice = EVERY_MEMBER) -> Tensor:
        return masses_of(self._log_masses(log_scaling, chunk))

    def log_mass(self, log_scaling: Tensor) -> Tensor:
        return self._log_masses(log_scaling, EVERY_MEMBER).logsumexp(GRID, keepdim=True)


def balance_masses(first: FixedMarginal, second: FixedMarginal, state: State) -> None:
    """Move a factor from v to u, so that both sides of a transport ask for the same total mass.

    The plan stays as it is. Steps alone would need about rho / eps iterations to find the factor.
    """
    gap = first.log_mass(state.log_u) - second.log_mass(state.log_v)
    # A gap that is only rounding must not be magnified.
    gap = gap.where(gap.abs() > 16 * torch.finfo(gap.dtype).eps, 0).nan_to_num_(0, 0, 0)
    gap /= first.eps_over_rho + second.eps_over_rho
    state.log_u += gap
    state.log_v -= gap
