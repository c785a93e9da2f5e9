"""Applies the kernel to the scalings of a problem, each plan with its own truncation."""

import math
from collections.abc import Hashable

import numpy as np
from torch import Tensor

from se2cuda._traffic import resident
from se2cuda.backends import formulas
from se2cuda.backends.interface import UNPRUNED, Pruning
from se2cuda.backends.operations import Selection
from se2cuda.backends.recording import scratch
from se2cuda.solvers.engine import parameters
from se2cuda.solvers.engine.marginals import FixedMarginal
from se2cuda.solvers.engine.problem import Problem
from se2cuda.solvers.engine.state import EVERY_MEMBER, State, members
from se2cuda.solvers.engine.tails import whole_from_stencil
from se2cuda.solvers.engine.tiles import Tiles, weigh_tiles
from se2cuda.solvers.engine.truncation import Truncations, pruning_cut
from se2cuda.solvers.engine.workspace import Workspace

SKIPPED = -1  # in place of a plan's truncation; its result is then undefined
FAINTEST_NEED = 1e-30  # a free marginal may come to want mass in any tile


class Convolver:
    """The one part of the engine that knows of pruning, and of the tiles' masses and pair lists."""

    def __init__(
        self, problem: Problem, state: State, work: Workspace, tol: float, tiles: Tiles
    ) -> None:
        """Prepare the convolutions of a problem. tol sets how much of the kernel may be dropped."""
        self._problem, self._state, self._work, self.tiles = problem, state, work, tiles
        self.truncations, self._cut = Truncations.of(problem.traits, tol), pruning_cut(tol)

    def choose(self, truncation: np.ndarray, of_u: bool, both: bool) -> tuple[bool, Hashable]:
        """Get ready for steps of one side or both, outside their recordings.

        Return whether any plan is pruned, and all that sets the launches of a convolution.
        """
        taken, (_, pruned, whole) = {*truncation.flat}, self.truncations
        if self._work.is_lasting and taken & {pruned, whole}:
            for side in (of_u, not of_u)[: 1 + both]:
                if (side, None) not in self.tiles.masses and self._needs_tiles(side, taken):
                    self._tile_masses(side, EVERY_MEMBER)
        return pruned in taken, truncation.tobytes()

    def __call__(
        self, of_u: bool, chunk: slice, truncation: np.ndarray, searches: bool | None = None
    ) -> Tensor:
        """Return log K exp of a chunk of the scaling opposite this side, as scratch.

        With searches = None, the pair lists are neither used nor changed.
        """
        fields = members(self._state.log_v if of_u else self._state.log_u, chunk)
        taken = set(truncation.flat)
        masses = self._tile_masses(of_u, chunk) if self._needs_tiles(of_u, taken) else None
        if len(taken) < 2:
            (choice,), tiles = taken or (0,), UNPRUNED
            if masses is not None:
                keeps_pairs = searches is not None and choice == self.truncations.pruned
                lists = self.tiles.pair_lists((of_u, chunk.start), masses) if keeps_pairs else None
                tiles = Pruning(log_masses=masses, pair_lists=lists, searches=searches is not False)
            return self.apply(choice, fields, tiles, of_u)
        found = scratch(fields, fields.shape)
        for choice in sorted(taken - {SKIPPED}):
            rows = resident(np.flatnonzero(truncation == choice), fields.device)
            self._work.recorded(None, self._of_some, found, fields, masses, rows, choice, of_u)
        return found

    def _of_some(
        self,
        found: Tensor,
        fields: Tensor,
        masses: Tensor | None,
        rows: Tensor,
        choice: int,
        of_u: bool,
    ) -> None:
        perform = self._work.backend.perform

        def theirs(whole: Tensor) -> Tensor:
            perform(Selection(few := scratch(whole, (len(rows), 1, *whole.shape[2:])), whole, rows))
            return few

        some = theirs(fields)
        tiles = Pruning(log_masses=None if masses is None else theirs(masses))
        perform(Selection(found, self.apply(choice, some, tiles, of_u), rows, scatters=True))

    def apply(
        self, choice: int, fields: Tensor, tiles: Pruning = UNPRUNED, adjoint: bool = False
    ) -> Tensor:
        """Return log K exp of contiguous fields for one truncation, as scratch."""
        kernel, (depths, pruned, whole) = self._problem.kernel, self.truncations

        def convolve(depth: float, tiles: Pruning) -> Tensor:
            batch, how = fields.flatten(0, 1), (depth, tiles, adjoint)
            found = kernel.form.convolve(batch, kernel.orientations, self._work.backend, *how)
            return found.view(fields.shape)

        if choice < pruned:
            return convolve(depths[choice], UNPRUNED)
        if choice < whole:
            return convolve(math.inf, Pruning(self._cut, parameters.LOOSEST_CUT, *tiles[2:]))
        tiles = tiles if self._problem.skips_empty(adjoint) else UNPRUNED
        if (spread := self._usual_depth(fields)) < math.inf:
            return whole_from_stencil(self._work, convolve, fields, spread, tiles.log_masses)
        return convolve(math.inf, tiles)

    def _usual_depth(self, fields: Tensor) -> float:
        """Return the depth that suffices for most plans, or inf if a stencil would not pay."""
        traits, own = self._problem.traits, sorted(self._state.truncation.flat)
        pays = traits.prunes and not traits.separates and fields.numel() > parameters.CALL_WORK
        return self.truncations.depths[own[len(own) // 2]] if pays else math.inf

    def reweigh(self) -> None:
        """Tell the pruned kernel where the marginals that are free to move now have their mass."""
        for (of_u, start), masses in self.tiles.masses.items():
            if type(self._problem.side(of_u)) is not FixedMarginal:
                (chunk,) = (chunk for chunk in self._problem.chunks if chunk.start == start)
                self._work.recorded(("tiles", of_u), self._weigh, of_u, chunk, masses)

    def _needs_tiles(self, of_u: bool, taken: set[int]) -> bool:
        """Return whether these truncations need the tiles' masses.

        The whole kernel uses them only to skip empty tiles.
        """
        _, pruned, whole = self.truncations
        skips = whole in taken and self._problem.skips_empty(of_u)
        return pruned < whole and (pruned in taken or skips)

    def _tile_masses(self, of_u: bool, chunk: slice) -> Tensor:
        if (masses := self.tiles.masses.get((of_u, chunk.start))) is None:
            masses = self.tiles.new_masses((of_u, chunk.start), members(self._state.log_v, chunk))
            self._weigh(of_u, chunk, masses)
        return masses

    def _weigh(self, of_u: bool, chunk: slice, masses: Tensor) -> None:
        side, state, work = self._problem.side(of_u), self._state, self._work
        if type(side) is FixedMarginal:
            needs = side.dense(chunk)
        else:
            needs = side.masses(work, members(state.scaling(of_u), chunk), state, chunk)
            allowed = side.dense(chunk) if isinstance(side, FixedMarginal) else 1.0
            work.compute(formulas.needed, needs, needs, allowed, FAINTEST_NEED)
        weigh_tiles(work, needs, masses)
