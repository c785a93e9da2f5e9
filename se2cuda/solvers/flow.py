"""Gradient flows by entropic JKO steps.

A step minimises <C, P> + eps sum P (log P - 1) + 2 tau F(P^T 1) over the plans with P 1 = mu.
That blurs as the heat equation does in a time eps / 4. A debiased step takes that much of the
entropy of P^T 1 out again, on a kernel that is levelled to keep a uniform measure.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import as_grid, count, positive, warn_the_caller
from se2cuda._stored import Stored
from se2cuda._transforms import undifferentiated
from se2cuda.backends.recording import is_recorded_at
from se2cuda.engine.duals import Measures
from se2cuda.engine.ranks import Ranks
from se2cuda.engine.solve import Start, solve
from se2cuda.engine.spares import SHARED, Spares
from se2cuda.kernels.base import Kernel, operator_for
from se2cuda.kernels.grid import Grid
from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.probes import PINNING_CELL_COST, dearest_step, log_levelling
from se2cuda.solvers.energies import Energy
from se2cuda.solvers.flow_step import ProximalStep
from se2cuda.solvers.job import MAX_ITER, Effort, Job, groups
from se2cuda.solvers.request import Footprint, Request

MEASURES = 5  # the present and the next, as stored, unfolded and returned
SCALINGS = 5  # what a step leaves of its solution, which is alive while the next is solved
SPARE_COPIES = 7  # of the problem and of its solution, if the steps share their launches


@dataclass(frozen=True)
class FlowStep(Stored):
    """One step of a gradient flow. It is not differentiable.

    Attributes:
        measure: after the step, [..., N, H, W].
        residual: a bound on the L1 error of the step's plan, as a share of the mass, [...].
        n_iter: the iterations that the slowest problem took.
        converged: residual <= tol, [...].
    """

    measure: Tensor
    residual: Tensor
    n_iter: int
    converged: Tensor


@dataclass(frozen=True)
class FlowResult(Stored):
    """All steps of a gradient flow. They are not differentiable.

    Attributes:
        measures: [steps + 1, ..., N, H, W], starting with the given one.
        residual: the largest of any step, [...].
        n_iter: the iterations of all steps together.
        converged: residual <= tol, [...].
    """

    measures: Tensor
    residual: Tensor
    n_iter: int
    converged: Tensor


def _warn_if_pinned(operator: KernelOperator, grid: torch.Size) -> None:
    cost, direction = dearest_step(operator, grid)
    if cost >= PINNING_CELL_COST:
        warn_the_caller(
            f"with eps={operator.eps:g}, a step spreads by half of a cell or less {direction}, "
            "which pins mass to the grid and slows the flow; "
            f"try eps={cost * operator.eps:.3g}, or a finer grid"
        )


class _Flow:
    """A checked flow, at its latest measure."""

    def __init__(
        self, job: Job, mu: Any, kernel: Kernel, energy: Energy, tau: float, debias: bool, kept: int
    ) -> None:
        self.start = mu = as_grid(mu, "mu").detach()
        if not isinstance(energy, Energy):
            raise TypeError(
                f"energy must be an Energy, such as ProximalMap(f), not {type(energy).__name__}"
            )
        operator, batch = operator_for(kernel, mu.shape[-3]), mu.shape[:-3]
        energy = energy._in_a_volume() if operator.traits.has_depth else energy
        scalings = SCALINGS + SPARE_COPIES * is_recorded_at(mu)
        footprint = Footprint(batch.numel(), 1, scalings, MEASURES, others=kept * mu.nbytes)
        folds, crops = energy._same_for_all_orientations(), bool(energy._mapped(torch.detach))
        request = Request.of(job, operator, {"mu": mu}, footprint, folds=folds, crops=crops)
        self.request = request
        self.strength = 2 * positive(tau, "tau") / operator.eps
        energy._check(mu, operator.cell_volume)
        operator, (stored,) = request.operator, request.measures
        if request.window:
            energy = energy._mapped(lambda x: request.cropped(x.expand(mu.shape[-3:]))) or energy
        if walls := operator.walls:
            walls.check_flow(stored, lambda cells: energy._capacity(cells, operator.cell_volume))
        self.energy, self.domain = energy, Grid(operator, stored.shape, mu.device)
        self.log_level = log_levelling(operator, stored, job.tol)[None, None] if debias else None
        if debias:
            _warn_if_pinned(operator, mu.shape[-3:])
        self.current = stored.reshape(-1, 1, *stored.shape[-3:]).contiguous()
        self.masses = self.current.sum((2, 3, 4), keepdim=True)
        self.starts: dict[int, Start] = {}  # for each group, from its last step
        self.groups = list(groups(self.current.shape[:1], self.current, 1))
        # The steps share their launches, even if those are too large to keep beyond the flow.
        size, is_recorded = self.current.nbytes, is_recorded_at(self.current)
        spares = Spares(size) if is_recorded and size > SHARED.largest else SHARED
        self.method = partial(solve, spares=spares)

    def _problem(self, masses: Tensor) -> ProximalStep:
        given = Measures.at_mass_one(self.domain, masses)
        return ProximalStep(
            domain=self.domain,
            given=given,
            weights=torch.ones_like(given.log_factor),
            ranks=Ranks(),
            energy=self.energy,
            strength=self.strength,
            log_level=self.log_level,
        )

    def step(self, job: Job) -> tuple[Tensor, Tensor, Effort]:
        """Return the next measure, its residual, and what that took."""
        following, effort = torch.empty_like(self.current), Effort()
        residual = following.new_empty(len(following))
        for group in self.groups:
            start = self.starts.pop(group.start, None)
            solution = job.solve(self._problem(self.current[group]), start, method=self.method)
            logs = torch.add(*solution.point.other_side)
            following[group] = logs.flatten(2).softmax(2).view_as(logs) * self.masses[group]
            # The next step starts from the best answer to this v, in whichever cells it has mass.
            x = solution.point.returned.neg().nan_to_num_(0, 0, 0).to(following.dtype)
            self.starts[group.start] = Start(x, solution.truncation)
            residual[group], effort = solution.residual, effort.beside(Effort.of(solution))
        self.current, shape = following, self.start.shape
        measure = self.request.on_the_map(following, 0).reshape(shape).clone()
        return measure, residual.view(shape[:-3]), effort


@undifferentiated("flow_steps")
def _step(job: Job, flow: _Flow) -> FlowStep:
    measure, residual, effort = flow.step(job)
    return FlowStep(measure, residual, effort.n_iter, job.verdict(residual, effort))


@undifferentiated("flow_steps")
def flow_steps(
    mu: Any,
    kernel: Kernel,
    energy: Energy,
    *,
    tau: float,
    steps: int | None = None,
    debias: bool = True,
    tol: float = 1e-4,
    max_iter: int = MAX_ITER,
) -> Iterator[FlowStep]:
    """Yield the steps of `gradient_flow` one at a time, in constant memory.

    Args:
        mu, kernel, energy, tau, debias, tol, max_iter: as for `gradient_flow`.
        steps: how many to give; endless if it is None.

    Returns:
        An iterator of `FlowStep`. Each step starts from the scalings of the last.
    """
    job = Job.checked("a JKO step", tol, max_iter, False)
    flow = _Flow(job, mu, kernel, energy, tau, debias, kept=0)
    turns = itertools.count() if steps is None else range(count(steps, "steps", 0))
    return (_step(job, flow) for _ in turns)


@undifferentiated("jko_step")
def jko_step(
    mu: Any,
    kernel: Kernel,
    energy: Energy,
    *,
    tau: float,
    tol: float = 1e-4,
    max_iter: int = MAX_ITER,
) -> FlowStep:
    """Take one step of the paper's scheme, as `gradient_flow` does with debias=False.

    The result is the second marginal of the plan P from mu that has the least of

        <C, P> + eps sum P (log P - 1) + 2 tau F(P^T 1).

    Args:
        mu, kernel, energy, tau, tol, max_iter: as for `gradient_flow`, which is quicker for many
            steps.

    Returns:
        A `FlowStep`.
    """
    job = Job.checked("jko_step", tol, max_iter, False)
    return _step(job, _Flow(job, mu, kernel, energy, tau, False, kept=0))


@undifferentiated("gradient_flow")
def gradient_flow(
    mu: Any,
    kernel: Kernel,
    energy: Energy,
    *,
    tau: float,
    steps: int,
    debias: bool = True,
    tol: float = 1e-4,
    max_iter: int = MAX_ITER,
    progress: bool = False,
) -> FlowResult:
    """Return the Wasserstein gradient flow of an energy, at each step. Mass is conserved.

    Args:
        mu: the start, [..., N, H, W] of masses per cell.
        kernel: the geometry and eps.
        energy: F, an `Energy` or a sum of them.
        tau: the time step.
        steps: how many to take.
        debias: take out the blur that eps adds, so that the flow follows its PDE. Without it, each
            step is a `jko_step`, which also diffuses as the heat equation does in a time eps / 4.
        tol, max_iter: for each step, as for `barycenter`.
        progress: show a progress bar.

    Returns:
        A `FlowResult`.
    """
    job, steps = Job.checked("gradient_flow", tol, max_iter, progress), count(steps, "steps", 0)
    flow = _Flow(job, mu, kernel, energy, tau, debias, kept=steps + 1)
    measures = flow.start.new_empty(steps + 1, *flow.start.shape)
    measures[0], worst, effort = flow.start, measures.new_zeros(measures.shape[1:-3]), Effort()
    with job.solving(steps * worst.numel()) as job:
        for step in range(1, steps + 1):
            measures[step], residual, more = flow.step(job)
            worst, effort = torch.maximum(worst, residual), effort.then(more)
    return FlowResult(measures, worst, effort.n_iter, job.verdict(worst, effort))
