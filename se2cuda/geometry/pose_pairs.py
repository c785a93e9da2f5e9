"""The half-angle coordinates and the cost of a move between any two poses."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


def shortest_turn(angles: Tensor) -> Tensor:
    """Return them within [-pi, pi]. Unlike `group.wrapped` it is odd, as a move back needs."""
    return angles - 2 * math.pi * (angles / (2 * math.pi)).round()


class Move(NamedTuple):
    x: Tensor
    y: Tensor
    turn: Tensor  # the short way round
    cosine: Tensor  # of the mean heading
    sine: Tensor

    @classmethod
    def between(cls, poses: Tensor, others: Tensor) -> "Move":
        """Return the moves from poses [..., 3] to others that broadcast with them."""
        x, y, turn = (others - poses).unbind(-1)
        middle = poses[..., 2] + (turn := shortest_turn(turn)) / 2
        return cls(x, y, turn, middle.cos(), middle.sin())

    @property
    def along(self) -> Tensor:
        return self.x * self.cosine + self.y * self.sine

    @property
    def across(self) -> Tensor:
        return self.y * self.cosine - self.x * self.sine

    def cost(self, weights: Sequence[float]) -> Tensor:
        parts = zip(weights, (self.along, self.across, self.turn), strict=True)
        first, second, third = ((weight * part).square_() for weight, part in parts)
        return first + second + third

    def moments(self, weights: Sequence[float]) -> Tensor:
        """Return the move, the cost's gradient by the first pose, and the squared coordinates.

        They lie along a new first axis. A half turn has no sign, and counts as none.
        """
        (x, y, angle, cosine, sine), along, across = self, self.along, self.across
        turn = angle.where(angle.abs() != math.pi, 0)
        pull_along, pull_across = weights[0] ** 2 * along, weights[1] ** 2 * across
        gradient = (
            2 * (pull_across * sine - pull_along * cosine),
            -2 * (pull_along * sine + pull_across * cosine),
            pull_along * across - pull_across * along - 2 * weights[2] ** 2 * turn,
        )
        return torch.stack([x, y, turn, *gradient, along**2, across**2, angle**2])
