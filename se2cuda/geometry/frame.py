"""Where a grid lies in the world. Its coordinates may be far larger than float32 can resolve."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from se2cuda._inputs import as_tensor, positive, real, warn_the_caller, widest
from se2cuda._torch_private import assert_in_graph
from se2cuda._transforms import inspect

RESOLUTION = 1e-3  # of a cell, to which a pose that is returned is right
SLACK = 1e-6  # of a cell, by which rounding may carry a pose over the edge of the grid


def as_poses(given: Any, name: str) -> Tensor:
    """Return a list of poses [..., m, 3]. Whole numbers become float64, which holds them."""
    poses = as_tensor(given, name, exactly=True)
    if poses.dim() < 2 or poses.shape[-1] != 3:
        raise ValueError(f"{name} must be [..., m, 3] of (x, y, theta), not {list(poses.shape)}")
    return poses


def refuse_poses(faulty: Tensor, poses: Tensor, name: str, cause: str) -> None:
    """Raise an error that names the first of the faulty poses, if there is one."""

    def check(marked: Tensor) -> None:
        if (is_faulty := marked[..., 3] > 0).any():
            pose = ", ".join(f"{number:.10g}" for number in marked[is_faulty][0, :3].tolist())
            raise ValueError(f"{name}{is_faulty.nonzero()[0].tolist()} = ({pose}) {cause}")

    if torch.compiler.is_compiling():
        assert_in_graph(~faulty.any(), f"a pose {cause.partition(',')[0]}")
    else:
        inspect(check, torch.cat([poses.expand(*faulty.shape, 3), faulty[..., None]], -1))


class Frame(NamedTuple):
    """A grid, with the pose of its first cell. A *place* is (column, row, slice), in fractions."""

    orientations: int
    height: int
    width: int
    spacing: float
    x: float
    y: float
    yaw: float

    @classmethod
    def of(cls, grid: Sequence[int], spacing: float, origin: Sequence[float]) -> "Frame":
        if not hasattr(origin, "__len__") or len(origin) not in (2, 3):
            raise ValueError(f"origin must be two numbers (x, y), or (x, y, yaw), not {origin!r}")
        x, y = real(origin[0], "origin"), real(origin[1], "origin")
        yaw = real(origin[2], "origin") if len(origin) == 3 else 0.0
        if not abs(x) + abs(y) + abs(yaw) < math.inf:
            raise ValueError(f"origin must be finite, not {origin!r}")
        return cls(grid[-3], grid[-2], grid[-1], positive(spacing, "spacing"), x, y, yaw)

    def _rounding(self, dtype: torch.dtype) -> float:
        """Return how far apart the numbers of this type can be on the grid, in cells."""
        farthest = max(abs(self.x), abs(self.y)) / self.spacing + self.height + self.width
        return torch.finfo(dtype).eps * farthest

    def dtype_for(self, like: Tensor) -> torch.dtype:
        """Return the type of these masses, or float64 if poses here need it."""
        return like.dtype if self._rounding(like.dtype) <= RESOLUTION else widest(like)

    def poses(self, column: Tensor, row: Tensor, k: Tensor) -> Tensor:
        """Return those at these places, with theta in [0, 2 pi)."""
        cos, sin = self.spacing * math.cos(self.yaw), self.spacing * math.sin(self.yaw)
        theta = (k * (2 * math.pi / self.orientations) + self.yaw).remainder(2 * math.pi)
        x, y = self.x + (cos * column - sin * row), self.y + (sin * column + cos * row)
        return torch.stack(torch.broadcast_tensors(x, y, theta), -1)

    def places(self, poses: Tensor) -> Tensor:
        """Return those of the poses [..., 3], in float64."""
        if self._rounding(poses.dtype) > 1:
            warn_the_caller(
                f"poses in {poses.dtype} are rounded by a good part of a cell, this far from 0; "
                "keep them in float64 from the start"
            )
        x, y, theta = poses.to(widest(poses)).unbind(-1)
        x, y = (x - self.x) / self.spacing, (y - self.y) / self.spacing
        cos, sin = math.cos(self.yaw), math.sin(self.yaw)
        k = (theta - self.yaw) * (self.orientations / (2 * math.pi))
        return torch.stack([cos * x + sin * y, cos * y - sin * x, k], -1)

    def holds(self, places: Tensor) -> Tensor:
        """Return whether each lies within a cell."""
        column, row, k = places.unbind(-1)
        across, down = (column - (self.width - 1) / 2).abs(), (row - (self.height - 1) / 2).abs()
        return (across <= self.width / 2 + SLACK) & (down <= self.height / 2 + SLACK) & k.isfinite()

    def outside(self) -> str:
        """Return what to say of a pose that it does not hold."""
        if self.yaw:
            extent = (
                f"which has {self.width} x {self.height} cells of {self.spacing:.10g} from "
                f"({self.x:.10g}, {self.y:.10g}), turned by {self.yaw:.6g}"
            )
        else:
            left, top = self.x - self.spacing / 2, self.y - self.spacing / 2
            extent = (
                f"on which x runs from {left:.10g} to {left + self.width * self.spacing:.10g}, "
                f"y from {top:.10g} to {top + self.height * self.spacing:.10g}"
            )
        return f"is outside the grid, {extent}, and theta is finite"
