"""Starts a problem from a solved neighbour: one with the same first measures, as on a path.

The neighbour's own scalings are a worse start than the coarser grids give, since its mass has gone
elsewhere. But what those grids get wrong in log u, which lies on the first measures, hardly changes
along a path. So only that is carried over, like the frozen tau of multigrid continuation.
"""

from torch import Tensor

from se2cuda.solvers.engine import parameters
from se2cuda.solvers.engine.half_steps import HalfStep, restart_u, run
from se2cuda.solvers.engine.state import Plans


def _objective(plans: Plans) -> float:
    """The dual one of a single barycenter, after a plain step of u."""
    return plans.mean(plans.first_term(plans.first)).item()


class Continuation:
    """It gives up on a path once a frame has gained little, as is usual between photographs."""

    def __init__(self) -> None:
        self._helps = True
        self._correction: Tensor | None = None  # what the last solve added to its start of log u
        self._start: Tensor | None = None
        self._objectives: tuple[float, float] | None = None  # before and after the correction

    def refine(self, plans: Plans) -> None:
        """Follows a start from the coarser grids and a plain step of u, and ends with one."""
        if self._helps:
            self._start = plans.log_u.clone()
        if self._correction is not None:
            before = _objective(plans)
            plans.log_u += self._correction
            self._correction = None
            run(plans, [HalfStep(False)])
            restart_u(plans)
            self._objectives = before, _objective(plans)

    def remember(self, plans: Plans) -> None:
        """Of the solved plans. If they did not start from coarser grids, there is nothing."""
        if self._objectives is not None:
            before, after = (_objective(plans) - value for value in self._objectives)
            self._helps = after < parameters.HELPFUL_GAP * before
        start, self._start, self._correction, self._objectives = self._start, None, None, None
        if self._helps and start is not None:
            limit = parameters.LARGEST_CORRECTION
            self._correction = start.neg_().add_(plans.log_u).nan_to_num_(0, 0, 0)
            self._correction.clamp_(-limit, limit)
