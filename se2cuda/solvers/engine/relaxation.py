"""Chooses the over-relaxation factor omega from the errors seen so far.

Near the solution the scaling loop is block Gauss-Seidel, so Young's theory applies: if plain steps
shrink the error by rho, steps with omega shrink it by the r that solves (r + omega - 1)^2 =
r omega^2 rho, and the best omega is 2 / (1 + sqrt(1 - rho)). Past it, the error starts to swing.
"""

import math

LARGEST = 1.99


class Relaxation:
    """The factor for one problem."""

    def __init__(self) -> None:
        self.omega = 1.0
        self._ceiling, self._ceiling_error = LARGEST, 0.0
        self.restart(0)

    def restart(self, iteration: int) -> None:
        """Later errors are not comparable with earlier ones."""
        self._since = iteration
        self._mark: tuple[int, float] | None = None
        self._lowest = math.inf

    def observe(self, iteration: int, error: float) -> None:
        memory = 1 / (2 - self.omega)  # iterations for a disturbance to fade by a factor of e
        if error < self._ceiling_error / 10:
            self._ceiling, self._ceiling_error = (self._ceiling + LARGEST) / 2, error
        if iteration - self._since < 0.6 * memory:  # a larger omega first raises the error
            return
        self._lowest = min(self._lowest, error)
        if error > 1.1 * self._lowest and self.omega > 1:
            self._retreat(iteration, error)
        elif self._mark is None:
            self._mark = iteration, error
        elif iteration - self._mark[0] >= 0.5 * memory and error > 0:
            (marked, earlier), self._mark = self._mark, (iteration, error)
            if abs(error - earlier) < 0.003 * error:  # a steady drift, which only speed can end
                self._ceiling = (self._ceiling + LARGEST) / 2
            self._advance(iteration, (error / max(earlier, error)) ** (1 / (iteration - marked)))

    def _advance(self, iteration: int, rate: float) -> None:
        if rate <= (self.omega - 1) ** 0.65:  # near the optimum, the rate tells nothing of rho
            return
        rho = min((rate + self.omega - 1) ** 2 / (rate * self.omega**2), 1.0)
        # Far from the solution the error can stand still for other reasons, so go in steps.
        omega = min(2 / (1 + math.sqrt(1 - rho)), 2 - (2 - self.omega) / 1.8, self._ceiling)
        if omega > self.omega:
            self.omega = omega
            self.restart(iteration)

    def _retreat(self, iteration: int, error: float) -> None:
        """The safeguard. While the error swings, omega keeps falling, down to plain steps."""
        self.omega = self._ceiling = max(2 - 1.4 * (2 - self.omega), 1.0)
        self._ceiling_error = error
        self.restart(iteration)
