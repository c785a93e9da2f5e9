"""The formulas that `Cellwise` evaluates, in plain PyTorch.

These are the definitions. Each has a twin of the same name in csrc/common/formulas.hpp, which
serves the SIMD and the CUDA kernels, and a branch in triton/cellwise.py. Arguments broadcast.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

Formula = Callable[..., Tensor]
Value = Tensor | float

LARGEST_LOG_MASS = 60  # keeps a wild guess from overflowing float32
FORMULAS: list[Formula] = []


def _formula(function: Formula) -> Formula:
    FORMULAS.append(function)
    return function


def _least_log(like: Tensor) -> int:
    return math.ceil(math.log(torch.finfo(like.dtype).tiny))


def _bounded_exp(logs: Tensor) -> Tensor:
    """Return exp(logs), capped against overflow.

    NaN becomes 0, and so do subnormal results, which are slow.
    """
    return logs.clamp(_least_log(logs), LARGEST_LOG_MASS).exp().where(logs > _least_log(logs), 0)


def _reached(log_convolved: Tensor) -> Tensor:
    """Replace -inf by 0, so that a target still wants mass where a stencil fell short, and the gap
    is seen.
    """
    return log_convolved.where(log_convolved > -math.inf, 0)


def _shift(peak: Tensor, headroom: Value) -> Tensor:
    return peak.clamp_min(torch.finfo(peak.dtype).min) - headroom


@_formula
def same(x: Tensor) -> Tensor:
    return x


@_formula
def product(x: Tensor, y: Value) -> Tensor:
    return x * y


@_formula
def reciprocal(x: Tensor) -> Tensor:
    return 1 / x


@_formula
def logarithm(x: Tensor) -> Tensor:
    return x.log()


@_formula
def affine(x: Tensor, x_weight: Value, y: Value, y_weight: Value, offset: Value) -> Tensor:
    return x * x_weight + y * y_weight + offset


@_formula
def finite_or(x: Tensor, other: Value) -> Tensor:
    return x.where(x.isfinite(), other)


@_formula
def difference(x: Tensor, y: Value, gain: Value) -> Tensor:
    """Return (x - y) gain, or 0 where that is not finite."""
    return finite_or((x - y) * gain, 0)


@_formula
def is_faulty(logs: Tensor) -> Tensor:
    """Return 1 for NaN and +inf, and otherwise 0."""
    return (~(logs < math.inf)).to(logs.dtype)


@_formula
def masses(logs: Tensor, others: Value, weight: Value) -> Tensor:
    """Return exp(logs + weight others), kept within the normal numbers."""
    return _bounded_exp(logs + others * weight)


@_formula
def mass_gap(logs: Tensor, others: Tensor) -> Tensor:
    return (_bounded_exp(logs) - _bounded_exp(others)).abs()


@_formula
def moment(logs: Tensor, mass: Tensor) -> Tensor:
    return finite_or(logs, 0) * mass


@_formula
def absolute_moment(logs: Tensor, mass: Tensor) -> Tensor:
    return moment(logs, mass).abs()


@_formula
def perturbed(
    measure: Tensor, defect: Tensor, held: Tensor, gain: Value, least: Value, most: Value
) -> Tensor:
    """Return the measure times 1 + gain defect / held, a factor that is kept within its bounds."""
    share = defect * gain / held
    return measure * (1 + share.where(~share.isnan(), 0)).clamp_min(least).clamp_max(most)


@_formula
def penalised_masses(log_measure: Tensor, log_scaling: Tensor, eps_over_rho: Value) -> Tensor:
    """Return the marginal that a scaling asks for, if it pays rho KL(marginal | measure)."""
    logs = (log_measure - log_scaling) * eps_over_rho + log_measure
    return _bounded_exp(finite_or(logs, -math.inf))


@_formula
def penalised_target(log_convolved: Tensor, power: Value, logs: Tensor, weight: Value) -> Tensor:
    """Return the log of the proximal point of such a penalty."""
    return _reached(log_convolved) * power + logs * weight


@_formula
def balancing(first_mass: Tensor, second_mass: Tensor, gain: Value) -> Tensor:
    """Return gain times the log of their ratio. A gap that is only rounding is not magnified."""
    number = torch.finfo(first_mass.dtype)
    least = number.tiny / number.eps
    gap = (first_mass.clamp_min(least) / second_mass.clamp_min(least)).clamp(least, 1 / least).log()
    return (gap * gain).where(gap.abs() > 16 * number.eps, 0)


@_formula
def counted(log_convolved: Tensor, power: Value, weight: Tensor) -> Tensor:
    """Return a member's exponent in a power mean, or -inf if it has no weight."""
    return (_reached(log_convolved) * power).where(weight > 0, -math.inf)


@_formula
def weighted_exp(log_convolved: Tensor, power: Value, weight: Tensor, top: Tensor) -> Tensor:
    """Return its term of that mean, over exp(top)."""
    return weight * _bounded_exp(counted(log_convolved, power, weight) - top)


@_formula
def weighted_expm1(log_convolved: Tensor, power: Value, weight: Tensor, top: Tensor) -> Tensor:
    """Return the same term less its weight, which keeps its digits if the members are alike."""
    exponent = counted(log_convolved, power, weight) - top
    return weight * torch.where(exponent.abs() < 0.5, exponent.expm1(), _bounded_exp(exponent) - 1)


@_formula
def log_mean(top: Tensor, excess: Tensor, mean: Tensor, gain: Value) -> Tensor:
    """Return gain times the log of the mean, from the sums of both kinds of term."""
    return (top + torch.where(mean > 0.5, excess.log1p(), mean.log())) * gain


@_formula
def capped(x: Tensor, most: Value) -> Tensor:
    return x.clamp_max(most)


@_formula
def porous(log_mass: Tensor, power: Value, offset: Value, log_volume: Value) -> Tensor:
    """Return the proximal point of a porous medium, for power = m - 1, offset = log(strength m)."""
    # With w = strength m rho^(m - 1), the condition for the minimum is w + log w = t.
    t = (offset + power * (log_mass - log_volume)).clamp_min(-80)
    log_w = torch.nn.functional.softplus(t).log()
    for _ in range(3 if t.dtype == torch.float32 else 5):  # Newton, from an error under 0.4
        w = log_w.exp()
        log_w = log_w - (w + log_w - t) / (w + 1)
    # Two forms of one answer; each cancels where the other is used.
    sparse, dense = log_mass - log_w.exp() / power, log_volume + (log_w - offset) / power
    return torch.where(log_w < 0, sparse, dense)


@_formula
def lowered_exp(logs: Tensor, peak: Tensor, headroom: Value, least: Value) -> Tensor:
    """Return exp(logs), scaled so that the peak is exp(headroom). Under `least` it is 0."""
    mass = (logs - _shift(peak, headroom)).clamp_min(_least_log(logs)).exp()
    return mass.masked_fill(mass < least, 0)


@_formula
def raised_log(total: Tensor, peak: Tensor, headroom: Value, trusted: Value) -> Tensor:
    """Return the log of a sum of those, scaled back. Under `trusted` it is -inf."""
    return (total.log() + _shift(peak, headroom)).where(~(total < trusted), -math.inf)


@_formula
def needed(mass: Tensor, measure: Tensor, faintest: Value) -> Tensor:
    """Return the mass, but at least `faintest`, wherever the measure allows any."""
    return mass.clamp_min(faintest).where(measure > 0, 0)


@_formula
def log_share(mass: Tensor, total: Tensor, log_count: Value) -> Tensor:
    """Return the log of a mass over the mean of several, or 0 if that has no value."""
    logs = mass.log() - total.log() + log_count
    return logs.where(logs < math.inf, 0)


@_formula
def floored(x: Tensor, least: Value) -> Tensor:
    return x.where(~(x < least), least)
