"""The heat kernel of a left-invariant metric, on the lattice of a grid.

The generator is a random walk: between neighbouring orientations, and within each slice along the
three lattice vectors of Selling's decomposition, which match its diffusion tensor exactly with
positive rates. With P = 1 + generator / rate, exp(generator) is the mean of P^k over a Poisson
number k of steps. All terms are positive, so the tails are as accurate as the peak.
"""

import math
from collections.abc import Sequence
from itertools import combinations

import torch
from torch import Tensor

from se2cuda import backends
from se2cuda._memory import require_memory
from se2cuda.geometry.table import plane_shape
from se2cuda.kernels.base import Kernel
from se2cuda.kernels.tabulated import Tabulated

MOST_ANISOTROPY = 100  # the lattice vectors grow about as long as this
STEPS_AT_ONCE = 16
UNIT, SMALLEST = 1e200, 1e-250  # of the walk's masses, which so use most of the range of float64


def _selling(xx: float, xy: float, yy: float) -> list[tuple[int, int, float]]:
    """Return lattice steps (dx, dy, rate) whose rate (dx, dy) (dx, dy)^T sum to the tensor."""
    base = [(1, 0), (0, 1), (-1, -1)]

    def inner(i: int, j: int) -> float:
        (a, b), (c, d) = base[i], base[j]
        return xx * a * c + xy * (a * d + b * c) + yy * b * d

    pairs = list(combinations(range(3), 2))
    while acute := [pair for pair in pairs if inner(*pair) > 1e-13 * (xx + yy)]:
        i, j = acute[0]
        (a, b), (c, d) = base[i], base[j]
        base[i], base[3 - i - j] = (-a, -b), (a - c, b - d)
    moves = [(-base[3 - i - j][1], base[3 - i - j][0], -inner(i, j)) for i, j in pairs]
    return [move for move in moves if move[2] > 1e-13 * (xx + yy)]


def _jump_rates(forwards: float, sideways: float, turning: float, orientations: int) -> Tensor:
    """Return the rates of a walk's jumps as a filter bank [1, N, 3, side, side].

    The diffusivities are in steps of the grid.
    """
    moves = []
    for k in range(orientations):
        cos, sin = (
            math.cos(2 * math.pi * k / orientations),
            math.sin(2 * math.pi * k / orientations),
        )
        xx, yy = forwards * cos**2 + sideways * sin**2, forwards * sin**2 + sideways * cos**2
        moves += [(k, *move) for move in _selling(xx, (forwards - sideways) * cos * sin, yy)]
    reach = max((max(abs(dx), abs(dy)) for _, dx, dy, _ in moves), default=0)
    rates = torch.zeros(1, orientations, 3, 2 * reach + 1, 2 * reach + 1, dtype=torch.float64)
    for k, dx, dy, rate in moves:
        rates[0, k, 1, reach + dy, reach + dx] = rates[0, k, 1, reach - dy, reach - dx] = rate
    rates[0, :, ::2, reach, reach] = turning if orientations > 1 else 0
    return rates


class HeatKernel(Kernel):
    """K = exp(eps / 4 * Laplacian), for the Laplacian A1^2 / w1^2 + A2^2 / w2^2 + A3^2 / w3^2.

    It blurs as much as the `GibbsKernel` of the same arguments, and serves the same solvers, with
    the cost -eps log K. It conserves mass, but for what ends up outside the grid.

    Args:
        eps, metric, spacing, backend: as for `GibbsKernel`, but they cannot be learned.
    """

    def __init__(
        self,
        eps: float,
        metric: Sequence[float] = (1.0, 1.0, 1.0),
        *,
        spacing: float = 1.0,
        backend: str = "auto",
    ) -> None:
        super().__init__(eps, metric, spacing, backend)
        if max(self._metric[:2]) > MOST_ANISOTROPY * min(self._metric[:2]):
            raise ValueError(
                f"metric[0] and metric[1] must be within a factor of {MOST_ANISOTROPY}"
            )
        self._make_form()

    def _make_form(self) -> None:
        self._form = Tabulated(self._costs, ("heat", self._eps, self._metric, self._spacing))

    def _costs(self, orientations: int, height: int, width: int) -> Tensor:
        steps = (self._spacing, self._spacing, 2 * math.pi / orientations)
        forwards, sideways, turning = (
            self._eps / 4 / (w * step) ** 2 for w, step in zip(self._metric, steps, strict=True)
        )
        bank = _jump_rates(forwards, sideways, turning, orientations)
        leaving, reach = bank.sum((0, 2, 3, 4)), bank.shape[-1] // 2
        rate = max(leaving.max().item(), 1.0)
        bank[0, :, 1, reach, reach] = rate - leaving
        bank /= rate

        # The margin holds the walks that stray beyond the table, and come back.
        turns, period, rows, columns = plane_shape(orientations, height, width)
        margin = math.ceil(6 * math.sqrt(max(forwards, sideways))) + 5 * reach + 1
        shape = period, orientations, rows + 2 * margin, columns + 2 * margin
        require_memory("the heat kernel", 24 * math.prod(shape), bank.device)
        walk, sources = bank.new_zeros(shape), torch.arange(period)
        walk[sources, sources, shape[2] // 2, shape[3] // 2] = UNIT
        targets = (sources + torch.arange(turns)[:, None]) % orientations
        convolve = backends.load("auto", bank.device).convolve

        total = bank.new_full((turns, period, rows, columns), -math.inf)
        most_steps = 2 * math.ceil(rate) + 4 * (rows + columns + orientations) + 200
        for first in range(0, most_steps, STEPS_AT_ONCE):
            counts = torch.arange(first, first + STEPS_AT_ONCE, dtype=torch.float64)
            poisson = counts * math.log(rate) - rate - (counts + 1).lgamma()
            part = torch.zeros_like(total)
            for share in (poisson - poisson.max()).exp().tolist():
                part.add_(walk[..., margin:-margin, margin:-margin][sources, targets], alpha=share)
                walk = torch.threshold_(convolve(walk, bank), SMALLEST, 0)
            added = part.log_() + (poisson.max() - math.log(UNIT))
            total = torch.logaddexp(total, added)
            if first > rate and (added - total < -36).all():
                break
        return total.neg_().clamp_min_(0)

    def __repr__(self) -> str:
        options = f"spacing={self.spacing}, backend={self.backend!r}"
        return f"HeatKernel({self.eps}, {self.metric}, {options})"
