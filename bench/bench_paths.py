"""Transport between walls beside the same loop in plain PyTorch, and a filter's step beside FFT."""

import math

import pytest
import scipy.fft
import torch
from devices import is_gpu
from plain_bridge import plain_hop, plain_iterations

import se2cuda

OPTIONS = {"eps": 80.0, "metric": (1, 2, 3), "steps": 40, "reach": 5, "forward_only": True}
SMALL_OPTIONS = {"eps": 36.0, "steps": 18, "reach": 3}


def warehouse(device, stride=1):
    """Cars in two aisles, and two bays of other sizes, on 16 x 120 x 72 at stride 1."""
    walls, (a, b) = torch.ones(120, 72, dtype=torch.bool), torch.zeros(2, 16, 120, 72)
    walls[2:-2, 2:-2] = False
    for column in (11, 29, 47):
        walls[70:112, column : column + 6] = walls[40:58, column : column + 6] = True
    a[12, 95:110, 19:27] = a[12, 95:110, 37:45] = b[4, 4:11, 36:52] = b[8, 23:31, 16:24] = 1
    a, b, walls = (x[..., ::stride, ::stride].contiguous() for x in (a, b, walls))
    return (a / a.sum()).to(device), (b / b.sum()).to(device), walls


@pytest.mark.large
def test_a_bridge_in_a_warehouse(in_units, note, device):
    a, b, walls = warehouse(device)
    result = in_units(lambda: se2cuda.bridge(a, b, se2cuda.PathKernel(**OPTIONS, walls=walls)), 3)
    assert result.converged
    note(f"{result.n_iter} iterations")


@pytest.mark.solves
def test_a_bridge_against_as_many_plain_iterations(against, note, device, backend, small):
    a, b, walls = warehouse(device, 3 if small else 1)
    options, errors = OPTIONS | SMALL_OPTIONS if small else OPTIONS, []
    kernel = se2cuda.PathKernel(**options, walls=walls, backend=backend)
    hop, steps = plain_hop(options, walls, 16, device), options["steps"]
    one_hop = se2cuda.PathKernel(
        **options | {"eps": options["eps"] / steps, "steps": 1}, walls=walls
    )
    ours, theirs = one_hop.apply(a.double()).flatten(1), hop(a.flatten(1).double(), adjoint=False)
    assert (ours - theirs).abs().max() < 1e-6 * ours.max()
    probe = torch.rand_like(theirs)
    assert (hop(probe, adjoint=True) * a.flatten(1)).sum().item() == pytest.approx(
        (probe * theirs).sum().item()
    )

    count = se2cuda.bridge(a, b, kernel).n_iter
    plain = plain_iterations(hop, steps, a, b, count)
    result = against(
        lambda: se2cuda.bridge(a, b, kernel),
        lambda: errors.append(plain()),
        "plain PyTorch",
        3 if is_gpu(device) else 1,
        is_rival=True,
    )
    assert result.converged
    note(f"{count} iterations, after which plain PyTorch is at an error of {errors[-1]:.2g}")


def motion_by_fft(shape, moves, device):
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
    ).to(device)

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
def test_a_motion_update_against_fft(against, benchmark, note, device, side, step):
    belief = torch.rand(36, side, side, device=device)
    moves = torch.tensor([step, 0, 0.1]) + torch.randn(300, 3) * torch.tensor(
        [0.1 * step, 0.05 * step, 0.1]
    )
    by_fft, moves = motion_by_fft(belief.shape, moves, device), moves.to(device)
    found = against(
        lambda: se2cuda.motion_update(belief, moves), lambda: by_fft(belief), "FFT", is_rival=True
    )
    assert (found - by_fft(belief))[:, 1:-1, 1:-1].abs().max() < 1e-4
    if benchmark.stats:
        note(f"{1e3 * benchmark.stats.stats.median:.1f} ms")
