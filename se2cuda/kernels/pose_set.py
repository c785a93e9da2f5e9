"""A measure that is a list of poses, and the order in which the kernels take it."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from se2cuda._inputs import as_tensor, broadcast, check_devices, check_values, widest
from se2cuda._stored import Stored
from se2cuda._transforms import constant
from se2cuda.geometry.frame import as_poses
from se2cuda.geometry.pose_pairs import shortest_turn
from se2cuda.kernels.fused import Fused

GROUP = 4  # the poses that one of the next coarser level stands for
FEWEST_GROUPS = 8  # that a set is coarsened to


class PoseSet(Stored):
    """A measure on SE(2) that is a list of poses, with no grid.

    `sinkhorn`, `sinkhorn_divergence` and `transport_cost` take two of them, of any two sizes. It
    keeps its tensors as they are given, so gradients reach them. Their values are checked in each
    solve.

    Args:
        poses: [..., m, 3], as (x, y, heading), in any unit of length and in radians of any size.
            Pass float64 for coordinates that are far from 0, as in UTM.
        weights: [..., m], the mass of each pose; by default 1 / m. Batch axes broadcast. A row of
            weight 0 is padding, and may hold NaN.
    """

    def __init__(self, poses: Any, weights: Any = None) -> None:
        self.poses = as_poses(poses, "poses")
        shape = self.poses.shape
        if not shape[-2]:
            raise ValueError("a PoseSet must hold at least one pose")
        if weights is None:
            weights = self.poses.new_full(shape[-2:-1], 1 / shape[-2])
        self.weights = as_tensor(weights, "weights")
        if self.weights.shape[-1:] != shape[-2:-1]:
            raise ValueError(
                f"weights must have the shape [..., {shape[-2]}], with one for each pose, not "
                f"{list(self.weights.shape)}"
            )
        check_devices(poses=self.poses, weights=self.weights)
        broadcast(poses=shape[:-2], weights=self.weights.shape[:-1])

    @property
    def batch_shape(self) -> torch.Size:
        """The batch axes of the poses and the weights together."""
        return broadcast(poses=self.poses.shape[:-2], weights=self.weights.shape[:-1])

    def _tensors(self) -> dict[str, Tensor]:
        return {"poses": self.poses, "weights": self.weights}

    def _fixed(self, name: str) -> "PoseSet":
        return PoseSet(constant(self.poses, name), constant(self.weights, name))

    def __repr__(self) -> str:
        batch = f"{list(self.batch_shape)} sets of " if self.batch_shape else ""
        return f"PoseSet({batch}{self.poses.shape[-2]} poses, {self.poses.dtype})"


def check_set(poses: Tensor, weights: Tensor, name: str) -> None:
    check_values(weights, f"the weights of {name}")
    if (is_faulty := ~poses.isfinite().all(-1) & (weights > 0)).any():
        raise ValueError(
            f"the pose {is_faulty.nonzero()[0].tolist()} of {name} has weight, and holds NaN or an "
            "infinite value; give it the weight 0 to leave it out"
        )


def padded_count(count: int) -> int:
    """Return the least count from this on that every coarser level divides."""
    step = 1
    while count >= GROUP * FEWEST_GROUPS * step:
        step *= GROUP
    return -(-count // step) * step


def tree_order(places: Tensor, is_held: Tensor) -> Tensor:
    """Return the order of places [problems, count, 3] along a k-d tree, with those held first.

    Each run of 2^k of them that starts at a multiple of that is then a box of the tree.
    """
    (problems, count), size = is_held.shape, 1 << (is_held.shape[1] - 1).bit_length()
    places = pad(
        places.float().where(is_held[..., None], math.nan).mT, (0, size - count), value=math.nan
    )
    order = torch.arange(size, device=places.device).expand(problems, size)
    while size > GROUP or size == order.shape[1]:
        boxes = places.unflatten(2, (-1, size))
        extents = boxes.nan_to_num(-math.inf).amax(3) - boxes.nan_to_num(math.inf).amin(3)
        widest_axis = extents.max(1, keepdim=True).indices[..., None].expand(-1, -1, -1, size)
        ranks = boxes.gather(1, widest_axis).argsort(dim=3, stable=True)  # with NaN last
        places = boxes.gather(3, ranks.expand_as(boxes)).view(places.shape)
        order, size = order.reshape(ranks.shape).gather(3, ranks).view(order.shape), size // 2
    return order[:, :count]


class Sorted(NamedTuple):
    """A batch of checked sets in the order of their trees, padded with poses of no mass."""

    poses: Tensor  # [problems, count, 3] in float64, finite, in pixels, with wrapped headings
    masses: Tensor  # [problems, count]
    order: Tensor  # [problems, m], the given row of each
    is_finite: Tensor  # [problems, m], for each given row

    @classmethod
    def of(cls, poses: Tensor, weights: Tensor, form: Fused, spacing: float) -> "Sorted":
        """Sort poses [problems, m, 3] for a kernel whose weights are for pixels of this length."""
        poses, is_finite = poses.to(widest(poses)), poses.isfinite().all(2)
        heaviest = poses.gather(1, weights.argmax(1)[:, None, None].expand(-1, 1, 3))
        poses, count = poses.where(is_finite[..., None], heaviest), padded_count(weights.shape[1])
        poses = torch.cat([poses, heaviest.expand(-1, count - poses.shape[1], 3)], 1)
        positions, headings = poses[..., :2] / spacing, shortest_turn(poses[..., 2:])
        turn_length = min(form.turn / math.sqrt(form.along * form.across), 1e15)
        places = torch.cat([positions - heaviest[..., :2] / spacing, turn_length * headings], 2)
        masses = pad(weights, (0, count - weights.shape[1]))
        order = tree_order(places, masses > 0)
        poses = torch.cat([positions, headings], 2).gather(1, order[..., None].expand_as(poses))
        return cls(poses, masses.gather(1, order), order[:, : weights.shape[1]], is_finite)

    def sorted(self, values: Tensor) -> Tensor:
        """Return values [problems, m] of the given rows in this order."""
        room = self.masses.shape[1] - values.shape[1]
        return pad(values.gather(1, self.order), (0, room))

    def as_given(self, fields: Tensor) -> Tensor:
        """Return fields [problems, ..., count] by the given rows, with 0 where one held no pose."""
        axes = (slice(None), *[None] * (fields.dim() - 2))
        own = fields[..., : self.order.shape[1]]
        given = torch.empty_like(own).scatter_(-1, self.order[axes].expand_as(own), own)
        return given.where(self.is_finite[axes], 0)
