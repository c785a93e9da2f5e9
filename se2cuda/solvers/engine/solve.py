"""The one driver of the scaling loop: v <- prox(K u) / K u, then u <- prox(K^T v) / K^T v.

It runs the cycles that the policy asks for, and sets up each method when a problem comes to it.
Each problem of a batch takes its own short cuts, and leaves the batch when it ends.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from se2cuda._inputs import capturing, widest
from se2cuda._memory import require_memory
from se2cuda._traffic import upload
from se2cuda.solvers.engine import feasibility, hierarchy, memory, parameters, policy, starts, trace
from se2cuda.solvers.engine.cycle import Batch, quasi_newton_cycle, relaxed_cycle, scaling_sizes
from se2cuda.solvers.engine.execute import STEP_U, Executor, iterations
from se2cuda.solvers.engine.policy import Control, Method, Status
from se2cuda.solvers.engine.problem import Problem
from se2cuda.solvers.engine.quasi_newton import QuasiNewton
from se2cuda.solvers.engine.state import State
from se2cuda.solvers.engine.workspace import Reading

Progress = Callable[[int, float], None]  # is told the iterations so far, and the worst error


@dataclass(frozen=True)
class Solution:
    state: State  # after the plain step of u that ended the residual check
    residual: Tensor  # [problems]
    rounding: Tensor  # the part of it that no iteration could remove
    n_iter: int  # of the slowest problem
    statuses: list[Status]


def solve(
    problem: Problem,
    state: State,
    tols: Sequence[float],
    max_iter: int,
    progress: Progress,
    *,
    warm: bool = False,
) -> Solution:
    """Iterate from the state's log v until each problem meets its tol, or for max_iter with 0.

    A warm start is taken as it is, with the stencils that it needs.
    """
    # Results are rounded to the type of the input, however they were computed.
    resolution = torch.finfo(problem.first.measures.dtype).eps
    run = Executor(problem, state, max(min(tols), 8 * resolution))
    if capturing(state.log_v):
        return _solve_unseen(run, max_iter)
    if not any(tols) and problem.device.type != "cpu" and problem.kernel.traits.tabulated:
        # This may be the warm-up for a capture, which cannot see that fields fold.
        problem.kernel(state.log_v.new_zeros(problem.kernel.orientations, *problem.size))
    controls = [Control(tol and max(tol, resolution), max_iter, is_final=True) for tol in tols]
    batch, driver = Batch(list(range(len(tols))), controls, run), _Driver(progress, any(tols))
    if problem.is_debiased:
        starts.from_ordinary_barycenter(batch, driver.converge)
    elif problem.first is problem.second and problem.traits.symmetric and not warm:
        starts.from_symmetric_steps(batch)
    else:
        (starts.from_good_v if warm else Executor.step_u_after_jump)(run)
    done = driver.converge(batch)
    rounding = [max(control.rounding, resolution / 4) for control in done.controls]
    errors = np.maximum([control.error for control in done.controls], rounding)
    state = done.run.state
    residual, least = upload(np.stack([errors, rounding]), problem.device, state.log_v.dtype)
    n_iter = max(control.n_iter for control in done.controls)
    statuses = [control.status for control in done.controls]
    return Solution(state, residual, least, n_iter, statuses)


def _solve_unseen(run: Executor, count: int) -> Solution:
    """Take only fixed steps of the whole kernel, for when no value can be read back to steer by."""
    problem = run.problem
    omegas = [parameters.SWINGING_OMEGA if problem.second.swings else 1.0] * (count - 1)
    run.run([STEP_U, *iterations([*omegas, 1.0])], run.whole_kernel(), reports=True)
    for of_u in (False, True):
        run.measure(of_u, rounding=True)
    readings = run.work.unread()
    errors = readings[Reading.ERROR_OF_U] + problem.is_debiased * readings[Reading.ERROR_OF_D]
    rounding = (1 / 4 + problem.mean(scaling_sizes(readings))) * torch.finfo(readings.dtype).eps
    residual = torch.maximum(problem.mean(errors), rounding)
    return Solution(run.state, residual, rounding, count, [Status.MAX_ITER] * len(residual))


@dataclass
class _Driver:
    progress: Progress
    may_widen: bool
    n_iter: int = 0  # of the slowest problem so far

    def converge(self, whole: Batch) -> Batch:
        """Return the batch once all of its problems have ended. Those that part ways are split."""
        pending, ended = [whole], list[Batch]()
        while pending:
            batch = pending.pop()
            mode = batch.controls[0].mode
            self._prepare(batch)
            options = self._options(batch)
            while {control.mode for control in batch.controls} == {mode}:
                self._cycle(batch, options)
            for part in batch.split():
                (pending if part.controls[0].mode else ended).append(part)
                if part.controls[0].mode and part.controls[0].method != mode[0]:
                    self._hand_over(part)
        return Batch.merged(whole.run, ended)

    def _cycle(self, batch: Batch, options: policy.Options) -> None:
        method = batch.controls[0].method
        cycles = [policy.next_cycle(control, options) for control in batch.controls]
        reports = (quasi_newton_cycle if batch.quasi_newton else relaxed_cycle)(batch, cycles)
        outcomes = zip(batch.controls, cycles, reports, strict=True)
        batch.controls = [policy.steer(*outcome, options) for outcome in outcomes]
        if True in [control.needs_new_pairs(options) for control in batch.controls]:
            batch.run.tiles.expire()
        trace.log(batch, method, cycles, reports)
        if batch.run.problem.traits.walled and policy.is_suspect(batch.controls[0]):
            feasibility.check_for_room(batch.run)
        self.n_iter = max([self.n_iter] + [int(control.spent) for control in batch.controls])
        self.progress(self.n_iter, max([report.error for report in reports]))

    def _options(self, batch: Batch) -> policy.Options:
        problem, like = batch.run.problem, batch.run.state.log_v
        level_cost = parameters.NARROWEST_GRID + parameters.LEVEL_WORK / problem.cells
        level_cost *= parameters.FLOW_FACTOR if problem.second.has_energy else 1
        widths, has_history = hierarchy.kernel_widths(problem), bool(batch.quasi_newton)
        can_widen = self.may_widen and like.dtype != widest(like)
        kind = problem.is_debiased, can_widen, problem.second.swings
        return policy.Options(widths, level_cost, has_history, *kind)

    def _hand_over(self, batch: Batch) -> None:
        """Give the problems the start of their new method."""
        batch.quasi_newton = None
        if batch.controls[0].method is Method.MULTIGRID:
            on_levels = replace(self, progress=lambda *_: None, may_widen=False)
            starts.from_coarser_grids(batch, on_levels.converge)
        elif batch.controls[0].method is Method.SAFE:
            batch.level = None
            _widen_if_asked(batch)
            if not batch.run.problem.is_debiased:
                starts.from_larger_eps(batch, self.converge)
            elif not max(control.error for control in batch.controls) < parameters.START_ERROR:
                starts.from_ordinary_barycenter(batch, self.converge)  # a short cut has done harm

    def _prepare(self, batch: Batch) -> None:
        """Give the problems the type, the kernel and the history that their method needs."""
        _widen_if_asked(batch)
        run = batch.run
        if batch.controls[0].method >= Method.QUASI_NEWTON and not batch.quasi_newton:
            run.state.truncation = run.whole_kernel()  # a truncated dual may have no maximum
            batch.run = Executor(run.problem, run.state, run.tol)  # frees the pair lists
            # A debiased problem has no concave dual.
            if not run.problem.is_debiased and memory.has_room_for_history(run.problem):
                batch.quasi_newton = QuasiNewton(batch.run)


def _widen_if_asked(batch: Batch) -> None:
    run = batch.run
    if batch.controls[0].widens and run.state.log_v.dtype != torch.float64:
        size, device = memory.SCALINGS * run.state.log_v.nbytes, run.problem.device
        run.problem.ranks.together(lambda: require_memory("a solve in float64", size, device))
        run.state.widen()
        run.tiles.masses.clear()  # they have the old type, whereas pair lists have none
        batch.run, batch.quasi_newton = Executor(run.problem, run.state, run.tol, run.tiles), None
