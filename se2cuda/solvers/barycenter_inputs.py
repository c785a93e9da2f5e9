"""Checks the inputs of a barycenter, of which this process may hold only a shard."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import as_tensor, broadcast, capturing, check_devices, check_values, widest
from se2cuda._memory import require_memory
from se2cuda._traffic import resident
from se2cuda.kernels.base import Kernel, operator_for
from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.window import Window
from se2cuda.solvers.distributed import Ranks
from se2cuda.solvers.engine.memory import loop_memory, scaling_size
from se2cuda.solvers.reach import rooms_of
from se2cuda.solvers.symmetry import folded
from se2cuda.solvers.validation import check_balance, rounding_of, total_mass

ANSWER_COPIES = 3  # as solved, unfolded, and at the mass of the inputs
WEIGHT_ROUNDINGS = 4  # by which a weight of 0 may be negative, as 1 - 0.8 - 0.2 is


def as_weights(weights: Any, members: int, like: Tensor, name: str) -> Tensor:
    """Return them as [..., members], in float64 where the device has it."""
    dtype = widest(like)
    if weights is None:
        return like.new_ones((), dtype=dtype).expand(members)
    if isinstance(weights, Tensor):
        check_devices(**{name: like, "weights": weights})
    weights = as_tensor(weights, "weights")
    rounding, weights = WEIGHT_ROUNDINGS * torch.finfo(weights.dtype).eps, weights.to(dtype)
    if weights.dim() == 0 or weights.shape[-1] != members:
        raise ValueError(
            f"weights must have the shape [..., {members}], one for each of the {name}, "
            f"not {list(weights.shape)}"
        )
    fixed = weights.detach()
    is_zero = (fixed < 0) & (fixed > -rounding * fixed.nan_to_num(0, 0, 0).sum(-1, keepdim=True))
    weights = weights - fixed.where(is_zero, 0)  # which keeps the gradient
    check_values(weights, "weights")
    if weights.device == like.device or weights.requires_grad or not weights.is_cpu:
        return weights.to(like.device)
    # A capture can upload nothing, but finds what the call before it has.
    return resident(weights.numpy(), like.device, is_input=True)


def weight_total(weights: Tensor, ranks: Ranks) -> Tensor:
    total = ranks.sum(weights.sum(-1, keepdim=True))
    if not capturing(total) and not ((total > 0) & total.isfinite()).all():
        raise ValueError("weights must not all be zero, and their sum must be finite")
    return total


def batch_of(measures: Tensor, weights: Tensor) -> torch.Size:
    return broadcast(measures=measures.shape[:-4], weights=weights.shape[:-1])


def working_memory(
    operator: KernelOperator,
    batch: torch.Size,
    members: int,
    field: tuple[int, ...],
    like: Tensor,
    tol: float,
    keeps: bool = False,
) -> int:
    """Return the bytes for the answers, the loop, and any scalings that are kept."""
    answers = ANSWER_COPIES * operator.orientations * math.prod(field[1:]) * like.element_size()
    scalings = members * math.prod(field) * scaling_size(operator, like, field, tol)
    loop = loop_memory(operator, batch.numel(), members, field, like, tol)
    return batch.numel() * (answers + keeps * 2 * scalings) + loop


@dataclass
class Shard:
    operator: KernelOperator
    measures: Tensor  # [..., n, N, H, W]
    weights: Tensor  # [..., n], as given
    masses: Tensor
    can_fold: bool
    rounding: float
    geometry: Tensor | None  # of a learned kernel
    keeps_plans: bool
    window: Window  # of the map, to which the operator and the measures are cut

    @classmethod
    def checked(
        cls, given: Any, kernel: Kernel, weights: Any, ranks: Ranks, tol: float, keeps: bool
    ) -> "Shard":
        measures = as_tensor(given, "measures")
        if measures.dim() < 4 or 0 in measures.shape[-4 if ranks.alone else -3 :]:
            raise ValueError(
                "measures must have the shape [..., n, N, H, W] with none of those axes empty, "
                f"not {list(measures.shape)}"
            )
        members, slices = measures.shape[-4:-2]
        weights = as_weights(weights, members, measures, "measures")
        batch = batch_of(measures, weights)
        operator = operator_for(kernel, slices)
        geometry = kernel._operator().geometry
        inputs = (x for x in (measures, weights, geometry) if x is not None)
        keeps |= torch.is_grad_enabled() and any(x.requires_grad for x in inputs)
        # Other ranks may hold mass in other rooms, and a gradient asks what mass there would do.
        window = rooms_of(operator, measures, by_mass=tol > 0 and ranks.alone and not keeps)
        operator, measures = operator.inside(window), window.crop(measures)
        plane = measures.shape[-2:]

        def require(stored: int) -> None:
            size = working_memory(operator, batch, members, (stored, *plane), measures, tol, keeps)
            require_memory("barycenter", size, measures.device)

        # This is the least that it could need, before reading it all.
        require(slices // (2 - slices % 2) if operator.traits.folds else slices)
        masses = total_mass(measures.detach(), "measures")
        stored = folded(operator, measures.detach())[0].shape[-3]
        require(stored)
        can_fold, rounding = stored < slices, rounding_of(given)
        return cls(operator, measures, weights, masses, can_fold, rounding, geometry, keeps, window)

    def agree(self, ranks: Ranks, *, balanced: bool, **settings: Any) -> tuple[int, int]:
        """Check that all ranks agree, and return how many members there are in all, and in the
        largest shard.
        """
        ranks.agree(
            **{
                "the shape of a measure": (self.measures.shape[:-4], self.measures.shape[-3:]),
                "the type of the measures": self.measures.dtype,
                "the batch shape of the weights": self.weights.shape[:-1],
                "requires_grad": (
                    self.measures.requires_grad,
                    self.weights.requires_grad,
                    self.geometry is None,
                ),
                "kernel": (self.operator.form.identity, self.operator.orientations),
                **settings,
            }
        )
        masses = self.masses if ranks.alone else self.masses.cpu()
        everyone, folds = zip(*ranks.gather((masses, self.can_fold)), strict=True)
        self.can_fold, counts = all(folds), [masses.shape[-1] for masses in everyone]
        if not sum(counts):
            raise ValueError("measures must not be empty on every rank")
        if balanced:
            check_balance(torch.cat(everyone, -1), "measures", max(ranks.gather(self.rounding)))
        return sum(counts), max(counts)
