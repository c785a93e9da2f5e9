"""A whole transport solve as one operator, which is all that a compiler or a transform sees of it.

Each returns a value, its gradients by a, b and the geometry, and then anything else. At the optimum
those gradients are known from the plan alone (the envelope theorem), so nothing is unrolled.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import GRID, broadcast, check_values, widest
from se2cuda._operators import Operator, Saved, total
from se2cuda._transforms import last_derivative
from se2cuda.autodiff.values import Ends, Transport, Wanted, with_mass_product
from se2cuda.kernels.operator import SCHEMA, KernelOperator
from se2cuda.solvers.divergence import solve_divergence
from se2cuda.solvers.job import Job
from se2cuda.solvers.request import Request, transport_request
from se2cuda.solvers.value_error import solve_to_value

# A penalty of 0 stands for none. slack is how far the masses may differ without one.
SETTINGS = "float[] penalties, float tol, int max_iter, bool progress, float slack, bool learning"
KERNEL_AND_SETTINGS = 10  # how many arguments those two are


def _prepared(
    name: str, a: Tensor, b: Tensor, settings: Sequence[Any]
) -> tuple[Job, Request, Ends]:
    *kernel, penalties, tol, max_iter, progress, slack, _ = settings
    job, operator = Job.checked(name, tol, max_iter, progress), KernelOperator.of(*kernel)
    given = Ends(operator.bound(a.shape[-3]), a, b, [rho or math.inf for rho in penalties])
    return job, *transport_request(job, given, slack)


def _on_the_map(request: Request, *fields: Tensor) -> list[Tensor]:
    """Return the results in the type of the input."""
    return [request.on_the_map(x.to(request.measures[0].dtype).contiguous()) for x in fields]


def _with_gradients(request: Request, found: Transport, wanted: Wanted) -> list[Tensor]:
    """Return the first outputs of either operator."""
    value = found.value.to(request.measures[0].dtype).contiguous()
    each = zip(found.gradients, wanted.gradients, strict=True)
    gradients = (_on_the_map(request, x)[0] if own else torch.zeros_like(value) for x, own in each)
    by_geometry = (
        request.by_geometry(found.by_geometry) if wanted.by_geometry else found.by_geometry
    )
    return [value, *gradients, by_geometry]


def _transport(a: Tensor, b: Tensor, *arguments: Any) -> tuple[Tensor, ...]:
    *settings, potential, fixed_types = arguments
    job, request, ends = _prepared("sinkhorn", a, b, settings)
    wanted, log_v = Wanted((True, True), settings[-1], value_haar=True), None
    if potential is not None:
        check_values(potential, "init", signed=True)
        log_v = ends.b.log() + request.cropped(potential) / ends.operator.eps
    with job.solving(ends.batch.numel()) as job:
        found, effort, doubtful = solve_to_value(job, ends, wanted, log_v=log_v)
    residual = found.residual.to(a.dtype)
    job.verdict(residual, effort)
    # A count is negative if max_iter has left the value in doubt; exports fix the outputs.
    counts = torch.full(residual.shape, effort.n_iter, device="cpu")
    counts = counts.where(~doubtful.cpu(), -counts) if effort.unmet else counts
    logs = (x.to(widest(a) if fixed_types else x.dtype).contiguous() for x in found.log_scalings)
    return (
        *_with_gradients(request, with_mass_product(found, ends, wanted), wanted),
        found.value_haar.to(a.dtype).clone(),
        *_on_the_map(request, *found.potentials, *found.marginals),
        *(request.on_the_map(x, -math.inf) for x in logs),
        residual,
        counts,
    )


def _by_measures(arguments: tuple[Any, ...]) -> tuple[bool, ...]:
    """Return whether a divergence is to give each gradient. The dispatcher leaves out defaults."""
    return (*arguments[KERNEL_AND_SETTINGS:], True, True)[:2]


def _divergence(a: Tensor, b: Tensor, *arguments: Any) -> tuple[Tensor, ...]:
    settings = arguments[:KERNEL_AND_SETTINGS]
    job, request, ends = _prepared("sinkhorn_divergence", a, b, settings)
    wanted = Wanted(_by_measures(arguments), settings[-1])
    with job.solving(ends.batch.numel() + a.shape[:-3].numel() + b.shape[:-3].numel()) as job:
        found, effort = solve_divergence(job, ends, wanted)
    job.verdict(found.residual.to(a.dtype), effort)
    return tuple(_with_gradients(request, found, wanted))


def _fake_divergence(a: Tensor, b: Tensor, *arguments: Any) -> tuple[Tensor, ...]:
    batch, (geometry, *_, learning) = (
        broadcast(a=a.shape[:-3], b=b.shape[:-3]),
        arguments[:KERNEL_AND_SETTINGS],
    )
    count = len(geometry) if learning else 4
    gradients = (
        a.new_empty((*batch, *a.shape[-3:] * wanted)) for wanted in _by_measures(arguments)
    )
    return (
        a.new_empty(batch),
        *gradients,
        a.new_empty((*batch, count), dtype=widest(a), device="cpu"),
    )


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


def _gradients(saved: Saved) -> tuple[Tensor, ...]:
    def views(*gradients: Tensor) -> list[Tensor]:
        return [gradient.view_as(gradient) for gradient in gradients]

    return last_derivative("a transport value", views, *saved.outputs[1:4])


def _backward(saved: Saved, grad: Tensor) -> list[Tensor | None]:
    """Return the gradients from the saved gradients.

    Autograd sums them over any axes that were broadcast.
    """
    by_a, by_b, by_geometry = _gradients(saved)
    return [
        grad[..., None, None, None] * by_a if saved.wanted[0] else None,
        grad[..., None, None, None] * by_b if saved.wanted[1] else None,
        grad[..., None].cpu() * by_geometry if saved.wanted[2] else None,
    ]


def _jvp(saved: Saved, *tangents: Tensor | None) -> Tensor:
    gradients = _gradients(saved)
    terms = zip(gradients, tangents, (GRID, GRID, (-1,)), strict=False)
    return total(*((s * t).sum(axes).to(gradients[0]) for s, t, axes in terms if t is not None))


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
