"""Finds the position and angle of a stroke by gradient descent on `SinkhornLoss`.

The first guess does not overlap the stroke, so a pixelwise loss would have no slope to follow.
"""

import torch
from torch import Tensor

import se2cuda

SIDE, STEPS = 20, 40


def stroke(pose: Tensor) -> Tensor:
    """An image [1, SIDE, SIDE] of a short line at (x, y, theta)."""
    x, y, theta = pose
    dx, dy = torch.arange(SIDE) - x, torch.arange(SIDE)[:, None] - y
    along, across = dx * theta.cos() + dy * theta.sin(), dy * theta.cos() - dx * theta.sin()
    return torch.exp(-((along / 4) ** 4) - across**2)[None]


def recover(target: Tensor, guess: Tensor) -> Tensor:
    loss, pose = se2cuda.SinkhornLoss(orientations=8), guess.clone().requires_grad_()
    optimiser = torch.optim.Rprop([pose], lr=0.2)  # which needs no rate for each unit
    for _ in range(STEPS):
        optimiser.zero_grad()
        loss(stroke(pose), target).sum().backward()
        optimiser.step()
    return pose.detach()


if __name__ == "__main__":
    truth, guess = torch.tensor([13.0, 12.0, 1.0]), torch.tensor([6.0, 5.0, 0.2])
    found = recover(stroke(truth), guess)
    for name, pose in (("guess", guess), ("found", found), ("truth", truth)):
        print("{}: x {:.2f}, y {:.2f}, theta {:.2f}".format(name, *pose))
