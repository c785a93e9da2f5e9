"""Paths between walls from their definition, with dense matrices and none of our code."""

import functools
import math

import dense
import torch


def _passages(plane):
    """When the segment between each two positions enters and leaves each closed square."""
    places = torch.cartesian_prod(*map(torch.arange, plane)).double()
    start, move = places[:, None, None], (places - places[:, None])[:, :, None]
    # Along an axis with no move, the ends are infinite, with the signs of inside or outside.
    ends = torch.stack([(places + side - start) / move for side in (-0.5, 0.5)])
    return ends.amin(0).amax(-1).clamp_min(0), ends.amax(0).amin(-1).clamp_max(1), move


def crosses(walls):
    """Whether the segment between each two positions meets a wall."""
    enters, leaves, _ = _passages(walls.shape)
    return (enters <= leaves + 1e-12)[..., walls.flatten()].any(-1)


@functools.cache
def first_half_shares(plane):
    """[start, end, cell]. At a corner, the two cells on the segment lend to the two beside it."""
    enters, leaves, move = _passages(plane)
    lent = 1 / (6 * move.abs().amax(-1).clamp_min(1))
    is_corner, is_crossed = (enters - leaves).abs() < 1e-12, leaves - enters > 1e-12
    shares = (leaves.clamp_max(0.5) - enters).where(is_crossed, 0).clamp_min(0)
    shares += (lent * ((enters < 0.5 - 1e-9) * 0.5 + (enters < 0.5 + 1e-9) * 0.5)) * is_corner
    for time, last in ((enters, 0.5 - 1e-9), (leaves, 0.5 + 1e-9)):
        point = move * time[..., None]
        shares -= lent * (is_crossed & (time < last) & ((point % 1 - 0.5).abs() < 1e-9).all(-1))
    return shares


def _running(shape, running_cost):
    """The mean cost along each move, [to, from]. Each half is at the heading of its end."""
    shares = first_half_shares(tuple(shape[1:]))
    costs = torch.as_tensor(running_cost, dtype=torch.float64).expand(shape).flatten(1)
    halves = torch.einsum("abc,kc->kab", shares, costs.nan_to_num(posinf=0))
    is_barred = torch.einsum("abc,kc->kab", (shares > 1e-12).double(), costs.isinf().double()) > 0
    halves = halves.masked_fill(is_barred, math.inf).flatten(0, 1).repeat(1, shape[0])
    return halves + halves.T


def _bare_hop(shape, eps, metric, steps, reach, spacing, forward_only, drift):
    x, y, theta = dense.relative_poses(shape, spacing)
    cos, sin, is_half_turn = (theta / 2).cos(), (theta / 2).sin(), theta.abs() > math.pi - 1e-9
    along, across = x * cos + y * sin, y * cos - x * sin
    along = along.abs().where(is_half_turn, along)
    parts = along - drift / steps, across, theta
    costs = steps * sum((w * part) ** 2 for w, part in zip(metric, parts, strict=True))
    barred = (x.hypot(y) > reach + 1e-9) | (forward_only & (along < -1e-9))
    return (-costs / eps).masked_fill(barred, -math.inf)


def _levels(hop, is_one_way):
    """The logs of the factors on the end of a hop and on its start."""
    both, logs = hop.logaddexp(hop.T) - math.log(2), torch.zeros(len(hop), dtype=torch.float64)
    top = both.amax(1).nan_to_num(neginf=0)
    weights = (both - top[:, None]).exp()
    for _ in range(12 if is_one_way else 150):
        logs = (logs / 3 - 2 / 3 * (top + (weights @ logs.exp()).log())).nan_to_num(0, 0, 0)
    return logs[:, None], logs.minimum(-(hop + logs[:, None]).logsumexp(0))


@functools.cache
def _peak_in_the_open(shape, eps, metric, steps, reach, spacing, *others):
    n, reach = shape[0], min(reach, spacing * math.hypot(shape[1] - 1, shape[2] - 1))
    radii = [int(reach / spacing + 1e-9) * (size > 1) for size in shape[1:]]
    box = n, *(2 * radius + 1 for radius in radii)
    hop = _bare_hop(box, eps, metric, steps, reach, spacing, *others).view(*box, *box)
    taps = hop[..., radii[0], radii[1]].permute(0, 3, 1, 2)
    taps = (taps + sum(_levels(taps.logsumexp((2, 3)), any(others)))[..., None, None]).exp()
    masses = torch.eye(n).double()[0].view(n, 1, 1)
    for _ in range(steps):
        masses = torch.nn.functional.conv_transpose2d(masses, taps.transpose(0, 1))
    return masses.max().item()


def log_hop(
    shape,
    eps,
    metric=(1, 1, 1),
    steps=1,
    reach=None,
    spacing=1.0,
    walls=None,
    running_cost=0.0,
    forward_only=False,
    drift=0.0,
):
    """The log of the weight of one hop, [to, from]."""
    reach = reach or 5 * spacing + drift / steps
    arguments = tuple(shape), eps, metric, steps, reach, spacing, forward_only, drift
    hop = _bare_hop(*arguments)
    if walls is not None:
        hop = hop.masked_fill(crosses(walls).repeat(shape[0], shape[0]), -math.inf)
    scale = math.log(_peak_in_the_open(*arguments)) / steps
    return (
        hop
        + sum(_levels(hop, forward_only or drift))
        - scale
        - _running(shape, running_cost) / (steps * eps)
    )


def log_apply(f, options, adjoint=False):
    hop, logs = log_hop(f.shape[-3:], **options), f.double().cpu().flatten(-3)
    for _ in range(options["steps"]):
        logs = (logs[..., None, :] + (hop.T if adjoint else hop)).logsumexp(-1)
    return logs.view(f.shape)


def matrix(shape, options):
    return torch.linalg.matrix_power(log_hop(shape, **options).exp(), options["steps"])


def _ratio(wanted, found):
    return (wanted / found).where(wanted > 0, 0)


def bridge(a, b, options, cap=math.inf, tol=1e-10, penalties=(math.inf, math.inf)):
    """The measures at each time, and the value, by projecting onto one constraint after another."""
    hop, steps, n = log_hop(a.shape, **options).exp(), options["steps"], len(a)
    ends = {0: a.double().flatten(), steps: b.double().flatten()}
    prices = dict(zip(ends, penalties, strict=True))
    factors = [torch.ones(a.numel(), dtype=torch.float64) for _ in range(steps + 1)]
    for _ in range(100_000):
        ahead = [torch.ones_like(factors[0])]
        for factor in factors[:0:-1]:
            ahead.insert(0, (factor * ahead[0]) @ hop)
        behind, measures, error = 1, [], 0
        for k, old in enumerate(factors):
            free = behind * ahead[k]
            limited = (cap / free.view(n, -1).sum(0)).clamp_max(1).repeat(n)
            if k in ends:
                power = 1 / (1 + options["eps"] / prices[k])
                limited = _ratio(ends[k], free**power).where(free > 0, 0)
            factors[k] = limited
            measures.append(free * factors[k])
            error += (free * (old - factors[k])).abs().sum()
            behind = hop @ (behind * factors[k])
        if error < tol:
            logs = [_ratio(f, ends[k]) if k in ends else f for k, f in enumerate(factors)]
            value = sum(m.xlogy(f).sum() for m, f in zip(measures, logs, strict=True))
            if min(penalties) < math.inf:
                value += a.sum() * b.sum() - measures[0].sum()
            value *= options["eps"]
            for k, rho in prices.items():
                if rho < math.inf:
                    own, given = measures[k], ends[k]
                    value += rho * (own.xlogy(own) - own.xlogy(given) - own + given).sum()
            return torch.stack(measures).view(-1, *a.shape), value.item()
    raise AssertionError("the dense bridge did not converge")
