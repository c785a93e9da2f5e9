"""When one problem's iteration ends, and why."""

import enum
import math

from se2cuda.solvers.engine import parameters


class Status(enum.Enum):
    RUNNING = enum.auto()
    CONVERGED = enum.auto()
    MAX_ITER = enum.auto()
    ROUNDING = enum.auto()  # the error sits at what the widest type at hand can resolve


class Stopping:
    """Only a proof can end a solve: a plain iteration with the whole kernel.

    It makes the second marginal exact, so the error of the first is the residual. A solve that only
    prepares another needs no proof, and ends on its estimate.
    """

    def __init__(self, tol: float, max_iter: int, *, needs_proof: bool, n_iter: int = 0) -> None:
        self.tol, self.max_iter, self.needs_proof = tol, max_iter, needs_proof
        self.status, self.n_iter = Status.RUNNING, n_iter
        self.error = math.inf
        self.rounding = 0.0  # the error that rounding alone leaves, as last measured
        self.first_rate = 1.0  # the share of its first error that the second iteration leaves
        self.stalled = False  # the error is near that, and has long stopped falling
        self.forget()

    def forget(self) -> None:
        """The kernel or the type has changed, so the error may fall anew, and prove otherwise."""
        self._prove_at = parameters.PROVE_AT * self.tol
        self._hope: float | None = None  # the estimate that has called for a proof
        self._lowest, self._lowest_at = math.inf, self.n_iter

    @property
    def running(self) -> bool:
        return self.status is Status.RUNNING

    @property
    def wants_proof(self) -> bool:
        """Of the next iteration."""
        return self.needs_proof and (self._hope is not None or self.n_iter + 1 == self.max_iter)

    def has_far_to_go(self, error: float) -> bool:
        """Whether more than a proof will follow a plain iteration with this error."""
        within_limit = self.running and self.n_iter < self.max_iter and not self.wants_proof
        return within_limit and error > self._prove_at

    def wants_precision(self, early: bool) -> bool:
        """If it will be needed: at once if `early`, and otherwise when the error nears rounding."""
        needed = self.rounding > parameters.ROUNDING_SHARE_OF_TOL * self.tol
        due = self.stalled or (needed and (early or self._at_floor))
        return self.running and self.tol > 0 and due

    @property
    def _at_floor(self) -> bool:
        return self.error < parameters.NOISE_FLOOR * self.rounding

    def observe(
        self, error: float, omega: float, cycle: int, *, proved: bool, can_promote: bool
    ) -> None:
        """Takes the error of an iteration with this omega, in a cycle of this length."""
        if self.n_iter == 2 and 0 < self.error < math.inf:
            self.first_rate = min(error / self.error, 1)
        self.error = max(error, self.rounding) if proved else error
        if error < parameters.PROGRESS * self._lowest:
            self._lowest, self._lowest_at = error, self.n_iter
        patience = parameters.PATIENCE + cycle + self._lowest_at / 4
        self.stalled = self._at_floor and self.n_iter - self._lowest_at > patience

        if self._hope is not None and error < math.inf:  # learn how far the estimate was out
            missed_by = (error + self.rounding) / (parameters.PROGRESS * self.tol)
            self._prove_at = min(self._prove_at, self._hope / max(missed_by, 1))
        estimate = error * max(2 - omega, parameters.LEAST_PLAIN_SHARE)
        if self.n_iter == 1:
            estimate *= self.first_rate
        near = estimate <= self._prove_at
        self._hope = estimate if self.tol and not proved and (near or self.stalled) else None

        # The half step after a proof rounds once more, so room is left for that.
        solved = proved and error + self.rounding <= self.tol if self.needs_proof else near
        if self.tol and solved:
            self.status = Status.CONVERGED
        elif self.tol and self.stalled and not can_promote and proved == self.needs_proof:
            self.status = Status.ROUNDING
        elif self.n_iter >= self.max_iter:
            self.status = Status.MAX_ITER
