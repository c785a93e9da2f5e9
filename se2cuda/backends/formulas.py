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


def _finite_or(x: Tensor, other: float) -> Tensor:
    return x.where(x.isfinite(), other)


def _shift(peak: Tensor, headroom: Value) -> Tensor:
    return peak.clamp_min(torch.finfo(peak.dtype).min) - headroom


@_formula
def same(x: Tensor) -> Tensor:
    return x


@_formula
def product(x: Tensor, y: Value) -> Tensor:
    return x * y


@_formula
def logarithm(x: Tensor) -> Tensor:
    return x.log()


@_formula
def affine(x: Tensor, x_weight: Value, y: Value, y_weight: Value, offset: Value) -> Tensor:
    return x * x_weight + y * y_weight + offset


@_formula
def difference(x: Tensor, y: Value, gain: Value) -> Tensor:
    """Return (x - y) gain, or 0 where that is not finite."""
    return _finite_or((x - y) * gain, 0)


@_formula
def kept(fresh: Value, old: Tensor, keeps: Tensor) -> Tensor:
    """Return the old value where keeps is positive, whatever the fresh one is."""
    return old.where(keeps > 0, fresh)


@_formula
def is_within(x: Tensor, most: Value) -> Tensor:
    """Return 1 where x is neither over the limit nor +inf nor NaN, and otherwise 0."""
    return (~(x > most) & (x < math.inf)).to(x.dtype)


@_formula
def masses(logs: Tensor, others: Value, weight: Value, factor: Value) -> Tensor:
    """Return factor exp(logs + weight others). The exponential stays within the normal numbers."""
    return _bounded_exp(logs + others * weight) * factor


@_formula
def moment(logs: Tensor, mass: Tensor) -> Tensor:
    return _finite_or(logs, 0) * mass


@_formula
def absolute_moment(logs: Tensor, mass: Tensor) -> Tensor:
    return moment(logs, mass).abs()


@_formula
def scaling(measure: Tensor, log_factor: Value, logs: Tensor, power: Value) -> Tensor:
    """Return the log of the measure times a factor and exp(power logs), or -inf if it has none."""
    return _finite_or(measure.log() + log_factor + logs * power, -math.inf)


@_formula
def plain_step(x: Value, returned: Tensor, mean: Value, power: Value, share: Value) -> Tensor:
    """Return this share of the way from x to (mean - returned) power, or 0 if not finite."""
    return difference((mean - returned) * power, x, share)


@_formula
def penalised_masses(logs: Tensor, others: Tensor, weight: Value, returned: Tensor) -> Tensor:
    """Return exp(logs + weight others), or 0 in the cells to which no mass can return."""
    return _bounded_exp(logs + others * weight).where(returned > -math.inf, 0)


@_formula
def defect(wanted: Tensor, logs: Tensor, returned: Tensor, total: Value, weight: Value) -> Tensor:
    """Return the weight times what the marginal exp(logs + returned) / total lacks.

    A gap so small that its products would be subnormal, and so slow, is 0.
    """
    gap = difference(wanted, _bounded_exp(logs + returned) / total, weight)
    return gap.masked_fill(gap.abs() < 1e-25, 0)


@_formula
def mass_error(gap: Tensor, total: Tensor, weight: Value) -> Tensor:
    """Return the gap, plus the weight times the distance of a total from 1."""
    return gap + abs(total - 1) * weight


@_formula
def pushed(x: Tensor, defect: Tensor, wanted: Tensor, weight: Value, scale: Value) -> Tensor:
    """Return x plus defect / (wanted weight scale), softened to under 1 even in faint cells."""
    return x + defect / (wanted * weight * scale + defect.abs() + torch.finfo(x.dtype).tiny)


@_formula
def counted(logs: Tensor, power: Value, weight: Tensor) -> Tensor:
    """Return a member's exponent in a power mean, or -inf if it has no weight."""
    return (logs * power).where(weight > 0, -math.inf)


@_formula
def weighted_exp(logs: Tensor, power: Value, weight: Tensor, top: Tensor) -> Tensor:
    """Return its term of that mean, over exp(top)."""
    return weight * _bounded_exp(counted(logs, power, weight) - top)


@_formula
def weighted_expm1(logs: Tensor, power: Value, weight: Tensor, top: Tensor) -> Tensor:
    """Return the same term less its weight, which keeps its digits if the members are alike."""
    exponent = counted(logs, power, weight) - top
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
def log_share(mass: Tensor, total: Tensor, log_count: Value) -> Tensor:
    """Return the log of a mass over the mean of several, or 0 if that has no value."""
    logs = mass.log() - total.log() + log_count
    return logs.where(logs < math.inf, 0)


@_formula
def floored(x: Tensor, least: Value) -> Tensor:
    return x.where(~(x < least), least)


@_formula
def potential(logs: Tensor, measure: Tensor, eps: Value, otherwise: Value) -> Tensor:
    """Return the potential of a log scaling, where that has any mass."""
    return ((logs - measure.log()) * eps).where(logs != -math.inf, otherwise)
