"""A belief against clouds of particles, and against closed forms."""

import math
import pickle

import pytest
import torch
from basics import l1, normalised
from samples import measures

from se2cuda import Belief, geometry, lift_poses


def moments(weights, poses):
    """Of x, y, and the heading as a point on the circle."""
    x, y, theta = poses.double().reshape(-1, 3).T
    points, weights = torch.stack([x, y, theta.cos(), theta.sin()]), weights.double().flatten()
    return points @ weights, points.cov(correction=0, aweights=weights)


@pytest.mark.parametrize(
    ("move", "noise", "count"),
    [
        ((0.05, 0.0, 0.01), (0.005, 0.002, 0.004), 60),
        ((0.02, 0.01, -0.03), (0.01, 0.01, 0.005), 90),
        ((0.4, 0.0, 0.3), (0.08, 0.05, 0.1), 6),
        ((0.0, 0.0, 0.0), (0.01, 0.01, 0.03), 100),
        ((0.3, 0.0, math.pi), (0.1, 0.1, 0.1), 3),
    ],
)
@pytest.mark.parametrize("heading", [0, 9])
def test_it_spreads_as_particles_do(move, noise, count, heading):
    def draw(samples):
        moves = torch.tensor(move) + torch.tensor(noise) * torch.randn(samples, 3)
        return geometry.product(torch.zeros(3), moves)  # which wraps the turns

    place, start = {"spacing": 0.1, "origin": (-2, -3)}, [0, 0, heading * math.pi / 36]
    belief = Belief(lift_poses([start], (72, 70, 64), **place).float(), **place)
    particles = torch.tensor(start).float().repeat(20_000, 1)
    for _ in range(count):
        moves = draw(500)
        belief = belief.moved(moves)
        particles = geometry.product(particles, moves[torch.randint(500, (20_000,))])
    mean, spread = moments(belief.masses, belief.poses)
    true_mean, true_spread = moments(torch.ones(20_000) / 20_000, particles)
    assert (mean - true_mean).abs().max() < 0.02 and abs(belief.masses.sum() - 1) < 1e-5
    for axes in (slice(2), slice(2, 4)):
        own, true = spread[axes, axes], true_spread[axes, axes]
        assert (own - true).norm() < 0.25 * true.norm()


@pytest.mark.parametrize("origin", [(0.0, 0.0), (4e5, 5.5e6, 1.0)])
def test_moves_with_no_noise_blur_nothing(origin):
    masses, move = torch.zeros(12, 30, 30), torch.tensor([0.033, -0.01, 0.07]).double()
    masses[0, 15, 15], masses[5, 12, 16] = 0.25, 0.75
    belief = Belief(masses, spacing=0.1, origin=origin)
    right = belief.poses[masses > 0].double()
    for _ in range(70):
        belief, right = belief.moved(move[None]), geometry.product(right, move)
    for mass, pose in zip((0.25, 0.75), right, strict=True):
        (gap,) = belief.poses[belief.masses == mass] - pose
        assert gap[:2].abs().max() < 1e-5 and gap[2].cos() > 1 - 1e-6


def test_a_choice_between_two_moves_keeps_them_apart():
    belief = Belief(lift_poses([[5, 5, 0]], (8, 12, 12)))
    moves, quarter = [[3, 2, math.pi / 2], [3, -2, -math.pi / 2], [math.nan] * 3], math.pi / 2
    right = lift_poses([[8, 7, quarter], [8, 3, -quarter]], (8, 12, 12))
    assert l1(belief.moved(moves, [1, 1, 0]).masses, right) < 1e-6


@pytest.mark.parametrize("slope", [0, 0.3, 1, -1, 4])
@pytest.mark.parametrize("length", [0.3, 2.0, 50.0])
def test_no_mass_passes_a_wall_and_none_is_lost(slope, length):
    y, x = torch.meshgrid(torch.arange(-9, 10), torch.arange(-12, 13), indexing="ij")
    side = ((y - slope * x) / max(abs(slope), 1) + 0.5).floor()
    belief = Belief(normalised(measures(2, 6, 19, 25) * (side < 0)), walls=side == 0)
    for _ in range(5):
        belief = belief.moved(length * (torch.tensor([1, 0, 0.1]) + 0.3 * torch.randn(20, 3)))
    assert not belief.masses[..., side >= 0].any() and belief.masses.min() >= 0
    torch.testing.assert_close(belief.masses.sum((1, 2, 3)), torch.ones(2).double())


def test_mass_slides_along_a_wall_as_along_the_border():
    masses, moves = measures(5, 9, 11), 2 * torch.randn(30, 3)
    walls = torch.nn.functional.pad(torch.zeros(9, 11), (1, 2, 3, 1), value=1)
    found = Belief(torch.nn.functional.pad(masses, (1, 2, 3, 1)), walls=walls).moved(moves)
    torch.testing.assert_close(found.masses[:, 3:-1, 1:-2], Belief(masses).moved(moves).masses)


def test_a_reading_is_weighed_by_bayes_rule_on_any_scale():
    masses, likelihood = measures(2, 3, 4, 5, dtype=torch.float32), torch.rand(4, 5).double()
    found = Belief(masses).weighted(1e-200 * likelihood).masses
    torch.testing.assert_close(found, normalised(masses * likelihood.float()))


def test_gradients_and_a_stored_copy():
    walls, moves = torch.eye(6, 9).roll(5, 1) > 0, 0.6 * torch.randn(9, 3)

    def step(logs, likelihood):
        return Belief(logs.exp() * ~walls, walls=walls).moved(moves).weighted(likelihood.exp())

    inputs = [torch.randn(*shape, 6, 9).double().requires_grad_() for shape in ((2, 3), (3,))]
    assert torch.autograd.gradcheck(lambda *x: step(*x).masses, inputs, fast_mode=True)
    first, second = (
        x.moved(moves) for x in (step(*inputs), pickle.loads(pickle.dumps(step(*inputs))))
    )
    assert torch.equal(first.masses, second.masses) and torch.equal(first.poses, second.poses)


ONES = torch.ones(2, 3, 3)


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda: Belief(ONES, walls=torch.eye(3)), r"masses\[0, 0, 0\] is inside a wall"),
        (lambda: Belief(ONES, walls=torch.eye(4)), "do not fit"),
        (lambda: Belief(-ONES), "negative"),
        (lambda: Belief(ONES).moved([[1, 2]]), r"must be \[m, 3\]"),
        (lambda: Belief(ONES).moved([[1, 2, math.nan]]), "NaN"),
        (lambda: Belief(ONES).weighted(0 * ONES), "0 wherever the belief has mass"),
        (lambda: Belief(ONES).weighted(-ONES), "negative"),
        (lambda: Belief(ONES[:1]).weighted(ONES), "does not fit"),
    ],
)
def test_bad_arguments(call, complaint):
    with pytest.raises(ValueError, match=complaint):
        call()
