"""Checks a transport between two `PoseSet`s, and sorts them for the solve."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from se2cuda._inputs import broadcast, capturing, check_devices
from se2cuda._memory import require_memory
from se2cuda.kernels.base import Kernel, check_kernel
from se2cuda.kernels.fused import Fused
from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.pose_set import PoseSet, Sorted, check_set
from se2cuda.solvers.request import check_balance, rounding_of, total_mass

BYTES_A_POSE = 1000  # at the peak of a solve, which is while the tree of its value's error is made


def are_sets(a: Any, b: Any) -> bool:
    """Return whether both measures are sets, or raise if only one is."""
    if (found := isinstance(a, PoseSet)) != isinstance(b, PoseSet):
        raise TypeError(
            f"{'a' if found else 'b'} is a PoseSet, and the other is not. Make both sets, or put "
            "the poses on the other's grid with lift_poses"
        )
    return found


def operator_for_sets(kernel: Kernel) -> KernelOperator:
    check_kernel(kernel)
    if not isinstance((operator := kernel._operator()).form, Fused):
        raise TypeError(
            f"this {type(kernel).__name__} needs a grid. A PoseSet takes a GibbsKernel with the "
            "half-angle distance and p = 2; for any other kernel, use lift_poses"
        )
    return operator


def tensors_of(a: PoseSet, b: PoseSet) -> list[Tensor]:
    """Return the poses and the weights of each, in one type and with one batch."""
    check_devices(a=a.poses, b=b.poses)
    batch = broadcast(a=a.batch_shape, b=b.batch_shape)
    given = (a.poses, 2), (a.weights, 1), (b.poses, 2), (b.weights, 1)
    dtype = torch.float64 if any(x.dtype == torch.float64 for x, _ in given) else torch.float32
    return [x.to(dtype).expand((*batch, *x.shape[-axes:])) for x, axes in given]


def slack_of(a: PoseSet, b: PoseSet) -> float:
    """Return the share by which their masses may differ."""
    return max(rounding_of(a.weights), rounding_of(b.weights))


class SetRequest(NamedTuple):
    operator: KernelOperator  # bound, and with a cell of volume 1 at each pose
    spacing: float  # the length of the pixels that its weights are for
    batch: torch.Size
    sets: tuple[Sorted, Sorted]
    penalties: Sequence[float]

    @classmethod
    def checked(
        cls,
        name: str,
        operator: KernelOperator,
        tensors: Sequence[Tensor],
        penalties: Sequence[float],
        slack: float,
    ) -> "SetRequest":
        """Raise unless a transport is possible between the sets that `tensors_of` has given."""
        if capturing(tensors[0]):
            raise ValueError("a transport between sets cannot be captured in a CUDA graph")
        batch, bound = tensors[1].shape[:-1], operator.bound(1)
        pairs, masses = {"a": tensors[:2], "b": tensors[2:4]}, []
        size = BYTES_A_POSE * (tensors[1].numel() + tensors[3].numel())
        require_memory(name, size, tensors[0].device)
        for own, (poses, weights) in pairs.items():
            check_set(poses, weights, own)
            masses.append(total_mass(weights[..., None, None, :], own, ", so it is an empty set"))
        if min(penalties) == math.inf:
            check_balance(torch.stack(masses, -1), "a and b", slack)
        assert isinstance(bound.form, Fused)
        a, b = (
            Sorted.of(
                poses.reshape(-1, *poses.shape[-2:]),
                weights.reshape(-1, weights.shape[-1]),
                bound.form,
                bound.spacing,
            )
            for poses, weights in pairs.values()
        )
        return cls(bound._replace(spacing=1.0), bound.spacing, batch, (a, b), penalties)

    def alone(self, problem: int) -> "SetRequest":
        a, b = (Sorted._make(x[problem, None] for x in own) for own in self.sets)
        return self._replace(batch=torch.Size(), sets=(a, b))

    def as_given(self, side: int, fields: Tensor) -> Tensor:
        """Return a side's fields [problems, ..., count] by its given rows, with the given batch."""
        given = self.sets[side].as_given(fields)
        return given.view((*self.batch, *given.shape[1:]))
