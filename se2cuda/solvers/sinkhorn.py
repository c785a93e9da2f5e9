"""Entropic transport between two measures."""

import math
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import as_grid, broadcast, check_devices, count, real
from se2cuda._transforms import in_torch_func, is_traced, is_transformed
from se2cuda.kernels.base import Kernel, check_kernel
from se2cuda.kernels.snapshot import Snapshot
from se2cuda.solvers import transport_ops
from se2cuda.solvers.job import MAX_ITER
from se2cuda.solvers.transport import PlanOperator, SinkhornResult
from se2cuda.solvers.validation import as_penalty, rounding_of


def _penalties(given: Any) -> list[float]:
    pair = given if isinstance(given, (tuple, list)) else (given, given)
    if len(pair) != 2:
        raise ValueError(f"marginal_penalty must be one number or two, not {len(pair)}")
    return [as_penalty(rho) for rho in pair]


def _arguments(
    given_a: Any,
    given_b: Any,
    kernel: Kernel,
    penalties: list[float],
    tol: float,
    max_iter: int,
    progress: bool,
) -> tuple[Any, ...]:
    """Those that both operators take. They check the values themselves."""
    tol, max_iter = real(tol, "tol"), count(max_iter, "max_iter")
    a, b = as_grid(given_a, "a"), as_grid(given_b, "b")
    check_devices(a=a, b=b)
    if a.shape[-3:] != b.shape[-3:]:
        raise ValueError(f"a and b must be on one grid, not {list(a.shape)} and {list(b.shape)}")
    broadcast(a=a.shape[:-3], b=b.shape[:-3])
    check_kernel(kernel)
    dtype, snapshot = torch.promote_types(a.dtype, b.dtype), kernel._snapshot()
    geometry = snapshot.geometry
    learning = geometry is not None and (geometry.requires_grad or is_traced() or is_transformed())
    return (
        a.to(dtype),
        b.to(dtype),
        *snapshot.arguments(),
        [0.0 if rho == math.inf else rho for rho in penalties],
        tol,
        max_iter,
        bool(progress),
        max(rounding_of(given_a), rounding_of(given_b)),
        learning,
    )


def _starting_potential(init: Any, a: Tensor, b: Tensor) -> Tensor:
    potential = as_grid(init.potential_b if isinstance(init, SinkhornResult) else init, "init")
    check_devices(b=b, init=potential)
    batch = torch.broadcast_shapes(a.shape[:-3], b.shape[:-3])
    if (
        potential.shape[-3:] != b.shape[-3:]
        or broadcast(init=potential.shape[:-3], measures=batch) != batch
    ):
        raise ValueError(f"init must have the shape of a potential, not {list(potential.shape)}")
    return potential.detach().to(b.dtype)


def sinkhorn(
    a: Any,
    b: Any,
    kernel: Kernel,
    *,
    tol: float = 1e-3,
    max_iter: int = MAX_ITER,
    marginal_penalty: float | tuple[float | None, float | None] | None = None,
    init: SinkhornResult | Tensor | None = None,
    progress: bool = False,
) -> SinkhornResult:
    """Entropic optimal transport from a to b.

    Args:
        a, b: [..., N, H, W], masses per cell. Their batch axes broadcast.
        kernel: the geometry and eps.
        marginal_penalty: rho, or one for each side. That side's marginal is then free, at the price
            rho KL(marginal | measure). None or infinity holds it fixed. If both are fixed, the
            total masses must be equal. A measure may be blank if the other has a penalty.
        init: an earlier result, or its `potential_b`, to start from; it may be for another eps.
        tol, max_iter, progress: as for `barycenter`.

    Returns:
        A `SinkhornResult`.
    """
    arguments = _arguments(a, b, kernel, _penalties(marginal_penalty), tol, max_iter, progress)
    a, b, geometry = arguments[:3]
    potential = None if init is None else _starting_potential(init, a, b)
    value, _, _, _, *fields, log_u, log_v, residual, counts = transport_ops.transport(
        *arguments, potential, is_traced()
    )
    counts = torch.cat([counts.flatten(), counts.new_zeros(1)])  # on the host
    now = kernel._snapshot()
    geometry = None if geometry is None else geometry.detach()
    snapshot = Snapshot(now.form, now.eps, now.spacing, now.backend, geometry)
    value_haar, potential_a, potential_b, marginal_a, marginal_b = fields
    return SinkhornResult(
        value,
        value_haar,
        potential_a,
        potential_b,
        marginal_a,
        marginal_b,
        PlanOperator(snapshot, log_u, log_v, a.dtype),
        residual,
        counts.max() if is_traced() or in_torch_func() else int(counts.numpy().max()),
        residual <= real(tol, "tol"),
    )


def sinkhorn_divergence(
    a: Any,
    b: Any,
    kernel: Kernel,
    *,
    tol: float = 1e-3,
    max_iter: int = MAX_ITER,
    marginal_penalty: float | None = None,
    progress: bool = False,
) -> Tensor:
    """value(a, b) - (value(a, a) + value(b, b)) / 2, as a tensor [...]. Differentiable once.

    It is zero for a = b, and not negative if the kernel is positive definite.

    Args:
        a, b, kernel, tol, max_iter, progress: as for `sinkhorn`.
        marginal_penalty: rho, for both sides. eps (|a| - |b|)^2 / 2 is then added, to keep the
            divergence from being negative.
    """
    penalties = _penalties(marginal_penalty)
    if penalties[0] != penalties[1]:
        raise ValueError(
            f"marginal_penalty must be one number for a divergence, not {marginal_penalty}"
        )
    arguments = _arguments(a, b, kernel, penalties, tol, max_iter, progress)
    divergence: Tensor = transport_ops.divergence(*arguments)[0]
    return divergence
