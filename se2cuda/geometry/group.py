"""SE(2) as poses [..., 3] of (x, y, theta). Batch axes broadcast, and all is differentiable."""

import math
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import as_tensor, broadcast, check_devices


def as_coordinates(value: Any, name: str, size: int = 3) -> Tensor:
    tensor = as_tensor(value, name)
    if tensor.shape[-1:] != (size,):
        raise ValueError(f"{name} must have the shape [..., {size}], not {list(tensor.shape)}")
    return tensor


def wrapped(theta: Tensor) -> Tensor:
    """Return the angles within [-pi, pi). One that is already there keeps its bits."""
    outside = (theta < -math.pi) | (theta >= math.pi)
    return torch.where(outside, (theta + math.pi) % (2 * math.pi) - math.pi, theta)


def rotated(x: Tensor, y: Tensor, angle: Tensor) -> tuple[Tensor, Tensor]:
    cos, sin = angle.cos(), angle.sin()
    return cos * x - sin * y, sin * x + cos * y


def chord_over_arc(theta: Tensor) -> Tensor:
    """Return sin(theta / 2) / (theta / 2)."""
    return torch.sinc(theta / (2 * math.pi))


def _with_pose(g: Any, other: Any, name: str, size: int) -> tuple[Tensor, Tensor]:
    pose, second = as_coordinates(g, "g"), as_coordinates(other, name, size)
    # Plain numbers belong to no device, so they follow the tensor.
    pose = pose if isinstance(g, Tensor) else pose.to(second.device)
    second = second if isinstance(other, Tensor) else second.to(pose.device)
    check_devices(**{"g": pose, name: second})
    broadcast(**{"g": pose.shape[:-1], name: second.shape[:-1]})
    dtype = torch.promote_types(pose.dtype, second.dtype)
    return pose.to(dtype), second.to(dtype)


def act(g: Any, points: Any) -> Tensor:
    """Turn points [..., 2] of the plane by g's angle, and then move them by its position."""
    g, points = _with_pose(g, points, "points", 2)
    return torch.stack(rotated(points[..., 0], points[..., 1], g[..., 2]), -1) + g[..., :2]


def product(g: Any, h: Any) -> Tensor:
    """Return the product g h, which is the pose h taken in the frame of g."""
    g, h = _with_pose(g, h, "h", 3)
    return torch.cat([act(g, h[..., :2]), wrapped(g[..., 2:] + h[..., 2:])], -1)


def inverse(g: Any) -> Tensor:
    """Return the pose that undoes g."""
    x, y, theta = as_coordinates(g, "g").unbind(-1)
    return torch.stack([*rotated(-x, -y, -theta), wrapped(-theta)], -1)


def between(g: Any, h: Any) -> Tensor:
    """Return g^-1 h.

    Positions are subtracted first, so that nearby poses far away do not cancel.
    """
    g, h = _with_pose(g, h, "h", 3)
    x, y, theta = (h - g).unbind(-1)
    return torch.stack([*rotated(x, y, -g[..., 2]), wrapped(theta)], -1)


def half_angle_coordinates(g: Any) -> Tensor:
    """Return (b1, b2, b3): g's position in the frame turned by half its angle, and its angle."""
    x, y, theta = as_coordinates(g, "g").unbind(-1)
    theta = wrapped(theta)
    return torch.stack([*rotated(x, y, -theta / 2), theta], -1)


def exp(velocity: Any) -> Tensor:
    """Return the pose after unit time at a constant velocity (forwards, sideways, turning)."""
    forwards, sideways, theta = as_coordinates(velocity, "velocity").unbind(-1)
    chord = chord_over_arc(theta)
    return torch.stack(
        [*rotated(chord * forwards, chord * sideways, theta / 2), wrapped(theta)], -1
    )


def log(g: Any) -> Tensor:
    """Return the constant velocity that leads to g in unit time, with a turn in [-pi, pi)."""
    b = half_angle_coordinates(g)
    return torch.cat([b[..., :2] / chord_over_arc(b[..., 2:]), b[..., 2:]], -1)
