"""One step of a gradient flow, as a problem for the engine."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import torch
from torch import Tensor

from se2cuda._inputs import capturing
from se2cuda.backends import formulas, recording
from se2cuda.backends.operations import Cellwise
from se2cuda.backends.recording import Chunk, Workspace, scratch
from se2cuda.engine.duals import Dual, FromMeasures
from se2cuda.kernels.domain import SOURCE, TARGET, Coarsening, Lattice, Needs
from se2cuda.solvers.energies import Energy, capped_positions


def _cap_positions(work: Workspace, logs: Tensor, log_cap: float) -> None:
    """Do what `capped_positions` does, in place and with no torch."""
    slices = logs.transpose(1, 2)  # as members, which a formula can sum over
    top, total = scratch(logs, (2, len(logs), 1, 1, *logs.shape[3:]))
    work.backend.perform(Cellwise(formulas.same, top, (slices,), highest=True))
    work.compute(formulas.masses, total, slices, top, -1.0, 1.0)
    work.compute(formulas.logarithm, total, total)
    excess = work.compute(formulas.affine, total, total, 1.0, top, 1.0, -log_cap)
    work.compute(formulas.floored, excess, excess, 0.0)
    work.compute(formulas.affine, slices, slices, 1.0, excess, -1.0, 0.0)


@dataclass(frozen=True, kw_only=True)
class ProximalStep(FromMeasures):
    """The target's marginal is free, at the price of an energy. Each plan has mass 1.

    If it is debiased, the kernel is levelled, and half of the marginal's entropy is taken out of
    the plan's. The proximal point is then that of the squared arrivals, at twice the strength.
    """

    domain: Lattice = field(compare=False)
    energy: Energy = field(compare=False)
    strength: float  # 2 tau / eps
    log_level: Tensor | None = None  # if it is debiased, the kernel's levelling [1, 1, *cells]
    # The energy's proximal map as formulas on these cells, if it can be put so.
    _steps: list[list[Any]] | None = field(init=False)
    is_local, is_balanced, demand = True, False, "fit under the cap"

    @property
    def _power(self) -> float:
        return 1.0 if self.log_level is None else 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        cells = self.given.masses.shape[2:]

        def on_the_cells(x: Any) -> Any:
            return (
                x.to(self.weights.dtype).expand(1, 1, *cells).contiguous()
                if torch.is_tensor(x)
                else x
            )

        steps = self.energy._steps(self._power * self.strength, self.domain.cell_volume, cells[0])
        placed = None if steps is None else [list(map(on_the_cells, step)) for step in steps]
        object.__setattr__(self, "_steps", placed)

    @property
    def may_recur(self) -> bool:
        return super().may_recur and self._steps is not None

    @property
    def answers_anything(self) -> bool:
        return self._steps is not None  # a user's own map is given only true sums

    @property
    def plain_share(self) -> float:
        return 1 / self._power

    def first_point(self) -> Tensor:
        x = super().first_point()
        if self.log_level is None:
            return x
        # u and v share the measure evenly.
        logs = self.given.masses.log() + self.given.log_factor
        return (self.log_level - logs / 2).nan_to_num_(0, 0, 0)

    def needs(self) -> Sequence[Needs]:
        return self.given.needs(is_read_everywhere=True), Needs()  # for the start of the next step

    def answer(self, work: Workspace, arrived: Tensor, chunk: Chunk) -> Tensor:
        logs = scratch(arrived, arrived.shape)
        log_factor, power = self.given.log_factor, self._power
        work.compute(formulas.affine, logs, arrived, power, log_factor, -1.0, 0.0)
        if self.log_level is not None:
            work.compute(formulas.affine, logs, logs, 1.0, self.log_level, power, 0.0)
        if self._steps is None:
            self._call_the_energy(logs)
        for formula, *arguments in self._steps or ():
            if formula is capped_positions:
                _cap_positions(work, logs, *arguments)
            else:
                work.compute(formula, logs, logs, *arguments)
        work.compute(formulas.affine, logs, logs, 1.0, log_factor, 1.0, 0.0)
        return work.compute(formulas.scaling, logs, 1.0, logs, arrived, -1.0)

    def _call_the_energy(self, logs: Tensor) -> None:
        recording.flush()
        with recording.paused():
            given = logs[:, 0].clone(), self._power * self.strength, self.domain.cell_volume
            found = self.energy.prox(*given)
        if not isinstance(found, Tensor) or found.shape != logs[:, 0].shape:
            raise ValueError(
                "the energy's proximal map must return a tensor of the shape it is given"
            )
        if (
            not capturing(found)
            and not found.amax() < math.inf
            and logs.amax() < formulas.LARGEST_LOG_MASS
        ):
            raise ValueError("the energy's proximal map returned NaN or +inf")
        logs[:, 0] = found.detach()

    def capacity(self, cells: Tensor) -> Tensor | None:
        room = self.energy._capacity(cells, self.domain.cell_volume)
        return None if room is None else room * self.given.factor

    def coarsened(self, coarsening: Coarsening) -> "ProximalStep | None":
        """Return the coarser step without debiasing, which changes none of the slow modes."""
        transfer, like = coarsening.transfers[TARGET], self.given.masses[:1]

        def averaged(values: Tensor) -> Tensor:
            cells = values.to(like.dtype).expand(like.shape)
            parts = cells.nan_to_num(posinf=0), cells.isfinite().to(like.dtype)
            sums, counts = (transfer.restrict(x.contiguous(), Tensor.new_empty) for x in parts)
            return (sums / counts).nan_to_num(math.inf)[0, 0]

        if (energy := self.energy._mapped(averaged)) is None:
            return None
        return replace(
            self,
            domain=cast(Lattice, coarsening.domain),
            given=self.given.coarsened(coarsening, SOURCE),
            energy=energy,
            strength=self.strength / coarsening.eps_ratio,
            log_level=None,
            keeps_plans=False,
        )

    def widened(self) -> Dual:
        level = None if self.log_level is None else self.log_level.double()
        return Dual.widened(replace(self, log_level=level))
