"""What steers one problem: when to look at its error, and what to make of it."""

from dataclasses import dataclass

from se2cuda.solvers.engine import parameters
from se2cuda.solvers.engine.relaxation import Relaxation
from se2cuda.solvers.engine.stopping import Stopping


@dataclass
class Course:
    stopping: Stopping
    relaxation: Relaxation
    audit_at: int = parameters.FIRST_AUDIT
    smooth_share: float = 1.0  # of the error, that survived the latest restriction
    needs_float64: bool = False

    @property
    def leaves(self) -> bool:
        return self.needs_float64 or not self.stopping.running

    @property
    def is_stuck(self) -> bool:
        slow = self.relaxation.rate > parameters.STUCK_RATE
        return slow and self.stopping.n_iter > parameters.FIRST_AUDIT

    @property
    def allowed_unseen(self) -> float:
        """The share of its mass that a stencil may miss."""
        stopping = self.stopping
        return max(
            parameters.UNSEEN_SHARE_OF_TOL * stopping.tol,
            parameters.UNSEEN_SHARE_OF_ERROR * stopping.error,
            stopping.rounding,
        )

    @property
    def foreseen_error(self) -> float:
        """Of the cycle that has just ended, if that goes like the one before."""
        return self.stopping.error * min(self.relaxation.rate or 1, 1)

    def wants_correction(self, error: float) -> bool:
        """At the end of a cycle with this error."""
        is_smooth = self.smooth_share > parameters.SMOOTH_SHARE
        return self.stopping.has_far_to_go(error) and self.relaxation.corrected and is_smooth

    def advance(self, freely: bool) -> bool:
        """Counts an iteration. Returns whether to look at its error, which may cost nothing."""
        stopping, cycle = self.stopping, self.relaxation
        stopping.n_iter += 1
        cycle.position += 1
        if cycle.position == cycle.length or stopping.n_iter + 1 >= stopping.max_iter:
            return True
        if not freely:
            return cycle.lacks_a_start or cycle.position % parameters.LOOK_EVERY_ON_A_GPU == 0
        near = stopping.error < parameters.NEAR_END * stopping.tol
        every = parameters.LOOK_EVERY_NEAR_END if near else parameters.LOOK_EVERY
        # The last iteration of a cycle can be the proof, if the one before it is looked at.
        return cycle.plain or cycle.position % every == 0 or (near and cycle.ending)

    def forget(self) -> None:
        self.stopping.forget()
        self.relaxation.forget()
