"""A problem with its coarser ones, and the ascents that climb them."""

from collections.abc import Sequence

from torch import Tensor

from se2cuda.backends.recording import Recorder, zeros
from se2cuda.engine.ascent import Ascent
from se2cuda.engine.duals import Dual
from se2cuda.engine.multigrid import Level, coarser_duals
from se2cuda.kernels.domain import Coarsening


class Nest:
    """Gives an ascent for a dual, and for each of its coarser ones.

    If it recurs, it keeps them all. Their launches then serve any numbers in the dual's tensors.
    """

    def __init__(self, dual: Dual, tol: float, *, recurs: bool = False) -> None:
        self.dual, self.tol, self.recurs = dual, tol, recurs
        self._recorder, self._ascents = Recorder(dual.weights.device), dict[int, Ascent]()

    def coarser(self) -> list[tuple[Dual, Coarsening]]:
        if self.recurs:
            return self._recorder.run("coarsen", coarser_duals, self.dual)
        return coarser_duals(self.dual)

    def ascent(
        self, dual: Dual, tol: float, x: Tensor | None, levels: Sequence[Level] = ()
    ) -> Ascent:
        """Return an ascent at x, which it may take over. With none, the caller fills in its x."""
        if ascent := self._ascents.get(id(dual)):
            ascent.reset(x, levels)
            return ascent
        if x is None:
            x = zeros(dual.domain.backend, dual.own.masses, dual.own.masses.shape)
        ascent = Ascent(dual, x, tol, levels)
        if self.recurs:
            self._ascents[id(dual)] = ascent
        return ascent

    @property
    def can_recur(self) -> bool:
        """Whether the recorded launches still have all of their tensors."""
        return self.recurs and all(own.has_first_history for own in self._ascents.values())
