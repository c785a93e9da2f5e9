"""A whole transport solve as one operator, which is all that a compiler or a transform sees of it.

Each returns a value, its slopes by a, b and the geometry, and then anything else. At the optimum
those slopes are known from the plan alone (the envelope theorem), so nothing is unrolled.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from se2cuda._inputs import GRID, check_values, widest
from se2cuda._operators import Operator, Saved, total
from se2cuda._transforms import last_derivative
from se2cuda.kernels.operator import SCHEMA, KernelOperator
from se2cuda.kernels.window import Window
from se2cuda.solvers.divergence import solve_divergence
from se2cuda.solvers.dual import with_mass_product
from se2cuda.solvers.job import Job
from se2cuda.solvers.reach import rooms_of
from se2cuda.solvers.symmetry import folded, unfolded
from se2cuda.solvers.transport_solve import check_measures, problems
from se2cuda.solvers.value_error import solve_transport_to_value

# A penalty of 0 stands for none. slack is how far the masses may differ without one.
SETTINGS = "float[] penalties, float tol, int max_iter, bool progress, float slack, bool learning"
KERNEL_AND_SETTINGS = 10  # how many arguments those two are


class _Prepared(NamedTuple):
    """A checked problem, cut to the rooms that its mass is in."""

    job: Job
    operator: KernelOperator
    a: Tensor
    b: Tensor
    penalties: list[float]
    learning: bool
    window: Window


def _prepared(name: str, a: Tensor, b: Tensor, arguments: tuple[Any, ...]) -> _Prepared:
    *kernel, penalties, tol, max_iter, progress, slack, learning = arguments
    job, penalties = Job(name, tol, max_iter, progress), [rho or math.inf for rho in penalties]
    operator = KernelOperator.of(*kernel).bound(a.shape[-3])
    window = rooms_of(operator, a, b, by_mass=job.tol > 0)
    operator, a, b = operator.inside(window), window.crop(a.detach()), window.crop(b.detach())
    check_measures(job, operator, a, b, penalties, slack)
    return _Prepared(job, operator, a, b, penalties, learning, window)


def _as(like: Tensor, *tensors: Tensor) -> list[Tensor]:
    return [tensor.to(like.dtype).contiguous() for tensor in tensors]


def _on_grid(like: Tensor, window: Window, *fields: Tensor) -> list[Tensor]:
    """Return fields that may be folded on the whole map, in the type of this one."""
    return [window.paste(unfolded(field, like.shape[-3])) for field in _as(like, *fields)]


def _transport(a: Tensor, b: Tensor, *arguments: Any) -> tuple[Tensor, ...]:
    *settings, init, fixed_types = arguments
    job, operator, a, b, penalties, learning, window = _prepared("sinkhorn", a, b, tuple(settings))
    if init is not None:
        check_values(init, "init", signed=True)
        init = window.crop(init)
    with job.solving(problems(a, b).numel()):
        found, doubtful = solve_transport_to_value(job, operator, a, b, penalties, learning, init)
    found = with_mass_product(found, operator, a, b, penalties, learning)
    value, geometry_slope = found.value, found.geometry_slope
    (residual,) = _as(a, found.residual)
    job.converged(residual)
    # A count is negative if max_iter has left the value in doubt; exports fix the outputs.
    counts = torch.full(value.shape, job.n_iter, device="cpu")
    if job.leaves_doubt:
        counts = counts.where(~doubtful.cpu(), -counts)
    logs = (
        window.paste(
            unfolded(log.to(widest(a) if fixed_types else log.dtype).contiguous(), a.shape[-3]),
            -math.inf,
        )
        for log in found.log_scalings
    )
    return (
        *_as(a, value),
        *_on_grid(a, window, *found.slopes),
        window.paste_flat(geometry_slope) if learning else geometry_slope,
        *_as(a, found.value_haar),
        *_on_grid(a, window, *found.potentials, *found.marginals),
        *logs,
        residual,
        counts,
    )


def _sloped(arguments: tuple[Any, ...]) -> tuple[bool, ...]:
    """Return whether a divergence is to give each slope. The dispatcher leaves out defaults."""
    return (*arguments[KERNEL_AND_SETTINGS:], True, True)[:2]


def _divergence(a: Tensor, b: Tensor, *arguments: Any) -> tuple[Tensor, ...]:
    sloped = _sloped(arguments)
    settings = arguments[:KERNEL_AND_SETTINGS]
    job, operator, a, b, penalties, learning, window = _prepared(
        "sinkhorn_divergence", a, b, settings
    )
    with job.solving(sum(problems(*term).numel() for term in ((a, b), (a, a), (b, b)))):
        first, second = folded(operator, a, b)
        found = solve_divergence(job, operator, first, second, penalties, learning, sloped)
    job.converged(found.residual.to(a.dtype))
    slopes = (
        _on_grid(a, window, slope)[0] if wanted else a.new_zeros(found.value.shape)
        for slope, wanted in zip(found.slopes, sloped, strict=True)
    )
    return (
        *_as(a, found.value),
        *slopes,
        window.paste_flat(found.geometry_slope) if learning else found.geometry_slope,
    )


def _fake_divergence(a: Tensor, b: Tensor, *arguments: Any) -> tuple[Tensor, ...]:
    batch, (geometry, *_, learning) = problems(a, b), arguments[:KERNEL_AND_SETTINGS]
    count = len(geometry) if learning else 4
    slopes = (a.new_empty((*batch, *a.shape[-3:] * wanted)) for wanted in _sloped(arguments))
    return a.new_empty(batch), *slopes, a.new_empty((*batch, count), dtype=widest(a), device="cpu")


def _fake_transport(a: Tensor, b: Tensor, *arguments: Any) -> tuple[Tensor, ...]:
    value, field, *others = _fake_divergence(a, b, *arguments[:KERNEL_AND_SETTINGS])
    return (
        value,
        field,
        *others,
        torch.empty_like(value),
        *(torch.empty_like(field) for _ in range(4)),
        *(torch.empty_like(field, dtype=widest(a)) for _ in range(2)),
        torch.empty_like(value),
        torch.empty_like(value, dtype=torch.int64, device="cpu"),
    )


def _slopes(saved: Saved) -> tuple[Tensor, ...]:
    def views(*slopes: Tensor) -> list[Tensor]:
        return [slope.view_as(slope) for slope in slopes]

    return last_derivative("a transport value", views, *saved.outputs[1:4])


def _backward(saved: Saved, grad: Tensor) -> list[Tensor | None]:
    """Return the gradients from the saved slopes.

    Autograd sums them over any axes that were broadcast.
    """
    slope_a, slope_b, geometry_slope = _slopes(saved)
    return [
        grad[..., None, None, None] * slope_a if saved.wanted[0] else None,
        grad[..., None, None, None] * slope_b if saved.wanted[1] else None,
        grad[..., None].cpu() * geometry_slope if saved.wanted[2] else None,
    ]


def _jvp(saved: Saved, *tangents: Tensor | None) -> Tensor:
    slopes = _slopes(saved)
    terms = zip(slopes, tangents, (GRID, GRID, (-1,)), strict=False)
    return total(*((s * t).sum(axes).to(slopes[0]) for s, t, axes in terms if t is not None))


def _define(
    signature: str, outputs: int, kernel: Any, fake: Callable[..., Any], *fields: int
) -> Operator:
    return Operator(
        f"{signature} -> ({', '.join(['Tensor'] * outputs)})",
        kernel,
        fake=fake,
        fields=fields,
        backward=_backward,
        jvp=_jvp,
        kept_outputs=(1, 2, 3),
    )


_INPUTS = f"Tensor a, Tensor b, {SCHEMA}, {SETTINGS}"
_TRANSPORT = f"_transport({_INPUTS}, Tensor? init, bool fixed_types)"
transport = _define(_TRANSPORT, 13, _transport, _fake_transport, 0, 1, 12)
_DIVERGENCE = f"_divergence({_INPUTS}, bool slope_by_a=True, bool slope_by_b=True)"
divergence = _define(_DIVERGENCE, 4, _divergence, _fake_divergence, 0, 1)
