"""Gradient flows by entropic JKO steps.

A step minimises <C, P> + eps sum P (log P - 1) + 2 tau F(P^T 1) over the plans with P 1 = mu.
That blurs as the heat equation does in a time eps / 4. A debiased step takes that much of the
entropy of P^T 1 out again, on a kernel that is levelled to keep a uniform measure.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from se2cuda import backends
from se2cuda._inputs import GRID, as_grid, count, positive, warn_the_caller
from se2cuda._memory import require_memory
from se2cuda._stored import Stored
from se2cuda._transforms import undifferentiated
from se2cuda.kernels.base import Kernel, operator_for
from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.path import PINNING_CELL_COST
from se2cuda.kernels.probes import dearest_step, log_levelling
from se2cuda.kernels.window import Window
from se2cuda.solvers import reach
from se2cuda.solvers.energies import Energy
from se2cuda.solvers.engine.free_marginals import ProximalMarginal
from se2cuda.solvers.engine.marginals import FixedMarginal
from se2cuda.solvers.engine.memory import loop_memory, scaling_size
from se2cuda.solvers.engine.problem import Problem
from se2cuda.solvers.engine.state import State
from se2cuda.solvers.job import MAX_ITER, Job
from se2cuda.solvers.symmetry import folded, unfolded
from se2cuda.solvers.validation import total_mass

MEASURES = 5  # the present and the next, as stored, unfolded and returned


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
    def __init__(
        self, job: Job, mu: Any, kernel: Kernel, energy: Energy, tau: float, debias: bool, kept: int
    ) -> None:
        self.start = mu = as_grid(mu, "mu").detach()
        if not isinstance(energy, Energy):
            raise TypeError(
                f"energy must be an Energy, such as ProximalMap(f), not {type(energy).__name__}"
            )
        operator = operator_for(kernel, mu.shape[-3])
        window = reach.rooms_of(operator, mu, by_mass=job.tol > 0)
        if not window.is_whole:
            energy._check(mu, operator.cell_volume)
            if (inside := energy._inside(window)) is None:
                window = Window.whole(*mu.shape[-2:])
            energy = inside or energy
        self.job, self.energy, self.window = job, energy, window
        self.operator, mu = operator.inside(window), window.crop(mu)
        grid = mu.shape[-3:]
        # Each problem's scaling is kept for the next step.
        scalings = mu.numel() * scaling_size(self.operator, mu, grid, job.tol)
        loop = loop_memory(self.operator, mu.shape[:-3].numel(), 1, grid, mu, job.tol)
        fields = MEASURES * mu.nbytes + kept * self.start.nbytes
        require_memory(job.name, fields + scalings + loop, mu.device)
        total_mass(mu, "mu")
        self.strength = 2 * positive(tau, "tau") / kernel.eps
        reach.check_flow(self.operator, mu, energy)
        energy._check(mu, self.operator.cell_volume)
        stored = folded(self.operator, mu)[0] if energy._same_for_all_orientations() else mu
        self.current = stored.reshape(-1, 1, *stored.shape[-3:])
        self.masses = self.current.sum(GRID, keepdim=True)
        self.log_level = log_levelling(self.operator, stored, job.tol) if debias else None
        if debias:
            _warn_if_pinned(self.operator, grid)
        self.groups = list(job.groups(mu.shape[:-3], stored, 1))
        # Each group's log v, and whether it left the first stencil.
        self.before: dict[int, tuple[Tensor, bool]] = {}

    def step(self) -> tuple[Tensor, Tensor]:
        """Return the next measure, and its residual."""
        following = self.current.new_empty(self.current.shape)
        residual = self.current.new_empty(len(self.current))
        backend = backends.load(self.operator.backend, residual.device)
        for group in self.groups:
            mass = self.masses[group]
            given = self.current[group] / mass
            # Not normalised, so that a coarser grid sees a defect in the total mass too.
            first = FixedMarginal(backend, given, normalised=False)
            volume = self.operator.cell_volume
            second = ProximalMarginal(
                self.energy, self.strength, volume, mass.log(), self.log_level
            )
            problem = Problem(self.operator, first, second, mass.new_ones(len(mass), 1))
            # A first stencil that was enough for nearly these plans needs no audit.
            log_v, deepened = self.before.pop(group.start, (None, False))
            start = None if log_v is None else State.of(log_v)
            if start:
                start.log_centre = torch.empty_like(start.log_v)
            solution = self.job.solve(problem, start, warm=deepened)
            self.before[group.start] = solution.state.log_v, bool(solution.state.truncation.any())
            following[group] = solution.state.unit_centre() * mass
            residual[group] = solution.residual
        self.current = following
        measure = self.window.paste(unfolded(following, self.start.shape[-3]), 0)
        return measure.reshape(self.start.shape).clone(), residual.view(self.start.shape[:-3])


@undifferentiated("flow_steps")
def _step(flow: _Flow) -> FlowStep:
    flow.job.reset()
    measure, residual = flow.step()
    return FlowStep(measure, residual, flow.job.n_iter, flow.job.converged(residual))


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
    flow = _Flow(Job("a JKO step", tol, max_iter, False), mu, kernel, energy, tau, debias, kept=0)
    turns = itertools.count() if steps is None else range(count(steps, "steps", 0))
    return (_step(flow) for _ in turns)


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
    flow = _Flow(Job("jko_step", tol, max_iter, False), mu, kernel, energy, tau, False, kept=0)
    return _step(flow)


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
    job, steps = Job("gradient_flow", tol, max_iter, progress), count(steps, "steps", 0)
    flow = _Flow(job, mu, kernel, energy, tau, debias, kept=steps + 1)
    measures = flow.start.new_empty(steps + 1, *flow.start.shape)
    measures[0], worst, n_iter = flow.start, measures.new_zeros(measures.shape[1:-3]), 0
    with job.solving(steps * worst.numel()):
        for step in range(1, steps + 1):
            job.n_iter = 0
            measures[step], residual = flow.step()
            worst, n_iter = torch.maximum(worst, residual), n_iter + job.n_iter
    return FlowResult(measures, worst, n_iter, job.converged(worst))
