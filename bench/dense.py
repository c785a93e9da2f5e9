"""Answers from the definitions, with dense float64 matrices. Shares no code with the package."""

import functools
import math

import torch


def poses(shape, spacing=1.0):
    """(x, y, theta) of every cell, each flat."""
    k, row, column = torch.unravel_index(torch.arange(math.prod(shape)), shape)
    return column.double() * spacing, row.double() * spacing, k.double() * (2 * math.pi / shape[0])


def matrices(x, y, theta):
    zero, cos, sin = torch.zeros_like(x), theta.cos(), theta.sin()
    return torch.stack([cos, -sin, x, sin, cos, y, zero, zero, zero + 1], -1).unflatten(-1, (3, 3))


def relative_poses(shape, spacing=1.0, sources=slice(None)):
    """h^-1 g as (x, y, theta), indexed [g, h], from the product of homogeneous matrices."""
    group = matrices(*poses(shape, spacing))
    product = torch.einsum("hij,gjk->ghik", torch.linalg.inv(group[sources]), group)
    return product[..., 0, 2], product[..., 1, 2], product[..., 1, 0].atan2(product[..., 0, 0])


def half_angle(x, y, theta, metric):
    cos, sin = (theta / 2).cos(), (theta / 2).sin()
    coordinates = x * cos + y * sin, y * cos - x * sin, theta
    return sum((w * b) ** 2 for w, b in zip(metric, coordinates, strict=True))


def logarithmic(x, y, theta, metric):
    factor = torch.where(theta.abs() > 1e-9, theta / 2 / (theta / 2).tan(), 1)
    coordinates = factor * x + theta * y / 2, factor * y - theta * x / 2, theta
    return sum((w * c) ** 2 for w, c in zip(metric, coordinates, strict=True))


def combined(x, y, theta, metric):
    w1, _, w3 = metric
    parking = (4 * math.pi * w1 * w3) ** 2 * half_angle(x, y, theta, (0, 1, 0))
    parking = (parking + half_angle(x, y, theta, (w1, 0, w3)) ** 2).sqrt()
    least = w1**2 * (x * x + y * y) + (w3 * theta) ** 2
    return least.maximum(parking.minimum(half_angle(x, y, theta, metric)))


SQUARED = {"half_angle": half_angle, "logarithmic": logarithmic, "combined": combined}


def cost(shape, metric, spacing=1.0, sources=slice(None), distance="half_angle"):
    """The squared distance."""
    move = relative_poses(shape, spacing, sources)
    squares = distance(*move) ** 2 if callable(distance) else SQUARED[distance](*move, metric)
    return squares.masked_fill(half_angle(*move, (1 / spacing, 1 / spacing, 1)) < 1e-20, 0)


_recent_cost = functools.lru_cache(maxsize=24)(cost)  # each backend asks for the same


def log_kernel(kernel, shape, sources=slice(None)):
    shape, metric, spacing = tuple(shape[-3:]), kernel.metric, kernel.spacing
    if isinstance(sources, slice) and sources == slice(None):
        squares = _recent_cost(shape, metric, spacing, distance=kernel.distance)
    else:
        squares = cost(shape, metric, spacing, sources, kernel.distance)
    return -(squares ** (kernel.p / 2)) / kernel.eps


def log_apply(kernel, f):
    flat = f.double().cpu().flatten(-3)[..., None, :]
    return (flat + log_kernel(kernel, f.shape)).logsumexp(-1).view(f.shape)


def apply(kernel, f):
    return (f.double().cpu().flatten(-3) @ log_kernel(kernel, f.shape).exp().T).view(f.shape)


def convolution_matrix(kernel, shape):
    """K(h^-1 g), for a kernel [T, kH, kW] whose turned weights are shared bilinearly."""
    (x, y, theta), (turns, height, width) = poses(shape), kernel.shape
    steps = ((theta[:, None] - theta) * shape[0] / (2 * math.pi)).round()
    along, across = torch.arange(width) - width // 2, torch.arange(height)[:, None] - height // 2
    cos, sin = theta.cos()[:, None, None], theta.sin()[:, None, None]

    def tents(place, step):
        """[g, h, a, b]: the share of cell g in the weight (a, b) of cell h, along one axis."""
        return (1 - ((place[:, None] - place)[..., None, None] - step).abs()).clamp_min(0)

    shares = tents(x, along * cos - across * sin) * tents(y, along * sin + across * cos)
    turn = (steps[..., None] - torch.arange(turns) + turns // 2) % shape[0] == 0
    return (torch.einsum("tab,ghab->ght", kernel.double(), shares) * turn).sum(-1)


def barycenter(kernel, measures, weights, tol=1e-11):
    """Iterated Bregman projections."""
    gibbs, given = log_kernel(kernel, measures.shape).exp(), measures.double().cpu().flatten(1)
    weights = torch.as_tensor(weights, dtype=torch.float64)
    v = torch.ones_like(given)
    for _ in range(100_000):
        u = given / (v @ gibbs)
        seen = v * (u @ gibbs)
        centre = (weights @ seen.log()).exp()
        if (seen - centre).abs().sum() < tol:
            return centre.view(measures.shape[1:])
        v *= centre / seen
    raise AssertionError("the dense barycenter did not converge")


def unbalanced_barycenter(gibbs, measures, weights, firmness, iterations):
    """Scaling iterations on K[to, from] over its sums, with firmness rho / (rho + eps)."""
    spread, given = (gibbs / gibbs.sum(0)).nan_to_num(0), measures.double().flatten(1)
    v, weights = torch.ones_like(given), torch.as_tensor(weights, dtype=torch.float64)
    for _ in range(iterations):
        seen = (given / (v @ spread) ** firmness).nan_to_num(0, 0) @ spread.T
        centre = (weights @ seen ** (1 - firmness)) ** (1 / (1 - firmness))
        v = ((centre / seen) ** firmness).nan_to_num(0, 0)
    return centre.view(measures.shape[1:])


def plan(kernel, a, b, tol=1e-12):
    gibbs, a, b = log_kernel(kernel, a.shape).exp(), a.double().flatten(), b.double().flatten()
    v = torch.ones_like(b)
    for _ in range(100_000):
        u = a / (gibbs @ v)
        v = b / (gibbs @ u)
        if (u * (gibbs @ v) - a).abs().sum() < tol * a.sum():
            return u[:, None] * gibbs * v
    raise AssertionError("the dense plan did not converge")


def jko_step(kernel, mu, tau, slope, cap=math.inf, debias=False):
    """slope(rho) is the energy's derivative by the mass in each cell. The prox is bisected."""
    n = mu.shape[0]
    volume = kernel.spacing**2 * (2 * math.pi / n if n > 1 else 1)
    gibbs, given = log_kernel(kernel, mu.shape).exp(), mu.double().flatten()
    v, level, kept = torch.ones_like(given), torch.ones_like(given), 1 - debias / 2
    for _ in range(100 * debias):
        level = (level / (gibbs @ level)).sqrt()
    gibbs = level[:, None] * gibbs * level
    for _ in range(10_000):
        u = given / (gibbs @ v)
        log_z = (gibbs @ u).log()
        log_s = log_z.clone()
        for halving in range(56):
            above = kept * log_s - log_z + 2 * tau / kernel.eps * slope(log_s.exp() / volume) > 0
            log_s -= (2 * above.double() - 1) * 64 / 2**halving
        log_s = log_s.clamp_max(math.log(cap * volume))
        exact = (log_s - log_z).exp()
        if (u * (gibbs @ exact) - given).abs().sum() < 1e-10:
            return log_s.exp().view(mu.shape)
        v = exact**kept * v ** (1 - kept)
    raise AssertionError("the dense step did not converge")


def min_plus_matrix(weights, shape):
    """weights(h^-1 g) for weights [T, kH, kW] that are read at the nearest cell: [T, g, h].

    Where T exceeds the orientations, several of its slices hold one turn.
    """
    x, y, theta = relative_poses(shape)
    turns, height, width = weights.shape
    column, row = (place.sign() * (place.abs() + 0.5 + 1e-9).floor() for place in (x, y))
    steps = (theta * shape[0] / (2 * math.pi)).round()
    held = (steps - torch.arange(turns)[:, None, None] + turns // 2) % shape[0] == 0
    held &= (column.abs() <= width // 2) & (row.abs() <= height // 2)
    row, column = (
        (place + size // 2).clamp(0, size - 1).long()
        for place, size in ((row, height), (column, width))
    )
    return weights[:, row, column].masked_fill(~held, math.inf)
