"""Sinkhorn's loop along paths, in plain PyTorch. It needs the range of float64."""

import itertools
import math

import torch
from devices import as_graph, is_gpu


def hop_taps(options, walls, orientations):
    """Return each offset as its shift, its weights [N, N] and the cells from which it is clear."""
    (w1, w2, w3), reach, index = options["metric"], options["reach"], torch.arange(orientations)
    steps = (index[:, None] - index + orientations // 2) % orientations - orientations // 2
    turn = steps.double() * (2 * math.pi / orientations)
    heading, taps = index * (2 * math.pi / orientations) + turn / 2, []
    free = torch.nn.functional.pad(~walls, (reach,) * 4)
    for dy, dx in itertools.product(range(-reach, reach + 1), repeat=2):
        along, across = (
            dx * heading.cos() + dy * heading.sin(),
            dy * heading.cos() - dx * heading.sin(),
        )
        costs = (w1 * along) ** 2 + (w2 * across) ** 2 + (w3 * turn) ** 2
        weights = (-costs * options["steps"] / options["eps"]).exp() * (
            (along > -1e-6) | (2 * steps == -orientations)
        )
        box = itertools.product(
            range(min(dy, 0), max(dy, 0) + 1), range(min(dx, 0), max(dx, 0) + 1)
        )
        touched = [
            free.roll((-y, -x), (0, 1))
            for y, x in box
            if 2 * abs(x * dy - y * dx) <= abs(dx) + abs(dy)
        ]
        if math.hypot(dy, dx) <= reach:
            clear = torch.stack(touched).all(0)[reach:-reach, reach:-reach]
            taps.append((dy * walls.shape[1] + dx, weights, clear.flatten().double()))

    return taps


def by_products(taps):
    """Return the hop as a matrix product for each offset, which is the faster way on a CPU."""

    def hop(f, adjoint):
        total, cells = torch.zeros_like(f), f.shape[1]
        for shift, weights, clear in taps:
            start, end = (slice(max(s, 0), cells + min(s, 0)) for s in (-shift, shift))
            if adjoint:
                total[:, start].addcmul_(weights.T @ f[:, end], clear[start])
            else:
                total[:, end].addcmul_(weights @ f[:, start], clear[start])
        return total

    return hop


def by_gathering(taps, device):
    """Return the hop as one gather and one product, which is a few launches and not hundreds."""
    shifts, weights, clear = zip(*taps, strict=True)
    shifts, weights, clear = (
        torch.tensor(shifts)[:, None],
        torch.stack(weights),
        torch.stack(clear) > 0,
    )
    cells = torch.arange(count := clear.shape[1])
    starts = (cells - shifts).clamp(0, count - 1)
    arrives = clear.gather(1, starts) & (starts == cells - shifts)
    # A barred hop reads a row of zeros, after the last cell.
    forward = starts.where(arrives, count), weights.mT
    backward = (cells + shifts).where(clear, count), weights
    ways = [
        (read.T.flatten().to(device), w.flatten(0, 1).to(device)) for read, w in (forward, backward)
    ]

    def hop(f, adjoint):
        read, matrix = ways[adjoint]
        rows = torch.nn.functional.pad(f.T, (0, 0, 0, 1))
        return (rows.index_select(0, read).view(count, -1) @ matrix).T

    return hop


def plain_hop(options, walls, orientations, device):
    """Return hop(f, adjoint), for fields [N, cells]."""
    taps = hop_taps(options, walls, orientations)
    bare = by_gathering(taps, device) if is_gpu(device) else by_products(taps)
    arriving = torch.ones(orientations, walls.numel(), dtype=torch.float64, device=device)
    for _ in range(12):  # the levelling of a one-way hop, which is not timed
        both = (bare(arriving, adjoint=False) + bare(arriving, adjoint=True)) / 2
        arriving = (arriving / both**2).pow(1 / 3).where(both > 0, 1)
    ends = arriving.minimum(1 / bare(arriving, adjoint=True)), arriving
    return lambda f, adjoint: bare(f * ends[adjoint], adjoint).mul_(ends[not adjoint])


def plain_iterations(hop, steps, a, b, count):
    """Return the job that takes this many, and gives the error of the last one."""
    a, b = a.flatten(1).double(), b.flatten(1).double()
    v = torch.ones_like(b)

    def iteration():
        seen = v
        for _ in range(steps):
            seen = hop(seen, adjoint=True)
        seen = (a / seen).where(a > 0, 0)
        for _ in range(steps):
            seen = hop(seen, adjoint=False)
        error = (v * seen - b).abs().sum()
        v.copy_((b / seen).where(b > 0, 0))
        return error

    iterate = as_graph(iteration, a.device)

    def run():
        v.copy_(b > 0)
        return [iterate() for _ in range(count)][-1].item()

    return run
