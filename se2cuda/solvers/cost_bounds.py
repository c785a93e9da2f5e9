"""Bounds on the least cost of moving one measure to another, from any pair of Sinkhorn scalings.

Fields are [slices, H, W] in float64, folded or not, and measures have mass 1. The bounds hold
however poor the scalings are, and leave room for the rounding of their own sums.
"""

import math
from typing import NamedTuple, cast

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from se2cuda.geometry.half_angle import HalfAngle
from se2cuda.kernels.fused import Fused
from se2cuda.kernels.operator import KernelOperator

# Of `log_apply`, relative to the size of its logarithms; it promises a few hundred at most.
ROUNDING = 1000 * torch.finfo(torch.float64).eps
SHARPENING = 100  # eps over that of the soft minimum which stands in for a hard one


class UpperBound(NamedTuple):
    """The cost of an exact plan, in its two parts."""

    of_plan: float  # that the scalings give, cut down so that it exceeds neither measure
    of_rest: float  # of carrying the mass that is then left


def _size(logs: Tensor) -> float:
    return logs.nan_to_num(0, 0, 0).abs().max().item()


def lower_bound(operator: KernelOperator, a: Tensor, b: Tensor, potential: Tensor) -> float:
    """Return the dual objective of two c-transforms of a potential of b.

    A soft minimum lies under the hard one, so the pair is feasible: f + g <= C on the supports.
    """
    sharp = operator.at_eps(1 / SHARPENING)
    logs = (potential / sharp.eps).nan_to_num(-math.inf, -math.inf, -math.inf)
    f = sharp(logs.masked_fill_(b == 0, -math.inf)).neg_().masked_fill_(a == 0, -math.inf)
    g = sharp(f).neg_().masked_fill_(b == 0, 0)
    value = (a * f.masked_fill_(a == 0, 0)).sum() + (b * g).sum() - ROUNDING * (_size(f) + _size(g))
    return sharp.eps * value.nan_to_num(0, 0, 0).item()


def upper_bound(
    operator: KernelOperator, a: Tensor, b: Tensor, log_u: Tensor, log_v: Tensor, accuracy: float
) -> UpperBound:
    """Return the cost of a plan with exactly these marginals, overstated by about the accuracy."""

    def within(log_scaling: Tensor, measure: Tensor, seen: Tensor) -> Tensor:
        most = log_scaling.minimum(measure.log() - seen)
        return most.nan_to_num_(-math.inf, -math.inf, -math.inf)

    log_v = within(log_v, b, operator(log_u))
    seen = operator(log_v)
    log_u = within(log_u, a, seen)
    sent, received = (log_u + seen).exp_(), (log_v + operator(log_u)).exp_()
    size = 1 + _size(log_u) + _size(log_v)

    def mean_cost(step: float) -> float:
        # log K v is convex in the scale of the costs, so any chord bounds its slope from above.
        rise = (operator.at_eps(1 / (1 - step))(log_v) - seen).nan_to_num_(0)
        return ((sent * rise).sum().item() + ROUNDING * size) / step

    # A long chord suffers least from rounding, and a short one where mass splits between goals
    # whose costs lie far apart. They differ by less than the size of the logs.
    cost = min(map(mean_cost, {accuracy, min(10 * accuracy / size, accuracy)}))
    margin = ROUNDING * size * operator.largest_cost(*a.shape[1:])  # for that of the marginals
    rest = block_bound(operator, (a - sent).clamp_min_(0), (b - received).clamp_min_(0))
    return UpperBound(operator.eps * (cost + margin), rest)


def block_bound(operator: KernelOperator, a: Tensor, b: Tensor) -> float:
    """Return a bound on the cost of matching mass within ever larger square blocks of the grid.

    In a block, equal shares of all that is left on the two sides are paired at random. The mean
    cost of that follows from their moments, and from their masses at each orientation.
    """
    form, (slices, height, width) = cast(Fused, operator.form), a.shape
    # On SE(2) a step is charged at the dearer of its two prices.
    along, across = form[:2] if operator.orientations == 1 else [max(form[:2])] * 2
    x = along * (torch.arange(width).to(a) - width / 2)
    y = across * (torch.arange(height).to(a) - height / 2)[:, None]
    turns = HalfAngle(*form, operator.orientations).turn_costs(a.device)
    steps = torch.arange(slices, device=a.device)
    turns = turns.view(-1, slices).amin(0)[(steps[:, None] - steps) % slices]

    left = torch.stack([a - b, b - a]).clamp_min_(0)  # what stays in its cell costs nothing
    mass = left.sum(1)
    moments = torch.stack([mass, mass * x, mass * y, mass * (x * x + y * y)], 1)
    blocks, total = torch.cat([moments, left], 1), a.new_zeros(())
    margin = ROUNDING * mass.sum().item() * operator.largest_cost(height, width)
    while True:
        mass = blocks[:, :1]
        matched, (first, second) = mass.amin(0), blocks / mass.where(mass > 0, 1)
        moves = first[3] + second[3] - 2 * (first[1:3] * second[1:3]).sum(0)
        turning = (first[4:] * torch.tensordot(turns, second[4:], 1)).sum(0)
        total += (matched * (moves + turning)).sum()
        if mass.shape[2:] == (1, 1):
            return operator.eps * (total.item() + margin)
        blocks *= 1 - matched / mass.where(mass > 0, 1)
        blocks = avg_pool2d(blocks, 2, ceil_mode=True, divisor_override=1)
