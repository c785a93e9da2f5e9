"""Takes half steps: convolves one scaling, and moves the other towards what its marginal asks."""

import functools
from collections.abc import Callable, Hashable, Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from se2cuda.backends import formulas
from se2cuda.backends.operations import Restriction
from se2cuda.solvers.engine.convolver import Convolver
from se2cuda.solvers.engine.debiasing import step_debiasing
from se2cuda.solvers.engine.free_marginals import SharedMarginal
from se2cuda.solvers.engine.marginals import FixedMarginal, Update
from se2cuda.solvers.engine.problem import Problem
from se2cuda.solvers.engine.state import EVERY_MEMBER, State, absent, members
from se2cuda.solvers.engine.tiles import Tiles, pair_list_words
from se2cuda.solvers.engine.transfers import coarse_shape
from se2cuda.solvers.engine.workspace import Reading, Workspace

Omega = float | tuple[float, ...]  # for all problems, or for each
# Gets a chunk, and what its first marginals lacked before the last step. It must use no torch.
Watcher = Callable[[slice, Tensor], object]
HalfStep = tuple[bool, Omega]  # whether it is of u, and its over-relaxation
STEP_U, STEP_V = (True, 1.0), (False, 1.0)


def iterations(omegas: Iterable[Omega]) -> list[HalfStep]:
    return [(of_u, omega) for omega in omegas for of_u in (False, True)]


class Executor:
    """Steps the state of one problem in place. Its recordings hold the state's fields."""

    def __init__(
        self, problem: Problem, state: State, tol: float, tiles: Tiles | None = None
    ) -> None:
        """Prepare the steps of a problem. tol sets how much of the kernel may be dropped."""
        if state.log_v.dtype != problem.first.dtype:
            problem = problem.widened()
        self.problem, self.state, self.tol, self.debiasing_steps = problem, state, tol, 0
        first, cells = problem.first, problem.shape.numel()
        self.work = Workspace(first.backend, first.factor, max(cells, 1) * problem.is_small)
        if tiles is None:
            words = pair_list_words(problem.kernel.orientations, problem.shape[1], cells)
            tiles = Tiles(words, len(problem.chunks) == 1)
        self.convolver = Convolver(problem, state, self.work, tol, tiles)
        self.tiles, self.truncations = tiles, self.convolver.truncations

    def readings(self) -> Sequence[Tensor]:
        """Return a number for each plan on the device, by `Reading`."""
        if not self.work.readings:
            self.work.open_readings(self.problem.weights)
        return self.work.readings

    def run(
        self,
        steps: Sequence[HalfStep],
        truncation: np.ndarray | None = None,
        watcher: Watcher | None = None,
        *,
        reports: bool = False,
    ) -> None:
        """Take the steps. If it reports, the errors before the last two are left as readings."""
        state, second, recorded, last = (
            self.state,
            self.problem.second,
            self.work.recorded,
            len(steps) - 1,
        )
        truncation = state.truncation if truncation is None else truncation
        if state.log_u.ndim < state.log_v.ndim:
            state.log_u = torch.zeros_like(state.log_v)
        prunes, kernel = self.convolver.choose(truncation, steps[0][0], last > 0)
        for k, (of_u, omega) in enumerate(steps):
            searches, sums = not prunes or self.tiles.searches(of_u), None
            step = of_u, omega, searches, k == last and watcher is not None, kernel
            for chunk in self.problem.chunks:
                defect, error, sums = recorded(step, self._step, *step, truncation, chunk, sums)
                if reports and k >= last - 1:
                    recorded(("error", of_u), self._report, of_u, chunk, error)
                if watcher and k == last:
                    watcher(chunk, defect)
            if sums is not None and isinstance(second, SharedMarginal):
                key = "settle", kernel, self.debiasing_steps
                recorded(key, self._settle, second, sums, truncation)

    def _step(
        self,
        of_u: bool,
        omega: Omega,
        searches: bool,
        keeps_defect: bool,
        kernel: Hashable,
        truncation: np.ndarray,
        chunk: slice,
        sums: Tensor | None,
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Step a chunk. Return its defect if that is kept, its error, and any sums to settle."""
        problem, state, work = self.problem, self.state, self.work
        side, scaling = (problem.first, state.log_u) if of_u else (problem.second, state.log_v)
        key, own = ("convolution", of_u, searches, kernel), truncation[:, chunk]
        convolved = work.recorded(key, self.convolver, of_u, chunk, own, searches)
        if problem.keeps_convolved[of_u] and self.truncations.whole in own:
            work.compute(formulas.same, members(state.room_for_convolved(of_u), chunk), convolved)
        relaxation = work.numbers(omega) if isinstance(omega, tuple) else omega
        how = relaxation, keeps_defect, not problem.traits.stencils
        update = Update(work, chunk, members(scaling, chunk), convolved, *how)
        error = side.rescale(update, state)
        if type(side) is SharedMarginal and side.settles(chunk):
            sums = side.weighted_sums(update, state, sums)
        return convolved, error, sums

    def _report(self, of_u: bool, chunk: slice, error: Tensor) -> None:
        reading = self.readings()[Reading.ERROR_OF_V + of_u]
        self.work.compute(formulas.same, members(reading, chunk), error)

    def _settle(self, second: SharedMarginal, sums: Tensor, truncation: np.ndarray) -> None:
        problem, work = self.problem, self.work
        second.settle(work, sums, self.state)
        if second.debiased:
            deepest = problem.ranks.largest(np.array([truncation.max(initial=0)]), problem.device)
            exact, rough = (
                functools.partial(work.recorded, None, self.convolver.apply, choice)
                for choice in (deepest.item(), 0)
            )
            error = self.readings()[Reading.ERROR_OF_D]
            step_debiasing(work, self.state, exact, rough, self.debiasing_steps, error)

    def step_u_after_jump(self, truncation: np.ndarray | None = None) -> None:
        """Take a plain step of u after a jump of v, for which both sides must find new pairs."""
        self.tiles.clear()
        self.run([STEP_U], truncation)

    def step_symmetrically(self, omegas: Sequence[float]) -> None:
        """For a measure against itself, move both scalings these shares of a step of u."""
        log_u, log_v = self.state.log_u, self.state.log_v
        for k, omega in enumerate(omegas, 1):
            self.run([STEP_U], reports=k == len(omegas))
            self.work.compute(formulas.affine, log_v, log_v, 1 - omega, log_u, omega, 0.0)
            self.work.compute(formulas.same, log_u, log_v)

    def whole_kernel(self) -> np.ndarray:
        """Return the truncations of plans that all take the whole kernel."""
        return 0 * self.state.truncation + self.truncations.whole

    def drop_u(self) -> None:
        """Free u if it is large. The next step must be a plain one of u."""
        if not self.work.is_lasting:
            self.state.log_u = absent(self.state.log_u)

    def keep_defect(self, chunk: slice, defect: Tensor) -> None:
        """Restrict the defect of a step into the state. It is a `Watcher`."""
        state = self.state
        if state.defect.ndim < defect.ndim:
            state.defect = defect.new_empty(coarse_shape(state.log_v))
        self.work.backend.perform(Restriction(members(state.defect, chunk), defect))

    def masses(self, of_u: bool, chunk: slice = EVERY_MEMBER) -> Tensor:
        """Return the marginal that one side now asks for. The next call may overwrite it."""
        log_scaling = members(self.state.scaling(of_u), chunk)
        return self.problem.side(of_u).masses(self.work, log_scaling, self.state, chunk)

    def measure(self, of_u: bool, *, rounding: bool = False) -> None:
        """Leave one side's mass as a reading, and if asked, what tells its rounding."""
        self.work.recorded(("measure", of_u, rounding), self._measure, of_u, rounding)

    def _measure(self, of_u: bool, rounding: bool) -> None:
        sums = (Reading.MOMENT_OF_V, formulas.moment), (Reading.SIZE_OF_V, formulas.absolute_moment)
        readings, compute = self.readings(), self.work.compute
        for chunk in self.problem.chunks:
            masses = self.masses(of_u, chunk)
            compute(formulas.same, members(readings[Reading.MASS_OF_V + of_u], chunk), masses)
            for reading, formula in sums * rounding:
                logs = members(self.state.scaling(of_u), chunk)
                compute(formula, members(readings[reading + of_u], chunk), logs, masses)

    def balance_masses(self) -> None:
        """Move a factor from v to u, so that both sides of a transport ask for the same mass.

        The plan stays as it is. Steps alone would need about rho / eps iterations to find it.
        """
        first, second = self.problem.first, self.problem.second
        damping = first.eps_over_rho + second.eps_over_rho
        if damping and isinstance(second, FixedMarginal):
            self.work.recorded("balance", self._balance, damping)

    def _balance(self, damping: float) -> None:
        work, readings = self.work, self.readings()
        self.measure(False)
        self.measure(True)
        masses = readings[Reading.MASS_OF_U], readings[Reading.MASS_OF_V]
        gap = work.buffer("gap", masses[0].shape)
        work.compute(formulas.balancing, gap, *masses, 1 / damping)
        for logs, sign in (self.state.log_u, 1.0), (self.state.log_v, -1.0):
            work.compute(formulas.affine, logs, logs, 1.0, gap, sign, 0.0)
