"""Paths between walls from their definition, with dense matrices and none of our code."""

import math

import dense
import torch


def crosses(walls):
    """Whether the segment between each two positions meets a wall's closed square, by clipping."""
    places = torch.cartesian_prod(*map(torch.arange, walls.shape)).double()
    start, move = places[:, None, None], (places - places[:, None])[:, :, None]
    squares = walls.nonzero().double()
    # Along an axis with no move, the ends are infinite, with the signs of inside or outside.
    ends = torch.stack([(squares + side - start) / move for side in (-0.5, 0.5)])
    enters, leaves = ends.amin(0).amax(-1).clamp_min(0), ends.amax(0).amin(-1).clamp_max(1)
    return (enters <= leaves + 1e-12).any(-1)


def log_hop(
    shape,
    eps,
    metric,
    steps,
    reach=None,
    spacing=1.0,
    walls=None,
    running_cost=0.0,
    forward_only=False,
):
    """The log of the weight of one hop, [to, from]."""
    x, y, theta = dense.relative_poses(shape, spacing)
    costs = steps * dense.half_angle(x, y, theta, metric)
    running = torch.as_tensor(running_cost, dtype=torch.float64).expand(shape).flatten()
    costs = costs + (running + running[:, None]) / (2 * steps)
    barred = x.hypot(y) > (reach or 5 * spacing) + 1e-9
    if forward_only:
        is_backwards = x * (theta / 2).cos() + y * (theta / 2).sin() < -1e-9
        barred |= is_backwards & (theta.abs() < math.pi - 1e-9)
    if walls is not None:
        barred |= crosses(walls).repeat(shape[0], shape[0])
    return (-costs / eps).masked_fill(barred, -math.inf)


def log_apply(f, options, adjoint=False):
    hop, logs = log_hop(f.shape[-3:], **options), f.double().cpu().flatten(-3)
    for _ in range(options["steps"]):
        logs = (logs[..., None, :] + (hop.T if adjoint else hop)).logsumexp(-1)
    return logs.view(f.shape)


def matrix(shape, options):
    return torch.linalg.matrix_power(log_hop(shape, **options).exp(), options["steps"])


def _ratio(wanted, found):
    return (wanted / found).where(wanted > 0, 0)


def bridge(a, b, options, cap=math.inf, tol=1e-10):
    """The measures at each time, and the value, by projecting onto one constraint after another."""
    hop, steps, n = log_hop(a.shape, **options).exp(), options["steps"], len(a)
    ends = {0: a.double().flatten(), steps: b.double().flatten()}
    factors = [torch.ones(a.numel(), dtype=torch.float64) for _ in range(steps + 1)]
    for _ in range(100_000):
        ahead = [torch.ones_like(factors[0])]
        for factor in factors[:0:-1]:
            ahead.insert(0, (factor * ahead[0]) @ hop)
        behind, measures, error = 1, [], 0
        for k, old in enumerate(factors):
            free = behind * ahead[k]
            limited = (cap / free.view(n, -1).sum(0)).clamp_max(1).repeat(n)
            factors[k] = _ratio(ends[k], free) if k in ends else limited
            measures.append(free * factors[k])
            error += (free * (old - factors[k])).abs().sum()
            behind = hop @ (behind * factors[k])
        if error < tol:
            logs = [_ratio(f, ends[k]) if k in ends else f for k, f in enumerate(factors)]
            value = sum(m.xlogy(f).sum() for m, f in zip(measures, logs, strict=True))
            return torch.stack(measures).view(-1, *a.shape), options["eps"] * value.item()
    raise AssertionError("the dense bridge did not converge")
