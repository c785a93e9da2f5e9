"""A filter's prediction step, beside FFT and beside a particle filter of equal error."""

import math

import pytest
import scipy.fft
import torch

import se2cuda

# Odometry at 10 Hz, in cells and radians, and the readings after which errors are compared.
MOVE, NOISE, READINGS = torch.tensor([0.5, 0.0, 0.01]), torch.tensor([0.05, 0.02, 0.004]), 30
BLOCK = 4  # cells and headings a side, over which masses are summed before they are compared
TRIAL, MOST_PARTICLES = 50_000, 2_000_000  # the time of more is taken in proportion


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


def odometry(count, device):
    return torch.randn(count, 3, device=device).mul_(NOISE.to(device)).add_(MOVE.to(device))


def particle_step(x, y, theta):
    """Move each particle by a sample of its own, in place."""
    forwards, sideways, turn = torch.randn(3, len(x), device=x.device)
    for draws, mean, deviation in zip((forwards, sideways, turn), MOVE, NOISE, strict=True):
        draws.mul_(deviation).add_(mean)
    cos, sin = theta.cos(), theta.sin()
    x.addcmul_(cos, forwards).addcmul_(sin, sideways, value=-1)
    y.addcmul_(sin, forwards).addcmul_(cos, sideways)
    theta.add_(turn)


def travelled(poses):
    particles = poses.T.contiguous()
    for _ in range(READINGS):
        particle_step(*particles)
    return particles.T


def first_belief(side, is_lost, device):
    """A robot that is known to within a few cells, or that may be anywhere off the border."""
    masses, half = torch.zeros(72, side, side, device=device), side // 2 - 20 if is_lost else 2
    inside = slice(side // 2 - half, side // 2 + half)
    masses[: 72 if is_lost else 3, inside, inside].uniform_()
    return masses / masses.sum()


@pytest.mark.parametrize("side", [64, 256])
@pytest.mark.parametrize("has_walls", [False, True])
def test_a_step_of_a_belief_against_fft(against, benchmark, note, device, side, has_walls):
    """FFT knows of no walls, and blurs as `motion_update` does."""
    lines = torch.arange(side) % 32 == 0
    walls = (lines | lines[:, None]) & has_walls
    masses, moves = (torch.rand(72, side, side) * ~walls).to(device), odometry(300, "cpu")
    belief = se2cuda.Belief(masses, walls=walls if has_walls else None).moved(moves)
    by_fft = motion_by_fft(masses.shape, moves, device)
    found = against(lambda: belief.moved(moves), lambda: by_fft(masses), "FFT", is_rival=True)
    assert found.masses.sum().item() == pytest.approx(masses.sum().item(), 1e-4)
    if benchmark.stats:
        note(f"{1e3 * benchmark.stats.stats.median:.1f} ms")


@pytest.mark.parametrize("is_lost", [False, True])
def test_a_step_of_a_belief_against_particles(against, benchmark, note, device, is_lost):
    start = first_belief(96, is_lost, device)
    # All readings as one move, which is exact but for the one sharing among cells that all have.
    right = se2cuda.motion_update(start, travelled(torch.zeros(100_000, 3)))

    def error(poses, weights=None):
        inside = poses.clamp(*torch.tensor([[0, 0, -99], [95, 95, 99]], device=device))
        gap = se2cuda.lift_poses(inside, start.shape, weights) - right
        return torch.nn.functional.avg_pool3d(gap[None], BLOCK, divisor_override=1).abs().sum()

    belief = se2cuda.Belief(start)
    for _ in range(READINGS):
        belief = belief.moved(odometry(300, "cpu"))
    ours = error(belief.poses.view(-1, 3), belief.masses.flatten())
    # The error of particles falls as the root of their count.
    trials = [error(travelled(se2cuda.sample_poses(start, TRIAL))) for _ in range(5)]
    count = round(TRIAL * (sum(trials) / len(trials) / ours).item() ** 2)
    rows = torch.rand(3, min(count, MOST_PARTICLES), device=device)
    against(
        lambda: belief.moved(odometry(300, "cpu")),
        lambda: particle_step(*rows),
        "particles",
        scale=rows.shape[1] / count,
    )
    if benchmark.stats:
        milliseconds = 1e3 * benchmark.stats.stats.median
        note(f"{milliseconds:.1f} ms; {count:,} particles for an L1 of {ours:.3f}")
