"""Finds what a kernel cannot tell of itself, by applying it."""

import torch
from torch import Tensor

from se2cuda.kernels.operator import KernelOperator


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
