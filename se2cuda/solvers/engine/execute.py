"""Takes half steps: convolves one scaling, and moves the other towards what its marginal asks.

The executor alone knows of chunks, pair lists, recordings, and reads from the device.
"""

import functools
import itertools
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from se2cuda import backends
from se2cuda._traffic import Readout, resident
from se2cuda.backends import recording
from se2cuda.backends.interface import Pruning
from se2cuda.solvers.engine import parameters
from se2cuda.solvers.engine.debiasing import step_debiasing
from se2cuda.solvers.engine.free_marginals import SharedMarginal
from se2cuda.solvers.engine.marginals import FixedMarginal, Update, balance_masses
from se2cuda.solvers.engine.problem import Problem, fields_at_once
from se2cuda.solvers.engine.state import EVERY_MEMBER, State, absent, members, totals
from se2cuda.solvers.engine.tiles import Tiles, pair_list_words, tile_masses
from se2cuda.solvers.engine.truncation import Truncations, pruning_cut

Omega = float | tuple[float, ...]  # for all problems, or for each
# Gets a chunk, and what its first marginals lacked before the last step. It may overwrite that.
Watcher = Callable[[slice, Tensor], object]
SKIPPED = -1  # in place of a plan's truncation
FAINTEST_NEED = 1e-30  # a free marginal may come to want mass in any tile


class HalfStep(NamedTuple):
    of_u: bool
    omega: Omega = 1.0


STEP_U, STEP_V = HalfStep(True), HalfStep(False)


def iterations(omegas: Sequence[Omega]) -> list[HalfStep]:
    return [HalfStep(of_u, omega) for omega in omegas for of_u in (False, True)]


class Executor:
    """Steps the state of one problem in place, on buffers that it keeps."""

    def __init__(
        self, problem: Problem, state: State, tol: float, tiles: Tiles | None = None
    ) -> None:
        """tol sets how much of the kernel may be dropped."""
        if state.log_v.dtype != problem.first.dtype:
            problem = problem.widened()
        self.problem, self.state, self.tol = problem, state, tol
        self.truncations = Truncations.of(problem.kernel.traits, tol)
        self.cut, self.debiasing_steps, self.readout = pruning_cut(tol, 1), 0, Readout()
        cells, orientations = problem.shape.numel(), problem.kernel.orientations
        words = pair_list_words(orientations, problem.shape[1], cells)
        self.tiles = tiles or Tiles(words, len(problem.chunks) == 1)
        self._backend = backends.load(problem.kernel.backend, problem.device)
        self._is_small = cells <= fields_at_once((), problem.device)
        self._recordings: dict[tuple[object, ...], recording.Recording | None] = {}
        self._recorded_at = SKIPPED, 0

    def run(
        self,
        steps: Sequence[HalfStep],
        truncation: np.ndarray | None = None,
        watcher: Watcher | None = None,
    ) -> list[Tensor]:
        """Return each plan's error before each of the last two steps, in parts.

        That of u includes any error that debiasing has left. Another run may overwrite them.
        """
        state = self.state
        truncation = state.truncation if truncation is None else truncation
        if state.log_u.dim() < state.log_v.dim():
            state.log_u = torch.zeros_like(state.log_v)
        prunes = (truncation == self.truncations.pruned).any()
        searches = [not prunes or self.tiles.searches(step.of_u) for step in steps]
        if errors := self._replay(steps, searches, truncation, watcher):
            return errors
        latest, left = deque[Tensor](maxlen=2), None
        for k, (step, search) in enumerate(zip(steps, searches, strict=True), 1):
            error = self._step(step, search, truncation, watcher if k == len(steps) else None)
            latest.append(error if left is None else error.sum(2, keepdim=True) + left)
            left = None if step.of_u else self._debias(truncation)
        return list(latest)

    def step_u_after_jump(self, truncation: np.ndarray | None = None) -> None:
        """Take a plain step of u after a jump of v, for which both sides must find new pairs."""
        self.tiles.expire()
        self.run([STEP_U], truncation)

    def whole_kernel(self) -> np.ndarray:
        """Return the truncations of plans that all take the whole kernel."""
        return np.full_like(self.state.truncation, self.truncations.whole)

    def balance_masses(self) -> None:
        """Give both sides of an unbalanced transport the same total mass."""
        first, second = self.problem.first, self.problem.second
        if isinstance(second, FixedMarginal) and (first.eps_over_rho or second.eps_over_rho):
            balance_masses(first, second, self.state)

    def drop_u(self) -> None:
        """Free u if it is large. The next step must be a plain one of u."""
        if not self._is_small:
            self.state.log_u = absent(self.state.log_u)

    def reweigh_tiles(self) -> None:
        """Tell the pruned kernel where the marginals that are free to move now have their mass."""
        for of_u, chunk in itertools.product((False, True), self.problem.chunks):
            is_free = type(self.problem.side(of_u)) is not FixedMarginal
            if is_free and self.tiles.has_masses((of_u, chunk.start)):
                self._tile_masses(of_u, chunk, anew=True)

    def masses(self, of_u: bool, chunk: slice = EVERY_MEMBER) -> Tensor:
        """Return the marginal that one side now asks for."""
        log_scaling = members(self.state.log_u if of_u else self.state.log_v, chunk)
        return self.problem.side(of_u).masses(log_scaling, self.state, chunk)

    def for_each_plan(self, value: Callable[[slice], Tensor]) -> Tensor:
        """Return [problems, members], filled as it goes: a list of small blocks pins the heap."""
        first, *others = self.problem.chunks
        values = value(first)
        if others:
            values = torch.nn.functional.pad(values, (0, self.problem.shape[1] - values.shape[1]))
        for chunk in others:
            values[:, chunk] = value(chunk)
        return values

    def rounding(self) -> Tensor:
        """Return the error that rounding leaves in each problem's marginals.

        Each log-scaling is rounded once. Their sum is about the cost of a move, which the kernel
        computes with a few roundings more.
        """

        def size(chunk: slice) -> Tensor:
            u, v = (
                members(log, chunk).nan_to_num(0, 0, 0).mul_(self.masses(of_u, chunk))
                for of_u, log in ((True, self.state.log_u), (False, self.state.log_v))
            )
            cost = (totals(u) + totals(v)).abs()
            return cost + totals(u.abs_().add_(v.abs_())) / 4

        sizes = 1 / 4 + self.problem.mean(self.for_each_plan(size))
        return sizes * torch.finfo(self.state.log_u.dtype).eps

    def numbers(self, values: float | Sequence[float]) -> Tensor:
        """Return one for each problem, on the device. They must not be changed."""
        dtype = np.float32 if self.problem.first.dtype == torch.float32 else np.float64
        return resident(np.full(len(self.problem), values, dtype), self.problem.device)

    def convolve(
        self, of_u: bool, chunk: slice, truncation: np.ndarray, searches: bool | None = None
    ) -> Tensor:
        """Return log K exp of a chunk of the scaling opposite this side, each plan as truncated.

        With searches = None, the pair lists are neither used nor changed.
        """
        fields = members(self.state.log_v if of_u else self.state.log_u, chunk)
        taken = sorted(set(truncation.ravel().tolist()))
        masses = self._tile_masses(of_u, chunk) if self._needs_tiles(of_u, taken) else None
        if len(taken) < 2:
            tiles = Pruning(log_masses=masses)
            if masses is not None and searches is not None and taken == [self.truncations.pruned]:
                lists = self.tiles.pair_lists((of_u, chunk.start), masses)
                tiles = Pruning(log_masses=masses, pair_lists=lists, searches=searches)
            return self._apply(fields, max(taken, default=0), tiles, of_u)
        found = torch.zeros_like(fields, memory_format=torch.contiguous_format)
        for choice in taken[taken[0] == SKIPPED :]:
            index = resident(np.flatnonzero(truncation == choice), fields.device)
            some = None if masses is None else masses.flatten(0, 1).index_select(0, index)
            theirs = fields.flatten(0, 1).index_select(0, index)
            theirs = self._apply(theirs, choice, Pruning(log_masses=some), of_u)
            found.flatten(0, 1).index_copy_(0, index, theirs)
        return found

    def _apply(self, fields: Tensor, choice: int, tiles: Pruning, adjoint: bool) -> Tensor:
        kernel, depth = self.problem.kernel, self.truncations.depths[choice]
        if choice < self.truncations.pruned:
            return kernel(fields, depth, adjoint=adjoint)
        if choice < self.truncations.whole:
            tiles = tiles._replace(cut=self.cut, loosest=parameters.LOOSEST_CUT)
        return kernel(fields, depth, tiles, adjoint=adjoint)

    def _needs_tiles(self, of_u: bool, taken: list[int]) -> bool:
        """The whole kernel uses them only to skip the tiles that are empty."""
        _, pruned, whole = self.truncations
        skips = whole in taken and self.problem.side(of_u).may_be_empty
        return pruned < whole and (pruned in taken or skips)

    def _tile_masses(self, of_u: bool, chunk: slice, anew: bool = False) -> Tensor:
        def weigh() -> Tensor:
            side, like = self.problem.side(of_u), members(self.problem.first.measures, chunk)
            if type(side) is FixedMarginal:
                needs = members(side.measures, chunk)
            else:
                needs = self.masses(of_u, chunk).clamp_min_(FAINTEST_NEED)
                if isinstance(side, FixedMarginal):
                    needs *= members(side.measures, chunk) > 0
            tiles = tile_masses(needs).to(self.problem.first.dtype)
            return tiles.expand(*like.shape[:2], -1, -1, -1).contiguous()

        return self.tiles.masses((of_u, chunk.start), weigh, anew)

    def _update(self, step: HalfStep, chunk: slice, convolved: Tensor, watched: bool) -> Update:
        own = members(self.state.log_u if step.of_u else self.state.log_v, chunk)
        return Update(self._backend, chunk, own, convolved, self.numbers(step.omega), watched)

    def _step(
        self, step: HalfStep, searches: bool, truncation: np.ndarray, watcher: Watcher | None
    ) -> Tensor:
        side, chunks = self.problem.side(step.of_u), self.problem.chunks
        settles = isinstance(side, SharedMarginal) and (len(chunks) > 1 or not side.is_one_launch)
        sums: list[Tensor] = []

        def rescale(chunk: slice) -> Tensor:
            convolved = self.convolve(step.of_u, chunk, truncation[:, chunk], searches)
            update = self._update(step, chunk, convolved, watcher is not None)
            error = side.rescale(update, self.state)
            if watcher:
                watcher(chunk, convolved)
            if settles and isinstance(side, SharedMarginal):
                sums[:] = [sum(sums, side.weighted_sums(update))]
            return error

        if len(chunks) == 1:
            errors = rescale(EVERY_MEMBER)
        else:
            errors = self.for_each_plan(lambda chunk: rescale(chunk).sum(2))[..., None]
        if settles and isinstance(side, SharedMarginal):
            side.settle(sums[0], self.state)
        return errors

    def _debias(self, truncation: np.ndarray) -> Tensor | None:
        """Step the debiasing scaling, if there is one, and return its error before that."""
        problem = self.problem
        if not problem.is_debiased:
            return None
        deepest = problem.ranks.largest(np.array([truncation.max(initial=0)]), problem.device)
        exact, rough = (
            functools.partial(self._apply, choice=choice, tiles=Pruning(), adjoint=False)
            for choice in (deepest.item(), 0)
        )
        return step_debiasing(self.state, exact, rough, self.debiasing_steps)

    def _replay(
        self,
        steps: Sequence[HalfStep],
        searches: list[bool],
        truncation: np.ndarray,
        watcher: Watcher | None,
    ) -> list[Tensor]:
        """Run the steps as one native call, or return an empty list if they cannot be recorded."""
        problem, taken = self.problem, set(truncation.ravel().tolist())
        native = problem.first.is_one_launch and problem.second.is_one_launch
        if not (self._is_small and native and len(taken) == 1 and len(problem.chunks) == 1):
            return []
        if (choice := taken.pop()) == self.truncations.whole > self.truncations.pruned:
            return []  # such steps come singly, and a recording keeps a field alive
        if (
            kernel := (choice, self.cut * (choice >= self.truncations.pruned))
        ) != self._recorded_at:
            self._recorded_at, self._recordings = kernel, {}
        calls: list[recording.Recording] = []
        for k, (step, search) in enumerate(zip(steps, searches, strict=True), 1):
            key, watched = (step.of_u, search), watcher is not None and k == len(steps)
            first = self._recorded(key, self.convolve, step.of_u, EVERY_MEMBER, truncation, search)
            if first is None:
                return []
            second = self._recorded(
                (*key, step.omega, watched), self._rescale, step, first, watched
            )
            if second is None:
                return []
            calls += first, second
        recording.replay(calls, problem.device)
        if watcher:
            watcher(EVERY_MEMBER, calls[-2].result)
        return [call.result for call in calls[1::2][-2:]]

    def _rescale(self, step: HalfStep, convolution: recording.Recording, watched: bool) -> Tensor:
        update = self._update(step, EVERY_MEMBER, convolution.result, watched)
        return self.problem.side(step.of_u).rescale(update, self.state)

    def _recorded(
        self, key: tuple[object, ...], work: Callable[..., Tensor], *arguments: object
    ) -> recording.Recording | None:
        if key not in self._recordings:
            self._recordings[key] = recording.record(functools.partial(work, *arguments))
        return self._recordings[key]
