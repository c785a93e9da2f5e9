"""Every backend's step of L-BFGS, against the textbook's two loops on whole vectors."""

import itertools

import pytest
import torch

from se2cuda import backends
from se2cuda.backends.recording import Workspace
from se2cuda.engine.history import History
from se2cuda.engine.ranks import Ranks

CELLS = 150


class Climb:
    """Climbs a parabola for each of two problems. Its first guess is a multiple of the gradient."""

    def __init__(self, target, slots, guess):
        self.best, self.guess = target(torch.randn(2, 1, 1, 1, CELLS).double()), guess
        self.curvatures = target(0.6 + 0.8 * torch.rand(CELLS).double())
        self.x = torch.zeros_like(self.best)
        work = Workspace(backends.load(target.name, self.x.device), self.x)
        self.history = History(work, self.x, Ranks(None, [self.x]), slots)
        self.history.restart(has_levels=False)

    def gradient(self):
        return self.curvatures * (self.best - self.x)

    def step(self, aim=0.0):
        self.history.gradient.copy_(self.gradient())
        self.history.step.copy_(self.guess * self.gradient())
        error = self.gradient().abs().sum(4, keepdim=True)
        self.history.advance(error, torch.zeros_like(error) + aim, False)


def two_loops(points, gradients, guess):
    moves = [b - a for a, b in itertools.pairwise(points)]
    falls = [a - b for a, b in itertools.pairwise(gradients)]
    direction, shares = gradients[-1], []
    for move, fall in zip(moves[::-1], falls[::-1], strict=True):
        shares.insert(0, move @ direction / (move @ fall))
        direction = direction - shares[0] * fall
    direction = direction * (moves[-1] @ falls[-1] / (falls[-1] @ falls[-1]) if moves else guess)
    for move, fall, share in zip(moves, falls, shares, strict=True):
        direction = direction + (share - fall @ direction / (move @ fall)) * move
    return direction


@pytest.mark.parametrize("slots", [1, 4])
def test_accepted_steps_are_those_of_the_textbook(target, slots):
    climb, points, gradients = Climb(target, slots, 0.9), [], []
    climb.step()  # the first is plain, and starts no history
    for _ in range(7):
        points.append(climb.x[1].flatten().clone())
        gradients.append(climb.gradient()[1].flatten())
        climb.step()
        right = points[-1] + two_loops(points[-slots - 1 :], gradients[-slots - 1 :], 0.9)
        torch.testing.assert_close(climb.x[1].flatten(), right, rtol=0, atol=1e-10)


@pytest.mark.parametrize("guess", [1e-4, 1.9])
def test_the_line_search_mends_a_first_guess_of_the_wrong_size(target, guess):
    climb = Climb(target, 2, guess)
    for _ in range(20):
        climb.step()
    assert (climb.x - climb.best).abs().max() < 1e-4


def test_a_problem_that_has_met_its_aim_rests_while_the_other_goes_on(target):
    climb = Climb(target, 4, 0.9)
    for _ in range(3):
        climb.step()
    before = climb.x.clone()
    for _ in range(3):
        climb.step(target(torch.tensor([1e9, 0]).view(2, 1, 1, 1, 1)))
    assert torch.equal(climb.x[0], before[0]) and not torch.equal(climb.x[1], before[1])
