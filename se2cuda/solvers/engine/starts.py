"""Starts a solve from rough solutions of easier problems: coarser, softer, or not debiased."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np

from se2cuda.solvers.engine import hierarchy, parameters, trace
from se2cuda.solvers.engine.audit import audit, climb
from se2cuda.solvers.engine.cycle import Batch
from se2cuda.solvers.engine.execute import Executor
from se2cuda.solvers.engine.policy import Control, Method
from se2cuda.solvers.engine.problem import Problem
from se2cuda.solvers.engine.state import State, absent
from se2cuda.solvers.engine.workspace import Reading

Converge = Callable[[Batch], Batch]


def from_good_v(run: Executor, ample: np.ndarray | None = None) -> np.ndarray:
    """Take the first step of u, and find the stencils that will not spoil this start.

    The step takes the pruned kernel, or truncations that are known to be `ample`. Return the
    convolutions that each problem took.
    """
    taken = run.truncations.pruned if ample is None else ample
    run.step_u_after_jump(np.maximum(run.state.truncation, taken))
    allowed = np.full(len(run.problem), parameters.SHARE_OF_ERROR * parameters.START_ERROR)
    return 1 + audit(run, allowed, np.full(len(allowed), True))


def from_symmetric_steps(batch: Batch) -> None:
    """Start the transport of a measure to itself from its symmetric iteration.

    Both scalings are then one, and a step moves it part of the way. That takes one convolution, and
    leaves no slow modes. The steps end once the next plain iteration will probably be under tol.
    """
    run, tols = batch.run, np.array([control.tol for control in batch.controls])
    run.state.log_u = run.state.log_v.clone()
    estimates, spent = tols + math.inf, 0
    while spent < batch.controls[0].max_iter - 1:
        run.work.recorded("symmetric steps", run.step_symmetrically, parameters.SYMMETRIC_OMEGAS)
        readings, earlier, spent = run.work.read(), estimates, spent + 1
        errors = (readings[Reading.ERROR_OF_U] * readings[Reading.WEIGHT])[:, 0]
        estimates = parameters.SYMMETRIC_SHARE * errors
        trace.log_symmetric(run, spent, errors.max())
        if not ((estimates > tols) & (estimates < earlier / parameters.PROGRESS)).any():
            break
    both = zip(batch.controls, estimates.tolist(), strict=True)
    batch.controls = [control.charged(spent)._replace(estimate=own) for control, own in both]


def from_coarser_grids(batch: Batch, converge: Converge) -> None:
    """Solve the levels from the coarsest down, give them to the batch, and start it there."""
    run, problem = batch.run, batch.run.problem
    run.drop_u()
    ratio = hierarchy.eps_ratio(problem.kernel, *problem.size)
    coarse = _rough(problem.coarsened(ratio))
    if problem.second.leaves_holes:  # they cannot be interpolated
        coarse.run.state.truncation += coarse.run.truncations.pruned
    if hierarchy.kernel_widths(coarse.run.problem) >= parameters.NARROWEST_GRID / 2:
        coarse.controls = [control.entering(Method.MULTIGRID) for control in coarse.controls]
        from_coarser_grids(coarse, converge)
    else:
        coarse.run.step_u_after_jump()
        # Its iterations cost less than its convergence checks do.
        coarse.controls = [c._replace(length=parameters.LONGEST_CYCLE) for c in coarse.controls]
    solved = converge(coarse).run
    keeps = [c.error < parameters.START_ERROR or problem.is_debiased for c in batch.controls]

    hierarchy.interpolate(solved, ratio, run, keeps)
    batch.level = hierarchy.settled(solved, ratio, coarse.level)
    ample = None
    if not problem.second.leaves_holes:
        # A move costs more eps here. The level needed more than one stencil, and did with the next.
        reaches = ratio * np.array([0, *solved.truncations.depths])
        stencils, own = run.truncations.depths[: run.truncations.pruned], solved.state.truncation
        least, ample = (np.searchsorted(stencils, reaches[own + k]) for k in (0, 1))
        climb(run, np.maximum(run.state.truncation, least))
        # The level knows nothing of a v that was kept. And a start must look for far moves itself,
        # since no residual check will find them later.
        ample[np.logical_or(keeps, not batch.controls[0].is_final)] = run.truncations.pruned
    spent = from_good_v(run, ample).tolist()
    batch.controls = [c.charged(n / 2) for c, n in zip(batch.controls, spent, strict=True)]


def from_larger_eps(batch: Batch, converge: Converge) -> None:
    """Restart by eps-scaling, from an eps at which mass crosses the grid freely."""
    problem, tol = batch.run.problem, batch.run.tol
    if not problem.kernel.traits.scales:
        return
    # Beyond this cost, float64 could not tell the stages apart.
    cost = min(problem.kernel.largest_cost(*problem.size), 1 / np.finfo(np.float64).eps)
    stages = math.ceil(math.log(max(cost / parameters.STIFF, 1), parameters.STAGE_RATIO))
    left = min(control.max_iter - control.n_iter for control in batch.controls)
    budget, state = min(parameters.COARSE_MAX_ITER, left // (2 * stages + 1)), None
    if not stages or budget < parameters.PATIENCE:
        return
    batch.run.state.log_u = batch.run.state.log_v = absent(problem.weights)  # makes room
    for stage in range(stages, 0, -1):
        rough = _rough(problem.at_eps(parameters.STAGE_RATIO**stage), state)
        rough.controls = [
            Control(parameters.COARSE_TOL, c.n_iter + budget, False, Method.SAFE).charged(c.spent)
            for c in batch.controls
        ]
        if state is None:
            rough.run.step_u_after_jump(rough.run.whole_kernel())
        rough = converge(rough)
        both = zip(batch.controls, rough.controls, strict=True)
        batch.controls, state = [c.charged(own.spent - c.spent) for c, own in both], rough.run.state
        for chunk in problem.chunks:  # the potential stays, and eps shrinks
            log_u, reference = state.log_u[:, chunk], problem.first.given(chunk).log_()
            log_u += (log_u - reference).nan_to_num_(0, 0, 0).mul_(parameters.STAGE_RATIO - 1)
    batch.run = Executor(problem, cast(State, state), tol)


def from_ordinary_barycenter(batch: Batch, converge: Converge) -> None:
    """Start a debiased one there. Debiasing then moves mass only by about a kernel width."""
    run, left = batch.run, min(control.max_iter - control.n_iter for control in batch.controls)
    if left < 2 and run.state.log_u.numel():
        return
    run.state.log_u = run.state.log_v = absent(run.problem.weights)  # makes room
    ordinary = replace(run.problem, second=replace(cast(Any, run.problem.second), debiased=False))
    rough = _rough(ordinary, tol=run.tol, max_iter=max(left // 2, 1))
    rough.run.step_u_after_jump()
    rough = converge(rough)
    state = rough.run.state
    state.truncation = np.minimum(state.truncation, run.truncations.pruned)
    batch.run = Executor(run.problem, state.with_debiasing(), run.tol)
    both = zip(batch.controls, rough.controls, strict=True)
    batch.controls = [control.charged(own.spent) for control, own in both]


def _rough(
    problem: Problem,
    state: State | None = None,
    tol: float = parameters.COARSE_TOL,  # that sets its truncations
    max_iter: int = 0,
) -> Batch:
    """Return a batch that only prepares the start of another."""
    state = state or problem.second.first_state(problem.kernel, problem.first)
    control = Control(parameters.COARSE_TOL, max_iter or parameters.COARSE_MAX_ITER, is_final=False)
    return Batch(list(range(len(problem))), [control] * len(problem), Executor(problem, state, tol))
