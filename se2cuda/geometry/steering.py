"""Shortest paths, as a search over the heading theta(t) alone.

Let D(theta) be the inverse of the spatial metric at that heading, and M its mean over t in [0, 1].
Given the heading, the cheapest way to cover a displacement b has the velocity D(theta(t)) p, with
p = M^-1 b. So

    distance^2 = min over theta(t) of b . p + w3^2 (the mean of theta'^2),

which holds for an infinite w2 as well. theta' is a Legendre series, found by Newton's method from
several starts. Headings are measured from the mid angle, so b is in half-angle coordinates.
"""

import functools
import math
from typing import NamedTuple

import torch
from numpy.polynomial.legendre import leggauss
from torch import Tensor

from se2cuda.geometry.metric import Metric

MOST_MODES = 64
MOST_ANISOTROPY = 1e5  # stands for infinity, and keeps M invertible on a straight path
NUMBERS_AT_ONCE = 1 << 20


def modes_at(t: Tensor, count: int) -> Tensor:
    """Return functions [..., count] that are 0 at both ends.

    Their derivatives are orthonormal, with mean 0.
    """
    x, legendre = 2 * t - 1, [torch.ones_like(t), 2 * t - 1]
    for k in range(1, count + 1):
        legendre.append(((2 * k + 1) * x * legendre[k] - k * legendre[k - 1]) / (k + 1))
    steps = range(1, count + 1)
    return torch.stack(
        [(legendre[k + 1] - legendre[k - 1]) / (2 * math.sqrt(2 * k + 1)) for k in steps], -1
    )


@functools.cache
def _gauss(count: int) -> tuple[list[float], list[float]]:
    nodes, weights = leggauss(count)
    return ((nodes + 1) / 2).tolist(), (weights / 2).tolist()


def quadrature(modes: int) -> tuple[Tensor, Tensor]:
    """Return nodes and weights on [0, 1] that suffice for a heading of so many modes."""
    nodes, weights = torch.tensor(_gauss(2 * modes + 8), dtype=torch.float64, device="cpu")
    return nodes, weights


def ease(metric: Metric) -> tuple[float, float]:
    """Return the eigenvalues of D, forwards and sideways, in units of the cost of turning."""
    w1, w2, w3 = metric
    most = MOST_ANISOTROPY * min(w1, w2)
    return (w3 / min(w1, most)) ** 2, (w3 / min(w2, most)) ** 2


class Paths(NamedTuple):
    length: Tensor  # [targets]
    series: Tensor  # [targets, MOST_MODES]: theta(t) = b3 (t - 1 / 2) + series . modes_at(t)
    momentum: Tensor  # [targets, 2]: p, for the D of `ease`


class _Energy:
    """The squared distance over w3^2, as a function of the series, for targets b [n, 3]."""

    def __init__(self, metric: Metric, modes: int) -> None:
        self.forwards, self.sideways = ease(metric)
        self.nodes, self.weights = quadrature(modes)
        self.modes = modes_at(self.nodes, modes)
        self.weighted = self.weights[:, None] * self.modes
        self.products = (self.weighted[:, :, None] * self.modes[:, None]).flatten(1)

    def _state(self, b: Tensor, series: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        theta = b[:, 2:] * (self.nodes - 0.5) + series @ self.modes.T
        cos, sin = theta.cos(), theta.sin()
        cc, cs, ss = ((x @ self.weights) for x in (cos * cos, cos * sin, sin * sin))
        xx, yy = self.forwards * cc + self.sideways * ss, self.forwards * ss + self.sideways * cc
        gap = self.forwards - self.sideways
        # In this form the determinant stays positive under rounding.
        determinant = self.forwards * self.sideways + gap**2 * (cc * ss - cs * cs).clamp_min(0)
        inverse = torch.stack([yy, -gap * cs, -gap * cs, xx], 1).view(-1, 2, 2)
        inverse = inverse / determinant[:, None, None]
        return cos, sin, inverse, (inverse * b[:, None, :2]).sum(2)

    def value(self, b: Tensor, series: Tensor) -> tuple[Tensor, Tensor]:
        p = self._state(b, series)[3]
        return (p * b[:, :2]).sum(1) + b[:, 2] ** 2 + series.square().sum(1), p

    def half_derivatives(self, b: Tensor, series: Tensor) -> tuple[Tensor, Tensor]:
        cos, sin, inverse, p = self._state(b, series)
        gap, count = self.forwards - self.sideways, series.shape[1]
        u, v = p[:, :1] * cos + p[:, 1:] * sin, p[:, 1:] * cos - p[:, :1] * sin
        drift = gap * torch.stack([v * cos - u * sin, v * sin + u * cos], 1) @ self.weighted
        hessian = (gap * (u * u - v * v) @ self.products).view(-1, count, count)
        hessian.baddbmm_(drift.mT, inverse @ drift).diagonal(0, 1, 2).add_(1)
        return series - gap * (u * v) @ self.weighted, hessian

    def starts(self, b: Tensor) -> Tensor:
        """Return first guesses [4, n, modes]: to face the target, to face away, and two to park."""
        aim = torch.atan2(b[:, 1], b[:, 0]) + (math.pi / 2 if self.sideways > self.forwards else 0)
        aims = torch.stack([aim % math.pi, aim % math.pi - math.pi])[..., None]
        plateau = (aims - b[:, 2:] * (self.nodes - 0.5)) * (1 - (2 * self.nodes - 1) ** 8)
        facing = plateau @ torch.linalg.pinv(self.modes).T
        swinging = torch.zeros_like(facing)
        swinging[0, :, 1], swinging[1, :, 1] = 3, -3
        series = torch.cat([facing, swinging])
        series[..., :2] += 0.1  # off the saddles that symmetry makes
        return series


def _descend(energy: _Energy, b: Tensor, series: Tensor) -> Tensor:
    """Minimise the energy by Newton's method, with Levenberg's damping.

    Paths drop out as they converge.
    """
    value, active = energy.value(b, series)[0], torch.arange(len(b))
    damping = 0.1 + 1e-2 * value.sqrt()
    for _ in range(200):
        target, now, least = b[active], series[active], value[active]
        gradient, hessian = energy.half_derivatives(target, now)
        hessian.diagonal(0, 1, 2).add_(damping[active, None])
        factor, failed = torch.linalg.cholesky_ex(hessian)
        step = torch.cholesky_solve(gradient[..., None], factor)[..., 0]
        found = energy.value(target, now - step)[0]
        better = (failed == 0) & (found < least)
        series[active] = torch.where(better[:, None], now - step, now)
        value[active] = torch.where(better, found, least)
        damping[active] = torch.where(better, damping[active] / 5, damping[active] * 6 + 0.02)
        settled = (failed == 0) & ((gradient * step).sum(1) <= 1e-10 * least + 1e-30)
        active = active[~settled]
        if not len(active):
            break
    return series


def shortest_paths(b: Tensor, metric: Metric) -> Paths:
    """Return the shortest paths from the identity to the half-angle coordinates b.

    Those are float64 [targets, 3], on the CPU.
    """
    paths = Paths(b.new_zeros(len(b)), b.new_zeros(len(b), MOST_MODES), b.new_zeros(len(b), 2))
    # A far path turns within a short time at each end, which takes more modes to resolve.
    far = b[:, :2].norm(dim=1) / math.sqrt(max(ease(metric)))
    needed = torch.where(far < 12, 14, torch.where(far < 80, 28, MOST_MODES))
    for modes in needed.unique().tolist():
        energy = _Energy(metric, modes)
        for chunk in (needed == modes).nonzero()[:, 0].split(NUMBERS_AT_ONCE // (4 * modes**2)):
            starts = energy.starts(b[chunk])[: 4 if modes == 14 else 2]  # parking pays only nearby
            targets = b[chunk].repeat(len(starts), 1)
            series = _descend(energy, targets, starts.flatten(0, 1))
            value, momentum = energy.value(targets, series)
            best = value.view(len(starts), -1).argmin(0) * len(chunk) + torch.arange(len(chunk))
            paths.length[chunk] = metric[2] * value[best].sqrt()
            paths.series[chunk, :modes], paths.momentum[chunk] = series[best], momentum[best]
    paths.length[(b == 0).all(1)] = 0
    return paths
