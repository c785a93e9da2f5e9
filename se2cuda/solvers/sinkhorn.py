"""Entropic transport between two measures."""

import math
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import as_grid, broadcast, check_devices, check_values, count, real
from se2cuda._operators import is_plain
from se2cuda._torch_private import in_torch_func
from se2cuda._transforms import is_traced, is_transformed, outside_the_graph
from se2cuda.kernels.base import Kernel, check_kernel
from se2cuda.kernels.box import Box
from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers import transport_ops
from se2cuda.solvers.job import MAX_ITER, Job
from se2cuda.solvers.request import as_ends, as_penalties
from se2cuda.solvers.results import PlanOperator, SinkhornResult, on_the_map
from se2cuda.solvers.set_request import are_sets
from se2cuda.solvers.set_transport import divergence_of_sets, transport_of_sets


def _arguments(
    given_a: Any,
    given_b: Any,
    kernel: Kernel,
    penalties: list[float],
    tol: float,
    max_iter: int,
    progress: bool,
) -> tuple[Any, ...]:
    """Return the arguments that both operators take. They check the values themselves."""
    tol, max_iter = real(tol, "tol"), count(max_iter, "max_iter")
    a, b, slack = as_ends(given_a, given_b)
    check_kernel(kernel)
    operator = kernel._operator()
    geometry = operator.geometry
    learning = geometry is not None and (geometry.requires_grad or is_traced() or is_transformed())
    prices = [0.0 if rho == math.inf else rho for rho in penalties]
    settings = prices, tol, max_iter, bool(progress), slack, learning
    return a, b, *operator.arguments(), *settings


def _box(a: Tensor, b: Tensor, kernel: Kernel) -> Box | None:
    """Return a box to cut the measures to, if nothing on the rest of the map is needed yet.

    Otherwise the operator finds that box itself, and returns all of its fields for the map.
    """
    if is_traced() or is_transformed() or not all(map(is_plain, (a, b))):
        return None
    if torch.is_grad_enabled() and (a.requires_grad or b.requires_grad):
        return None
    return outside_the_graph(Box.around)(a, b, kernel._operator().form.traits(a.shape[-3]))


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
    """Solve the entropic optimal transport from a to b.

    Args:
        a, b: [..., N, H, W], masses per cell; or each a `PoseSet`. Their batch axes broadcast.
        kernel: the geometry and eps. Sets take a `GibbsKernel` with its default distance and p.
        marginal_penalty: rho, or one for each side. That side's marginal is then free, at the price
            rho KL(marginal | measure). None or infinity holds it fixed. If both are fixed, the
            total masses must be equal. A measure may be blank if the other has a penalty.
        init: an earlier result, or its `potential_b`, to start from; it may be for another eps.
        tol, max_iter, progress: as for `barycenter`.

    Returns:
        A `SinkhornResult`. For sets it is a `PoseSetResult`.
    """
    penalties = as_penalties(marginal_penalty)
    if are_sets(a, b):
        start = init.potential_b if isinstance(init, SinkhornResult) else init
        job = Job.checked("sinkhorn", tol, max_iter, progress)
        return transport_of_sets(job, a, b, kernel, penalties, start)
    a, b, geometry, *settings = _arguments(a, b, kernel, penalties, tol, max_iter, progress)
    potential = None if init is None else _starting_potential(init, a, b)
    if box := _box(a, b, kernel):
        a, b = box.crop(a), box.crop(b)
        if potential is not None:
            check_values(potential, "init", signed=True)
            potential = box.crop(potential)
    value, _, _, _, *fields, log_u, log_v, residual, counts = transport_ops.transport(
        a, b, geometry, *settings, potential, is_traced()
    )
    converged = residual <= real(tol, "tol")
    if is_traced() or in_torch_func() or counts.numpy().min(initial=0) < 0:
        converged = converged & (counts >= 0).to(converged.device)
    counts = torch.cat([counts.abs().flatten(), counts.new_zeros(1)])  # on the host
    now = kernel._operator()
    geometry = None if geometry is None else geometry.detach()
    operator = KernelOperator(now.form, now.eps, now.spacing, now.backend, geometry)
    haar, f, g, marginal_a, marginal_b = fields
    n_iter = counts.max() if is_traced() or in_torch_func() else int(counts.numpy().max())
    plan = PlanOperator(operator, log_u, log_v, a.dtype)
    result = SinkhornResult(
        value, haar, f, g, marginal_a, marginal_b, plan, residual, n_iter, converged
    )
    return on_the_map(result, box, (a, b), penalties) if box else result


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
    """Return value(a, b) - (value(a, a) + value(b, b)) / 2, as a tensor [...].

    It is differentiable once.

    It is zero for a = b, and not negative if the kernel is positive definite; a negative one warns.
    A `PathKernel` with `forward_only` or a `drift` is refused.

    Args:
        a, b, kernel, tol, max_iter, progress: as for `sinkhorn`.
        marginal_penalty: rho, for both sides. eps (|a| - |b|)^2 / 2 is then added, to keep the
            divergence from being negative.
    """
    penalties = as_penalties(marginal_penalty)
    if penalties[0] != penalties[1]:
        raise ValueError(
            f"marginal_penalty must be one number for a divergence, not {marginal_penalty}"
        )
    if are_sets(a, b):
        job = Job.checked("sinkhorn_divergence", tol, max_iter, progress)
        return divergence_of_sets(job, a, b, kernel, penalties)
    a, b, *settings = _arguments(a, b, kernel, penalties, tol, max_iter, progress)
    if box := _box(a, b, kernel):
        a, b = box.crop(a), box.crop(b)
    is_open = is_traced() or is_transformed()  # either gradient may yet be asked for
    wanted = (is_open or (x.requires_grad and torch.is_grad_enabled()) for x in (a, b))
    divergence: Tensor = transport_ops.divergence(a, b, *settings, *wanted)[0]
    return divergence
