"""Chooses how far one problem's steps are over-relaxed.

Iterations come in cycles. Each ends with a plain one, whose error is therefore the true one, and
whose defect a coarser grid can correct. A slow cycle is followed by a longer one, with a larger
omega. If the error swings up instead, cycles get shorter, then lose their corrections, and at last
are plain throughout, which always converges.
"""

import math

from se2cuda.solvers.engine import parameters

PLAIN = -1  # the rung below the shortest relaxed cycle


class Relaxation:
    def __init__(self, longest_cycle: float, corrected: bool) -> None:
        self.corrected = corrected  # whether a cycle may end in a coarse correction
        self.position = 0  # the iterations of this cycle so far
        self.rate = 0.0  # the share of its error that the last cycle left
        self._rung = 0 if corrected else PLAIN
        self._top = sum(length <= longest_cycle for length in parameters.CYCLE_LENGTHS) - 1
        self._ceiling, self._lifts_below = self._top, 0.0
        self.forget()

    def forget(self) -> None:
        """Later errors are not comparable with earlier ones."""
        self._last = self._lowest = math.inf

    @property
    def plain(self) -> bool:
        return self._rung == PLAIN

    @property
    def lacks_a_start(self) -> bool:
        """Whether the rate of this cycle needs the error of its first iteration."""
        return self.plain and self.position == 1 and self._last == math.inf

    @property
    def length(self) -> int:
        return parameters.CYCLE_LENGTHS[max(self._rung, 0)]

    @property
    def ending(self) -> bool:
        """Whether the next iteration is the last of its cycle."""
        return self.position == self.length - 1

    @property
    def omega(self) -> float:
        """For the next iteration."""
        if self.ending or self.plain:
            return 1.0
        return 1 + math.pow(parameters.DAMPING[self.corrected], 1 / (self.length - 1))

    def observe(self, error: float) -> None:
        """Takes the error at `position`, and at the end of a cycle plans the next."""
        if self.position == self.length:
            self.position = 0
            if error < math.inf:
                self._adapt(error)
        elif self.plain and self._last == math.inf:
            self._last = error
        elif self.length >= parameters.LONG_CYCLE and not self.ending:
            breakthrough = error < parameters.BREAKTHROUGH * self._last < math.inf
            if breakthrough:
                self._rung -= 1
                self.position = self.length - 1

    def _adapt(self, error: float) -> None:
        self.rate = error / self._last if self._last else 1.0
        self._last, self._lowest = error, min(self._lowest, error)
        if error < self._lifts_below:
            self._ceiling = min(self._ceiling + 1, self._top)
            self._lifts_below = error / parameters.RECOVERY
        slow = parameters.SLOW_PLAIN_RATE if self.plain else parameters.SLOW_RATE[self.corrected]
        if self.rate <= slow:
            self._rung -= self._rung > 0 and self.rate <= parameters.FAST_RATE
        elif error <= parameters.SWING * self._lowest:
            self._rung = min(self._rung + 1, self._ceiling)
        elif self.rate >= 1:
            self._retreat()

    def _retreat(self) -> None:
        if self.corrected and self._rung == 0:
            self.corrected, self._ceiling = False, self._top
            self.forget()
        else:
            self._rung = self._ceiling = max(self._rung - 1, PLAIN)
            self._lifts_below = self._lowest / parameters.RECOVERY
