"""The second marginals that a solve finds for itself: those of barycenters and of flow steps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from se2cuda._inputs import GRID, capturing
from se2cuda.backends import formulas, recording
from se2cuda.backends.operations import Cellwise
from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.distributed import Ranks
from se2cuda.solvers.energies import Energy, capped_positions
from se2cuda.solvers.engine.marginals import FixedMarginal, Marginal, Update
from se2cuda.solvers.engine.state import EVERY_MEMBER, State, members, per_plan, take, totals
from se2cuda.solvers.engine.workspace import Workspace

NOTHING = -1e30  # a finite log of no mass


def _centre_masses(work: Workspace, state: State) -> Tensor:
    cells = work.buffer("cells", state.log_centre.shape)
    return work.compute(formulas.masses, cells, state.log_centre, 0.0, 0.0)


@dataclass(frozen=True)
class SharedMarginal(Marginal):
    """All members have one marginal: the weighted geometric mean of their convolved scalings.

    If members come in several chunks, or from several ranks, that mean is known only at the end.
    Each is then aimed at the previous one, and `settle` takes out the weighted mean of the
    log-scalings, which must be zero. That corrects the aim exactly, and keeps no convolved field.
    """

    weights: Tensor  # [problems, members], in float64 where the device has it
    shares: Tensor  # the same as `per_plan` gives them, in the type of the scalings
    ranks: Ranks
    certifies_by_mass: bool = False
    debiased: bool = False
    common: Tensor | None = None  # between walls, the cells that all members reach
    is_scaled_to_one = True

    def settles(self, chunk: slice) -> bool:
        """Return whether a step of this chunk leaves the mean to `settle`."""
        return self.debiased or chunk is not EVERY_MEMBER or not self.ranks.alone

    def first_state(self, kernel: KernelOperator, first: FixedMarginal) -> State:
        state = super().first_state(kernel, first)
        if self.common is not None:  # no step changes a target where the mean is not finite
            state.log_v.masked_fill_(~self.common, -math.inf)
            state.log_centre.masked_fill_(~self.common, -math.inf)
        return state.with_debiasing() if self.debiased else state

    def rescale(self, update: Update, state: State) -> Tensor:
        weights = None if self.settles(update.chunk) else self.shares
        return update.towards(state.log_centre, mean_weights=weights)

    def weighted_sums(self, update: Update, state: State, earlier: Tensor | None) -> Tensor:
        """Return those of a chunk's convolved and new scalings, with those of earlier chunks."""
        work, shares = update.work, members(self.shares, update.chunk)
        sums = work.buffer("sums", (2, *state.log_centre.shape))
        for k, fields in enumerate((update.log_convolved, update.log_scaling)):
            work.compute(formulas.product, sums[k], fields, shares)
            if earlier is not None:
                work.compute(formulas.affine, sums[k], sums[k], 1.0, earlier[k], 1.0, 0.0)
        return sums

    def settle(self, work: Workspace, sums: Tensor, state: State) -> None:
        """End a step of v, given the `weighted_sums` of all chunks."""
        centre, drift = self.ranks.sum(sums)
        if self.debiased:
            work.compute(formulas.same, state.log_d, state.next_log_d)
            work.compute(formulas.affine, centre, centre, 1.0, state.log_d, 1.0, 0.0)
            work.compute(formulas.affine, drift, drift, 1.0, state.log_d, -1.0, 0.0)
        # A stencil that fell short leaves holes, which must not become targets.
        work.compute(formulas.finite_or, state.log_centre, centre, state.log_centre)
        if self.common is not None:
            work.compute(formulas.finite_or, drift, drift, 0.0)
        work.compute(formulas.affine, state.log_v, state.log_v, 1.0, drift, -1.0, 0.0)

    def masses(self, work: Workspace, log_scaling: Tensor, state: State, chunk: slice) -> Tensor:
        return _centre_masses(work, state)

    def select(self, rows: Sequence[int]) -> "SharedMarginal":
        weights, shares = take(self.weights, rows), take(self.shares, rows)
        common = None if self.common is None else take(self.common, rows)
        return replace(self, weights=weights, shares=shares, common=common)

    def coarsened(self, chunks: list[slice]) -> "SharedMarginal":
        """Return it for a coarser grid.

        That is never debiased, since the smooth errors that it mends are the same.
        """
        return replace(self, debiased=False) if self.debiased else self

    def widened(self) -> "SharedMarginal":
        return replace(self, shares=per_plan(self.weights, torch.float64))


@dataclass(frozen=True)
class PenalisedSharedMarginal(Marginal):
    """Each member pays rho KL(marginal | centre), and the centre is free.

    The centre is then a power mean of the convolved scalings (Chizat, Peyre, Schmitzer and Vialard,
    Scaling algorithms for unbalanced optimal transport problems, 2018).
    """

    weights: Tensor  # as those of `SharedMarginal`
    shares: Tensor
    ranks: Ranks
    eps_over_rho: float = 0.0
    takes_chunks = False

    def _power_mean(self, work: Workspace, logs: Tensor, power: float, output: Tensor) -> Tensor:
        """Return its log, over the members of all ranks."""
        terms = logs, power, self.shares
        work.backend.perform(Cellwise(formulas.counted, output, terms, highest=True))
        top, sums = self.ranks.max(output), work.buffer("sums", (2, *output.shape))
        work.compute(formulas.weighted_expm1, sums[0], *terms, top)
        work.compute(formulas.weighted_exp, sums[1], *terms, top)
        return work.compute(formulas.log_mean, output, top, *self.ranks.sum(sums), 1 / power)

    def first_state(self, kernel: KernelOperator, first: FixedMarginal) -> State:
        """Return the constant log v that would be right if moves cost nothing.

        It is about rho / eps times the log of the ratio of the masses, and so is slow to find.
        """
        state, work = super().first_state(kernel, first), Workspace(first.backend, first.factor)
        root = 1 + 1 / (1 + self.eps_over_rho)
        log_root = totals(first.measures).log().div_(root).to(first.dtype)[..., None, None, None]
        mean = self._power_mean(
            work, log_root, 1.0, work.buffer("mean", (len(log_root), 1, 1, 1, 1))
        )
        state.log_v += (mean - log_root) / self.eps_over_rho
        return state

    def rescale(self, update: Update, state: State) -> Tensor:
        work, power = update.work, self.eps_over_rho / (1 + self.eps_over_rho)
        logs = update.log_convolved
        if update.is_whole:  # a member that cannot reach a cell adds nothing to its mean
            logs = work.compute(formulas.finite_or, work.buffer("cells", logs.shape), logs, NOTHING)
        centre = self._power_mean(work, logs, power, state.log_centre)
        return update.with_penalty(power, centre, 1 - power)

    def masses(self, work: Workspace, log_scaling: Tensor, state: State, chunk: slice) -> Tensor:
        arguments = state.log_centre, log_scaling, -self.eps_over_rho
        return work.compute(formulas.masses, work.buffer("cells", log_scaling.shape), *arguments)

    def select(self, rows: Sequence[int]) -> "PenalisedSharedMarginal":
        return replace(self, weights=take(self.weights, rows), shares=take(self.shares, rows))

    def at_eps(self, eps_ratio: float) -> "PenalisedSharedMarginal":
        return replace(self, eps_over_rho=self.eps_over_rho * eps_ratio)

    def widened(self) -> "PenalisedSharedMarginal":
        return replace(self, shares=per_plan(self.weights, torch.float64))


def _cap_positions(work: Workspace, logs: Tensor, log_cap: float) -> None:
    """Do what `capped_positions` does, in place and with no torch."""
    slices = logs.transpose(1, 2)  # as members, which a formula can sum over
    top, total = work.buffer("positions", (2, len(logs), 1, 1, *logs.shape[3:]))
    work.backend.perform(Cellwise(formulas.same, top, (slices,), highest=True))
    work.compute(formulas.masses, total, slices, top, -1.0)
    work.compute(
        formulas.affine,
        total,
        work.compute(formulas.logarithm, total, total),
        -1.0,
        top,
        -1.0,
        log_cap,
    )
    work.compute(
        formulas.affine,
        slices,
        slices,
        1.0,
        work.compute(formulas.capped, total, total, 0.0),
        1.0,
        0.0,
    )


@dataclass(frozen=True)
class ProximalMarginal(Marginal):
    """The marginal is free, at the price of an energy. The plans have mass 1, not their own.

    If it is debiased, the kernel is levelled, and half of the marginal's entropy is taken out of
    the plan's. The proximal point is then that of the squared arrivals, at twice the strength.
    """

    energy: Energy
    strength: float  # 2 tau / eps
    cell_volume: float
    log_mass: Tensor  # [problems, 1, 1, 1, 1]
    log_level: Tensor | None = None  # if it is debiased, the kernel's levelling [slices, H, W]
    leaves_holes = certifies_by_mass = has_energy = True

    @property
    def swings(self) -> bool:  # type: ignore[override]
        return self.log_level is not None

    @property
    def coarsens(self) -> bool:  # type: ignore[override]
        return self.energy._same_on_any_grid()

    def _prox(self, work: Workspace, log_convolved: Tensor, logs: Tensor) -> Tensor:
        """Write the proximal point to `logs`, and return that."""
        power = 1.0 if self.log_level is None else 2.0
        work.compute(formulas.affine, logs, log_convolved, power, self.log_mass, 1.0, 0.0)
        if self.log_level is not None:
            level = work.dense(self.log_level, logs.shape[2:])
            work.compute(formulas.affine, logs, logs, 1.0, level, power, 0.0)
        strength = power * self.strength
        steps = self.energy._steps(strength, self.cell_volume, logs.shape[2])
        for formula, *arguments in steps or ():
            fields = (work.dense(x, logs.shape[2:]) if torch.is_tensor(x) else x for x in arguments)
            if formula is capped_positions:
                _cap_positions(work, logs, *arguments)
            else:
                work.compute(formula, logs, logs, *fields)
        if steps is None:
            recording.flush()
            with recording.paused():
                found = self.energy.prox(logs[:, 0].clone(), strength, self.cell_volume)
            if not isinstance(found, Tensor) or found.shape != logs[:, 0].shape:
                raise ValueError(
                    "the energy's proximal map must return a tensor of the shape it is given"
                )
            logs[:, 0] = found.detach()
        return work.compute(formulas.affine, logs, logs, 1.0, self.log_mass, -1.0, 0.0)

    def first_state(self, kernel: KernelOperator, first: FixedMarginal) -> State:
        """Return the log v of no energy, with the constant at which the first step keeps the mass.

        A constant in the energy changes no plan, but the steps would be slow to take it up.
        """
        convolved, work = kernel(first.log_reference()), Workspace(first.backend, first.factor)
        convolved -= convolved.logsumexp(GRID, keepdim=True)
        state = super().first_state(kernel, first)
        if self.log_level is not None:  # u and v share the measure evenly
            state.log_v += (convolved.div_(2) + self.log_level).nan_to_num_(0, 0, 0)
            convolved -= self.log_level
        position = convolved.new_zeros(len(convolved), 1, 1, 1, 1)
        for halving in range(24):  # bisection, on a scale that reaches 4e6
            trial = convolved - position.sinh()
            excess = self._prox(work, trial, trial).logsumexp(GRID, keepdim=True)
            if not capturing(excess) and not excess.abs().max() >= 0.02:
                break
            position += torch.where(excess > 0, 8.0, -8.0) / 2**halving
        # A map that ignores the level of its input leaves it free.
        state.log_v += position.sinh().where(position.abs() < 15.9, 0)
        return state

    def rescale(self, update: Update, state: State) -> Tensor:
        return update.towards(self._prox(update.work, update.log_convolved, state.log_centre))

    def masses(self, work: Workspace, log_scaling: Tensor, state: State, chunk: slice) -> Tensor:
        return _centre_masses(work, state)

    def capacity(self, cells: Tensor) -> Tensor | None:
        room = self.energy._capacity(cells, self.cell_volume)
        return None if room is None else room / self.log_mass.exp()

    def select(self, rows: Sequence[int]) -> "ProximalMarginal":
        return replace(self, log_mass=take(self.log_mass, rows))

    def at_eps(self, eps_ratio: float) -> "ProximalMarginal":
        return replace(self, strength=self.strength / eps_ratio)

    def coarsened(self, chunks: list[slice]) -> "ProximalMarginal":
        """Return it for a coarser grid, where debiasing would mend no smooth error."""
        return replace(self, cell_volume=4 * self.cell_volume, log_level=None)

    def on_fewer_orientations(self) -> "ProximalMarginal":
        return replace(self, cell_volume=2 * self.cell_volume)

    def widened(self) -> "ProximalMarginal":
        return replace(self, log_mass=self.log_mass.double())
