"""The problems that the engine solves, each as a concave function of one field x.

A plan is diag(v) K diag(u). Given the scaling of one side, the other side has a best answer. With
that answer put in, the dual objective depends on the first side alone, and its gradient is the
*defect*: what that side's marginal lacks. So one pair of convolutions evaluates it:

    x -> log scaling -> arrived -> the other side's log scaling -> returned

Fields are [problems, members, *cells], with one plan for each member.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from se2cuda.backends import formulas
from se2cuda.backends.formulas import Value
from se2cuda.backends.operations import Cellwise
from se2cuda.backends.recording import Chunk, Workspace, members, scratch, zeros
from se2cuda.engine.ranks import Ranks
from se2cuda.kernels.domain import SOURCE, TARGET, Coarsening, Convolver, Domain, Needs, reached

# A penalty makes errors fade within sqrt(rho / eps) kernel widths. From this eps / rho on, that
# leaves too little for a coarser level to pay its way.
LOCAL_PENALTY = 0.1


class Measures(NamedTuple):
    """One side's masses times a factor, which is [problems, members, 1, 1, 1]."""

    masses: Tensor
    log_factor: Tensor
    factor: Tensor
    eps_over_rho: float = 0.0  # if the marginal may stray from them, at the price rho KL
    has_mass_one: bool = False

    @classmethod
    def at_mass_one(cls, domain: Domain, masses: Tensor) -> "Measures":
        total = masses.new_empty(*masses.shape[:2], 1, 1, 1)
        with (work := Workspace(domain.backend, total)).queue:
            work.compute(formulas.same, total, masses)
            work.compute(formulas.log_share, total, 1.0, total, 0.0)
        return cls(masses, total, total.exp(), has_mass_one=True)

    @classmethod
    def as_given(cls, masses: Tensor, eps_over_rho: float = 0.0) -> "Measures":
        log_factor = masses.new_zeros(*masses.shape[:2], 1, 1, 1)
        return cls(masses, log_factor, torch.ones_like(log_factor), eps_over_rho)

    def needs(self, is_read_everywhere: bool = False) -> Needs:
        return Needs(self.masses, not self.eps_over_rho, is_read_everywhere)

    def scaled(self, domain: Domain) -> Tensor:
        """Return the masses times their factor."""
        if not self.has_mass_one:
            return self.masses
        output = self.masses.new_empty(self.masses.shape)
        domain.backend.perform(Cellwise(formulas.product, output, (self.masses, self.factor)))
        return output

    def answer(self, work: Workspace, arrived: Tensor, chunk: Chunk) -> Tensor:
        """Return the log scaling that is best for what has arrived, as scratch."""
        given, power = members(chunk, self.masses, self.log_factor), -1 / (1 + self.eps_over_rho)
        output = scratch(arrived, arrived.shape)
        return work.compute(formulas.scaling, output, *given, arrived, power)

    def coarsened(self, coarsening: Coarsening, side: int) -> "Measures":
        masses = coarsening.transfers[side].restrict(self.masses, Tensor.new_empty)
        return self._replace(masses=masses, eps_over_rho=self.eps_over_rho * coarsening.eps_ratio)

    def widened(self, domain: Domain) -> "Measures":
        if self.has_mass_one:  # the factor too has only the digits of its type
            return Measures.at_mass_one(domain, self.masses.double())
        return Measures.as_given(self.masses.double(), self.eps_over_rho)


class Target(NamedTuple):
    """What the climbing side asks for, given what has returned to it."""

    masses: Tensor  # its marginal, which the members may share
    shared: Tensor  # the same, before a penalty lets each member stray from it
    mean: Value = 0.0  # the best answer is x = (mean - returned) / (1 + eps / rho)


@dataclass(frozen=True, kw_only=True)
class Dual(ABC):
    """A batch of problems. Its methods launch operations, and compute nothing with torch.

    Those launches depend only on the domain's key, and on the fields that are compared.
    """

    domain: Domain = field(compare=False)
    given: Measures  # of the source
    weights: Tensor  # [problems, members, 1, 1, 1], of each plan's defect in the residual
    ranks: Ranks = field(compare=False)  # that hold the other members
    keeps_plans: bool = True  # whether a solution has the other side's scaling, and what arrived

    side = SOURCE  # that climbs
    demand = "balance"  # what its masses must do, in words
    is_local = False  # whether it has no slow modes as a rule, and so starts on its own cells
    moves_little = False  # whether its mass is sure to stay within a stencil

    @property
    def own(self) -> Measures:
        """The measures whose penalty holds on the climbing side."""
        return self.given

    @cached_property
    def eps_over_rho(self) -> float:
        return self.own.eps_over_rho

    @cached_property
    def is_balanced(self) -> bool:
        """Whether each plan has mass 1, whatever x is."""
        return not self.given.eps_over_rho

    @property
    def answers_anything(self) -> bool:
        """Whether `answer` may be given what a convolver leaves unwritten for a resting problem."""
        return True

    @property
    def may_recur(self) -> bool:
        """Whether its launches, and those of `coarsened`, serve any numbers in its tensors."""
        return self.ranks.alone and self.domain.key is not None

    @property
    def plain_share(self) -> float:
        """The share of the way to the best answer that is sure to raise the dual."""
        return 1.0

    def first_point(self) -> Tensor:
        """Return an x to start from, if there is no better."""
        return zeros(self.domain.backend, self.own.masses, self.own.masses.shape)

    @abstractmethod
    def needs(self) -> Sequence[Needs]:
        """Return where each side needs the kernel's sums."""

    @abstractmethod
    def log_scaling(self, work: Workspace, x: Tensor) -> Tensor:
        """Return the log scaling of the climbing side at x, which it may first `constrain`."""

    def constrain(self, work: Workspace, x: Tensor) -> Tensor:
        """Return the climbing side's log scalings, moved in place onto what joins the members."""
        return x

    @abstractmethod
    def answer(self, work: Workspace, arrived: Tensor, chunk: Chunk) -> Tensor:
        """Return the other side's best log scaling for a chunk of the members, as scratch."""

    def iterate(
        self,
        work: Workspace,
        convolve: Convolver,
        logs: Tensor,
        chunk: Chunk,
        resting: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return what arrives from a chunk's log scaling, the answer, and what returns from it."""
        arrived = convolve(logs, 1 - self.side, chunk, resting)
        answer = self.answer(work, arrived, chunk)
        return arrived, answer, convolve(answer, self.side, chunk, resting)

    @abstractmethod
    def target(self, work: Workspace, x: Tensor, logs: Tensor, returned: Tensor) -> Target: ...

    @abstractmethod
    def coarsened(self, coarsening: Coarsening) -> "Dual | None":
        """Return the same problem on coarser cells, or None if that could not help."""

    def widened(self) -> "Dual":
        """Return the same problem in float64."""
        wide = {
            name: x.widened(self.domain)
            for name, x in vars(self).items()
            if isinstance(x, Measures)
        }
        return replace(self, weights=self.weights.double(), **cast(dict[str, Any], wide))

    def capacity(self, cells: Tensor) -> Tensor | None:
        """Return the most mass that the target can take in the true cells, or None for no limit."""
        return None


@dataclass(frozen=True, kw_only=True)
class FromMeasures(Dual):
    """A problem whose climbing side has given measures. x is their potential over eps."""

    scaled: Tensor = field(init=False)  # those measures, times their factor

    def __post_init__(self) -> None:
        object.__setattr__(self, "scaled", self.own.scaled(self.domain))

    def log_scaling(self, work: Workspace, x: Tensor) -> Tensor:
        return work.compute(formulas.scaling, work.buffer("logs", x.shape), *self.own[:2], x, 1.0)

    def target(self, work: Workspace, x: Tensor, logs: Tensor, returned: Tensor) -> Target:
        if (own := self.own).eps_over_rho:
            wanted, power = work.buffer("wanted", x.shape), -1 - own.eps_over_rho
            joined = returned if self.domain.has_gaps else 0.0  # mass with no way out is given up
            work.compute(formulas.penalised_masses, wanted, logs, x, power, joined)
            return Target(wanted, wanted)
        return Target(self.scaled, self.scaled)


@dataclass(frozen=True, kw_only=True)
class Transport(FromMeasures):
    """Both sides have given measures."""

    goal: Measures  # of the target
    side: int = SOURCE
    is_read_everywhere: Sequence[bool] = (True, True)  # by side, and not only where there is mass

    @property
    def own(self) -> Measures:
        return self.goal if self.side else self.given

    @property
    def other(self) -> Measures:
        return self.given if self.side else self.goal

    @cached_property
    def is_balanced(self) -> bool:
        return not (self.given.eps_over_rho or self.goal.eps_over_rho)

    def first_point(self) -> Tensor:
        """Return the constant that is right if moves are free. A large penalty makes it large."""
        x, (own, other) = super().first_point(), (self.eps_over_rho, self.other.eps_over_rho)
        if self.is_balanced:
            return x
        logs = (Measures.at_mass_one(self.domain, m.masses) for m in (self.own, self.other))
        minus_log_own, minus_log_other = (each.log_factor for each in logs)
        return x.add_(((1 + other) * minus_log_other - minus_log_own) / (own + other + own * other))

    def needs(self) -> Sequence[Needs]:
        first, second = self.is_read_everywhere
        return self.given.needs(first), self.goal.needs(second)

    def answer(self, work: Workspace, arrived: Tensor, chunk: Chunk) -> Tensor:
        return self.other.answer(work, arrived, chunk)

    def coarsened(self, coarsening: Coarsening) -> "Transport | None":
        if max(self.given.eps_over_rho, self.goal.eps_over_rho) >= LOCAL_PENALTY:
            return None
        return replace(
            self,
            domain=coarsening.domain,
            given=self.given.coarsened(coarsening, SOURCE),
            goal=self.goal.coarsened(coarsening, TARGET),
            is_read_everywhere=(False, False),
            keeps_plans=False,
        )

    def capacity(self, cells: Tensor) -> Tensor | None:
        return None if self.goal.eps_over_rho else self.goal.scaled(self.domain) * cells


@dataclass(frozen=True, kw_only=True)
class SelfTransport(FromMeasures):
    """Each measure moves to itself, under a symmetric kernel.

    One scaling then serves both sides, so an evaluation takes one convolution. The dual has no slow
    modes. Its defect stands for that of both sides.
    """

    is_read_everywhere: bool = True
    is_local, moves_little, is_balanced = True, True, False

    @property
    def plain_share(self) -> float:
        return (1 + self.eps_over_rho) / (2 + self.eps_over_rho)

    def first_point(self) -> Tensor:
        """Return the x of the square root of the measure, which is right for a narrow kernel."""
        x, work = super().first_point(), Workspace(self.domain.backend, self.weights)
        logs, power = self.log_scaling(work, x), -1 / (2 + self.eps_over_rho)
        return work.compute(formulas.difference, x, logs, 0.0, power)

    def needs(self) -> Sequence[Needs]:
        return [self.given.needs(self.is_read_everywhere)] * 2

    def answer(self, work: Workspace, arrived: Tensor, chunk: Chunk) -> Tensor:
        return self.given.answer(work, arrived, chunk)

    def iterate(
        self,
        work: Workspace,
        convolve: Convolver,
        logs: Tensor,
        chunk: Chunk,
        resting: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        returned = convolve(logs, SOURCE, chunk, resting)
        return returned, logs, returned

    def coarsened(self, coarsening: Coarsening) -> None:
        return None


@dataclass(frozen=True, kw_only=True)
class Barycenter(Dual):
    """The members' targets share one free marginal, the centre. x is log v.

    The members are joined by a constraint on their mean x, which survives interpolation. With a
    penalty on both sides that is a power mean (Chizat, Peyre, Schmitzer and Vialard, Scaling
    algorithms for unbalanced optimal transport problems, 2018).
    """

    shares: Tensor  # of the members, [problems, members, 1, 1, 1]
    exact_shares: Tensor  # the same, in float64 if the device has it
    offset: Tensor | None = None  # [problems, 1, *cells], the mean of x if that is not 0
    # If the kernel has gaps, the cells that each member reaches; without a penalty, that all reach.
    joined: Tensor | None = None
    side = TARGET

    def first_point(self) -> Tensor:
        """Return zeros, but where no mass can arrive, an x that asks for none. No step moves it."""
        x, ratio = super().first_point(), self.eps_over_rho
        barred = formulas.LARGEST_LOG_MASS / ratio if ratio else -math.inf
        return x if self.joined is None else x.masked_fill_(~self.joined, barred)

    def needs(self) -> Sequence[Needs]:
        return self.given.needs(), Needs()

    def _mean(self, work: Workspace, logs: Tensor, power: float, name: str) -> Tensor:
        """Return the log of the power mean of exp(logs), over the members of all ranks."""
        mean = work.buffer(name, (logs.shape[0], 1, *logs.shape[2:]))
        if not power:
            return self.ranks.sum(work.compute(formulas.product, mean, logs, self.shares))
        terms, sums = (logs, power, self.shares), work.buffer("sums", (2, *mean.shape))
        work.backend.perform(Cellwise(formulas.counted, mean, terms, highest=True))
        top = self.ranks.max(mean)
        work.compute(formulas.weighted_expm1, sums[0], *terms, top)
        work.compute(formulas.weighted_exp, sums[1], *terms, top)
        return work.compute(formulas.log_mean, mean, top, *self.ranks.sum(sums), 1 / power)

    def log_scaling(self, work: Workspace, x: Tensor) -> Tensor:
        return self.constrain(work, x)

    def constrain(self, work: Workspace, x: Tensor) -> Tensor:
        excess = self._mean(work, x, -self.eps_over_rho, "excess")
        if self.offset is not None:
            work.compute(formulas.affine, excess, excess, 1.0, self.offset, -1.0, 0.0)
        if self.domain.has_gaps:  # x stays -inf in the cells that not all members reach
            return work.compute(formulas.scaling, x, 1.0, x, excess, -1.0)
        return work.compute(formulas.affine, x, x, 1.0, excess, -1.0, 0.0)

    def answer(self, work: Workspace, arrived: Tensor, chunk: Chunk) -> Tensor:
        return self.given.answer(work, arrived, chunk)

    def target(self, work: Workspace, x: Tensor, logs: Tensor, returned: Tensor) -> Target:
        """Return the weighted mean of the members' marginals."""
        centre, ratio = work.buffer("centre", (x.shape[0], 1, *x.shape[2:])), self.eps_over_rho
        wanted = self.ranks.sum(work.compute(formulas.masses, centre, x, returned, 1, self.shares))
        mean = self._mean(work, returned, ratio / (1 + ratio), "mean")
        if self.offset is not None:
            work.compute(formulas.affine, mean, mean, 1.0, self.offset, 1.0, 0.0)
        if ratio:
            wanted = work.buffer("wanted", x.shape)
            work.compute(formulas.masses, wanted, 0.0, x, -ratio, centre)
        return Target(wanted, centre, mean)

    def capacity(self, cells: Tensor) -> Tensor | None:
        """Return what each member can bring there, since the centre holds no more."""
        return self.given.scaled(self.domain) * reached(self.domain, cells, SOURCE)

    def widened(self) -> Dual:
        return Dual.widened(replace(self, shares=self.exact_shares.double()))

    def coarsened(self, coarsening: Coarsening) -> "Barycenter | None":
        """Return the coarser barycenter with no offset, which changes none of the slow modes."""
        if self.eps_over_rho >= LOCAL_PENALTY:
            return None
        given = self.given.coarsened(coarsening, SOURCE)
        return replace(self, domain=coarsening.domain, given=given, offset=None, keeps_plans=False)
