"""The kernel and the plan as SciPy operators, on vectors that are fields [N, H, W] laid flat."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator
from torch import Tensor

from se2cuda._inputs import as_grid_shape, as_tensor
from se2cuda.kernels.base import Kernel, check_kernel
from se2cuda.solvers.results import SinkhornResult

__all__ = ["kernel_operator", "plan_operator"]

Product = Callable[[Tensor], Tensor]


def _operator(forth: Product, back: Product, grid: Sequence[int], like: Tensor) -> LinearOperator:
    size = math.prod(grid)

    def on_columns(product: Product) -> Callable[[np.ndarray], np.ndarray]:
        def multiply(columns: np.ndarray) -> np.ndarray:
            if np.iscomplexobj(columns):
                return multiply(columns.real) + 1j * multiply(columns.imag)
            fields = as_tensor(np.asarray(columns).reshape(size, -1).T, "the vector").reshape(
                -1, *grid
            )
            fields = fields.to(like.device, torch.promote_types(fields.dtype, like.dtype))
            return product(fields).flatten(1).numpy(force=True).T

        return multiply

    forwards, backwards = on_columns(forth), on_columns(back)
    dtype = np.float32 if like.dtype == torch.float32 else np.float64
    return LinearOperator((size, size), forwards, backwards, forwards, dtype, backwards)


def kernel_operator(
    kernel: Kernel,
    grid: Sequence[int],
    *,
    dtype: Any = np.float64,
    device: torch.device | str = "cpu",
) -> LinearOperator:
    """Return K on a grid (N, H, W) as a linear operator, with the accuracy of `kernel.apply`.

    Args:
        dtype: the least type that it computes in.
        device: where it does so.
    """
    check_kernel(kernel)
    like = as_tensor(np.empty(0, dtype), "dtype").to(device)

    def adjoint(field: Tensor) -> Tensor:
        form = kernel._fixed("kernel_operator")._operator().form
        return form.apply(field, kernel.backend, adjoint=True)

    return _operator(kernel.apply, adjoint, as_grid_shape(grid), like)


def plan_operator(result: SinkhornResult) -> LinearOperator:
    """Return the plan of a `sinkhorn` result, with rows for the cells of a and columns for b.

    It must hold one problem.
    """
    if not isinstance(result, SinkhornResult):
        raise TypeError(f"result must come from sinkhorn, not be a {type(result).__name__}")
    plan, like = result.plan_operator, result.potential_a
    if like.dim() != 3:
        raise ValueError(f"result must hold one problem, not a batch {list(like.shape[:-3])}")
    return _operator(plan.__matmul__, plan.T.__matmul__, like.shape, like)
