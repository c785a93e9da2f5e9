"""Transport between walls beside the same loop in plain PyTorch, and a filter's step beside FFT."""

import itertools
import math

import pytest
import scipy.fft
import torch
from baselines import UNIT

import se2cuda

OPTIONS = {"eps": 80.0, "metric": (1, 2, 3), "steps": 40, "reach": 5, "forward_only": True}


def warehouse():
    """Cars in two aisles, and two bays of other sizes, on 16 x 120 x 72."""
    walls, (a, b) = torch.ones(120, 72, dtype=torch.bool), torch.zeros(2, 16, 120, 72)
    walls[2:-2, 2:-2] = False
    for column in (11, 29, 47):
        walls[70:112, column : column + 6] = walls[40:58, column : column + 6] = True
    a[12, 95:110, 19:27] = a[12, 95:110, 37:45] = b[4, 4:11, 36:52] = b[8, 23:31, 16:24] = 1
    return a / a.sum(), b / b.sum(), walls


def plain_hops(walls, orientations):
    """One hop and its adjoint, with a matrix product for each offset. It needs float64's range."""
    (w1, w2, w3), reach, index = OPTIONS["metric"], OPTIONS["reach"], torch.arange(orientations)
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
        weights = (-costs * OPTIONS["steps"] / OPTIONS["eps"]).exp() * (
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


def plain_iterations(hop, a, b, count):
    """Returns the error of the last one."""
    a, b = a.flatten(1).double(), b.flatten(1).double()
    v = (b > 0).double()
    for _ in range(count):
        seen = v
        for _ in range(OPTIONS["steps"]):
            seen = hop(seen, adjoint=True)
        seen = (a / seen).where(a > 0, 0)
        for _ in range(OPTIONS["steps"]):
            seen = hop(seen, adjoint=False)
        error, v = (v * seen - b).abs().sum().item(), (b / seen).where(b > 0, 0)
    return error


def test_a_bridge_in_a_warehouse(against, note, sixteen_units):
    a, b, walls = warehouse()
    result = against(
        lambda: se2cuda.bridge(a, b, se2cuda.PathKernel(**OPTIONS, walls=walls)),
        sixteen_units,
        UNIT,
        3,
        16,
    )
    assert result.converged
    note(f"{result.n_iter} iterations")


def test_a_bridge_against_as_many_plain_iterations(against, note):
    a, b, walls = warehouse()
    kernel, hop, errors = se2cuda.PathKernel(**OPTIONS, walls=walls), plain_hops(walls, 16), []
    found = se2cuda.PathKernel(**OPTIONS | {"eps": 2.0, "steps": 1}, walls=walls).apply(a.double())
    assert (
        found.flatten(1) - hop(a.flatten(1).double(), adjoint=False)
    ).abs().max() < 1e-6 * found.max()
    count = se2cuda.bridge(a, b, kernel).n_iter
    against(
        lambda: se2cuda.bridge(a, b, kernel),
        lambda: errors.append(plain_iterations(hop, a, b, count)),
        f"{count} iterations in plain PyTorch",
        1,
    )
    note(f"those end at an error of {errors[-1]:.2g}")


def motion_by_fft(shape, moves):
    """The spectrum of the moves is made once, and mass that leaves the grid is lost."""
    n, radius = shape[0], math.ceil(moves[:, :2].norm(dim=1).max())
    size = [scipy.fft.next_fast_len(side + radius, real=True) for side in shape[1:]]
    starts = torch.tensor([[radius, radius, 2 * math.pi * k / n] for k in range(n)])
    moved = se2cuda.geometry.product(starts[:, None], moves)
    filters = se2cuda.lift_poses(moved, (n, 2 * radius + 1, 2 * radius + 1))
    by_turn = torch.stack([own.roll(-k, 0) for k, own in enumerate(filters)], 1)
    turns = by_turn.flatten(1).any(1).nonzero()[:, 0].tolist()
    spectra = torch.fft.rfft2(
        torch.nn.functional.pad(
            by_turn[turns], (0, size[1] - 2 * radius - 1, 0, size[0] - 2 * radius - 1)
        ).roll((-radius, -radius), (2, 3))
    )

    def update(belief):
        modes = torch.fft.rfft2(belief, size)
        mixed = torch.zeros_like(modes)
        for turn, spectrum in zip(turns, spectra, strict=True):
            mixed[turn:].addcmul_(modes[: n - turn], spectrum[: n - turn])
            mixed[:turn].addcmul_(modes[n - turn :], spectrum[n - turn :])
        return torch.fft.irfft2(mixed, size)[:, : shape[1], : shape[2]]

    return update


@pytest.mark.parametrize("step", [2, 12])
@pytest.mark.parametrize("side", [64, 256, 512])
def test_a_motion_update_against_fft(against, benchmark, note, side, step):
    belief = torch.rand(36, side, side)
    moves = torch.tensor([step, 0, 0.1]) + torch.randn(300, 3) * torch.tensor(
        [0.1 * step, 0.05 * step, 0.1]
    )
    by_fft = motion_by_fft(belief.shape, moves)
    found = against(lambda: se2cuda.motion_update(belief, moves), lambda: by_fft(belief), "FFT")
    assert (found - by_fft(belief))[:, 1:-1, 1:-1].abs().max() < 1e-4
    if benchmark.stats:
        note(f"{1e3 * benchmark.stats.stats.median:.1f} ms")
