"""Finds what a kernel cannot tell of itself, by applying it."""

import math

import torch
from torch import Tensor

from se2cuda.kernels.fused import Fused
from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.separable import Separable

# Of a move by one cell, over eps. Past it a kernel spreads by under half of a cell, and the grid no
# longer passes for a plane.
PINNING_CELL_COST = 2.0


def lowest_eigenvalue(operator: KernelOperator, grid: torch.Size, device: torch.device) -> float:
    """Return an estimate from above, by power iteration, as a share of the largest."""

    def apply(field: Tensor) -> Tensor:
        return operator.form.apply(field, operator.backend)

    top = apply(torch.ones(grid, device=device)).max()
    vector = _irregular(grid, device)
    for _ in range(200):
        vector = 0.6 * top * vector - apply(vector)
        vector /= vector.norm()
    return float((vector * apply(vector)).sum() / top)


def _irregular(grid: torch.Size, device: torch.device) -> Tensor:
    """Return a field with no symmetry, which draws on no random generator."""
    steps = torch.arange(grid.numel(), device=device).view(grid) % 4099
    return (steps * steps).sin()


def is_symmetric(operator: KernelOperator, like: Tensor) -> bool:
    """Return whether it is its own adjoint, on the grid of these fields."""
    if operator.traits.symmetric:
        return True
    probe = _irregular(like.shape[-3:], like.device).to(like.dtype)
    return torch.allclose(operator(probe), operator(probe, adjoint=True), rtol=1e-4, atol=1e-4)


def log_levelling(operator: KernelOperator, like: Tensor, tol: float) -> Tensor:
    """Return the log of the d for which d K d keeps a uniform measure, on these fields' grid."""
    logs = like.new_zeros(like.shape[-3:])
    if operator.traits.walled:
        return logs + operator.walled.log_levelling(like)
    halvings = -math.log2(min(max(tol, torch.finfo(like.dtype).eps), 1e-4))
    for _ in range(math.ceil(halvings) + 1):  # of the error, one in each step
        logs = ((logs - operator(logs)) / 2).nan_to_num_(0, 0, 0)
    return logs


def dearest_step(operator: KernelOperator, grid: torch.Size) -> tuple[float, str]:
    """Return the most that a move by one cell costs over eps, and its direction in words.

    It is 0 for a kernel that is not made from a metric.
    """
    if isinstance(form := operator.form, Separable):
        return max((w * w * (n > 1), f"in {x}") for w, n, x in zip(form, grid, "zyx", strict=True))
    if not isinstance(form, Fused):
        return 0.0, ""
    orientations, height, width = grid
    turns = orientations > 1
    return max(
        (min(form.along, 1e8) ** 2 * (width > 1 or (turns and height > 1)), "forwards"),
        (min(form.across, 1e8) ** 2 * (height > 1 or (turns and width > 1)), "sideways"),
        (form.turn_cost(orientations) * turns, "in angle"),
    )
