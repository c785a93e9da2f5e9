"""Entropic transport between two measures, balanced or not."""

import math
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import GRID, as_grid, broadcast, check_devices, check_values, real
from se2cuda._memory import require_memory
from se2cuda.kernels.base import Kernel, operator_for
from se2cuda.kernels.operator import KernelOperator
from se2cuda.solvers.engine.marginals import (
    FixedMarginal,
    PenalisedMarginal,
    totals,
)
from se2cuda.solvers.engine.memory import loop_memory, scaling_size
from se2cuda.solvers.engine.state import Plans
from se2cuda.solvers.job import MAX_ITER, Job, rows
from se2cuda.solvers.symmetry import folded, unfolded
from se2cuda.solvers.transport import PlanOperator, SinkhornResult
from se2cuda.solvers.validation import check_balance, rounding_of, total_mass

FIELDS_A_PROBLEM = 16  # that are alive at once while the result is put together


def _penalties(given: Any) -> tuple[float, float]:
    pair = given if isinstance(given, tuple | list) else (given, given)
    if len(pair) != 2:
        raise ValueError(f"marginal_penalty must be one number or two, not {len(pair)}")
    first, second = (math.inf if rho is None else real(rho, "marginal_penalty") for rho in pair)
    if not (first > 0 and second > 0):
        raise ValueError(f"marginal_penalty must be positive, not {given}")
    return first, second


def _checked(
    job: Job, given_a: Any, given_b: Any, kernel: Kernel, balanced: bool
) -> tuple[Tensor, Tensor, KernelOperator]:
    a, b = as_grid(given_a, "a"), as_grid(given_b, "b")
    check_devices(a=a, b=b)
    if a.shape[-3:] != b.shape[-3:]:
        raise ValueError(f"a and b must be on one grid, not {list(a.shape)} and {list(b.shape)}")
    batch, dtype = broadcast(a=a.shape[:-3], b=b.shape[:-3]), torch.promote_types(a.dtype, b.dtype)
    operator, grid = operator_for(kernel, a.shape[-3], a.device), a.shape[-3:]
    like = a.new_empty((), dtype=dtype)
    result = FIELDS_A_PROBLEM * grid.numel() * scaling_size(operator, like, grid, job.tol)
    loop = loop_memory(operator, batch.numel(), 1, grid, like, job.tol)
    require_memory(job.name, batch.numel() * result + loop, a.device)
    a, b = a.to(dtype), b.to(dtype)
    masses = torch.broadcast_tensors(total_mass(a.detach(), "a"), total_mass(b.detach(), "b"))
    if balanced:
        check_balance(torch.stack(masses, -1), "a and b", max(map(rounding_of, (given_a, given_b))))
    return a, b, operator


def _problems(a: Tensor, b: Tensor) -> int:
    return torch.broadcast_shapes(a.shape[:-3], b.shape[:-3]).numel()


def _scalings(
    job: Job,
    operator: KernelOperator,
    a: Tensor,
    b: Tensor,
    softness: tuple[float, ...],
    start: Tensor,
    warm: bool,
) -> tuple[list[Tensor], Tensor]:
    """log u, log v, log K v and log K u; and the level of their rounding.

    softness is eps / rho for each side.
    """
    batch, orientations = torch.broadcast_shapes(a.shape[:-3], b.shape[:-3]), a.shape[-3]
    a, b = folded(a, b)
    slices, balanced, found = a.shape[-3], not any(softness), []
    for group in job.groups(batch, a, 1):
        first, second, log_v = (
            rows(f.narrow(-3, 0, slices), 3, batch, group)[:, None] for f in (a, b, start)
        )
        sides = [
            PenalisedMarginal(operator.backend, given, soft)
            if soft
            else FixedMarginal(operator.backend, given, normalised=balanced)
            for given, soft in zip((first, second), softness, strict=True)
        ]
        mass = (totals(first) + totals(second)) / 2
        residual_weights = torch.ones_like(mass) if balanced else 1 / mass
        log_v = log_v.clone(memory_format=torch.contiguous_format)
        plans = Plans(operator, sides[0], sides[1], residual_weights, log_v)
        job.solve(plans, warm=warm)
        rounding = plans.rounding().to(plans.log_u.dtype)
        if balanced:
            plans.log_u += totals(first).log()[..., None, None, None]
        found.append((plans.log_u, plans.log_v, rounding))
    empty = a.new_empty(0, 1, *a.shape[-3:])
    log_u, log_v, rounding = map(
        torch.cat, zip(*found, (empty, empty, a.new_empty(0)), strict=True)
    )
    logs = log_u, log_v, operator(log_v), operator(log_u)
    fields = [unfolded(log.view(*batch, *a.shape[-3:]), orientations) for log in logs]
    return fields, rounding.view(batch).clamp_min(torch.finfo(a.dtype).eps / 4)


class _Envelope(torch.autograd.Function):
    """At the optimum, the value's gradient by a measure is known from its potential alone."""

    @staticmethod
    def forward(
        ctx: Any, a: Tensor, b: Tensor, value: Tensor, grad_a: Tensor, grad_b: Tensor
    ) -> Tensor:
        ctx.save_for_backward(grad_a, grad_b)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError("a transport value is differentiable only once")
        grad_a, grad_b = (grad[..., None, None, None] * by for by in ctx.saved_tensors)
        return grad_a, grad_b, None, None, None


def _dot(masses: Tensor, values: Tensor) -> Tensor:
    return torch.where(masses > 0, masses * values, 0).sum(GRID)


def _transport(
    job: Job,
    operator: KernelOperator,
    a: Tensor,
    b: Tensor,
    penalties: tuple[float, ...],
    potential: Tensor | None,
    warm: bool,
) -> dict[str, Any]:
    """The fields of a SinkhornResult, but for the verdict."""
    eps, inputs = operator.eps, torch.broadcast_tensors(a, b)
    a, b, softness = a.detach(), b.detach(), tuple(eps / rho for rho in penalties)
    balanced = not any(softness)
    start = b.log() / 2 if potential is None else b.log() + potential / eps
    (log_u, log_v, *seen), rounding = _scalings(job, operator, a, b, softness, start, warm)
    given = [measure.to(log_u.dtype) for measure in (a, b)]
    masses = [measure.sum(GRID) for measure in given]
    marginals = [(log + other).exp() for log, other in zip((log_u, log_v), seen, strict=True)]

    # The second potential is only nearly the best answer to the first, so on the support it is read
    # from the plan itself.
    potentials = [
        eps * torch.where(measure > 0, log - measure.log(), -other / (1 + soft))
        for measure, log, other, soft in zip(given, (log_u, log_v), seen, softness, strict=True)
    ]
    if balanced:  # a constant can move from one to the other; share it evenly
        shift = (
            _dot(given[0], potentials[0]) / masses[0] - _dot(given[1], potentials[1]) / masses[1]
        ) / 2
        potentials = [
            potentials[0] - shift[..., None, None, None],
            potentials[1] + shift[..., None, None, None],
        ]

    # The dual objective, whose error is of second order in the residual.
    moved, log_volume = marginals[0].sum(GRID), math.log(operator.cell_volume)
    value = eps * ((masses[0] if balanced else masses[0] * masses[1]) - moved)
    error, to_haar, slopes = (
        torch.zeros_like(value),
        0 if balanced else moved - masses[0] * masses[1],
        [],
    )
    for k, (measure, f, rho) in enumerate(zip(given, potentials, penalties, strict=True)):
        log_ratio = (-f / rho).clamp_max(60)  # of the marginal to the measure, at the optimum
        gain = f if math.isinf(rho) else -rho * log_ratio.expm1()
        wanted = (
            measure * (masses[0] / masses[k])[..., None, None, None]
            if balanced
            else measure * log_ratio.exp()
        )
        value = value + _dot(wanted if balanced else measure, gain)
        error += (marginals[k] - wanted).abs().sum(GRID)
        to_haar = to_haar + _dot(wanted, measure.log() - log_volume)
        other_mass = 0.5 if balanced else masses[1 - k][..., None, None, None]
        slopes.append((gain + eps * (other_mass - log_ratio.exp())).to(a.dtype))

    residual = torch.maximum(2 * error / (masses[0] + masses[1]), rounding)
    fields = {
        "value_haar": value + eps * to_haar,
        "potential_a": potentials[0],
        "potential_b": potentials[1],
        "marginal_a": marginals[0],
        "marginal_b": marginals[1],
        "residual": residual,
    }
    return {
        "value": _Envelope.apply(*inputs, value.to(a.dtype), *slopes),
        "plan_operator": PlanOperator(operator, log_u, log_v, a.dtype),
        **{name: field.to(a.dtype) for name, field in fields.items()},
    }


def transport_value(job: Job, a: Tensor, b: Tensor, kernel: Kernel) -> tuple[Tensor, Tensor]:
    """And its residual, as one of many solves of a job."""
    a, b, operator = _checked(job, a, b, kernel, balanced=True)
    fields = _transport(job, operator, a, b, _penalties(None), None, warm=False)
    return fields["value"], fields["residual"]


def _starting_potential(init: Any, a: Tensor, b: Tensor) -> Tensor:
    potential = as_grid(
        init.potential_b if isinstance(init, SinkhornResult) else init, "init"
    ).detach()
    check_devices(b=b, init=potential)
    check_values(potential, "init", signed=True)
    batch = torch.broadcast_shapes(a.shape[:-3], b.shape[:-3])
    if (
        potential.shape[-3:] != b.shape[-3:]
        or broadcast(init=potential.shape[:-3], measures=batch) != batch
    ):
        raise ValueError(f"init must have the shape of a potential, not {list(potential.shape)}")
    return potential.to(b.dtype)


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
            total masses must be equal.
        init: an earlier result, or its `potential_b`, to start from; it may be for another eps.
        tol, max_iter, progress: as for `barycenter`.
    """
    job, penalties = Job("sinkhorn", tol, max_iter, progress), _penalties(marginal_penalty)
    a, b, operator = _checked(job, a, b, kernel, min(penalties) == math.inf)
    potential = None if init is None else _starting_potential(init, a, b)
    with job.solving(_problems(a, b)):
        fields = _transport(job, operator, a, b, penalties, potential, warm=init is not None)
    return SinkhornResult(**fields, n_iter=job.n_iter, converged=job.converged(fields["residual"]))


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

    It is zero for a = b, and not negative if the kernel is positive definite. With a marginal
    penalty, which is then the same on both sides, eps (|a| - |b|)^2 / 2 is added to keep that so.
    The arguments are those of `sinkhorn`.
    """
    job, penalties = (
        Job("sinkhorn_divergence", tol, max_iter, progress),
        _penalties(marginal_penalty),
    )
    if penalties[0] != penalties[1]:
        raise ValueError(
            f"marginal_penalty must be one number for a divergence, not {marginal_penalty}"
        )
    a, b, operator = _checked(job, a, b, kernel, math.isinf(penalties[0]))
    values, residual = [], a.new_zeros(())
    pairs = (a, b), (a, a), (b, b)
    with job.solving(sum(_problems(*pair) for pair in pairs)):
        for first, second in pairs:
            # The square root of a measure is already close to its scaling against itself.
            fields = _transport(job, operator, first, second, penalties, None, warm=first is second)
            values.append(fields["value"])
            residual = torch.maximum(residual, fields["residual"])
    job.converged(residual)
    divergence: Tensor = values[0] - (values[1] + values[2]) / 2
    if math.isinf(penalties[0]):
        return divergence
    return divergence + kernel.eps / 2 * (a.sum(GRID) - b.sum(GRID)).square()
