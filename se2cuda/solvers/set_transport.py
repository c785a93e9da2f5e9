"""`sinkhorn` and `sinkhorn_divergence` between sets of poses, with their gradients.

At the optimum those follow from the plan alone (the envelope theorem), so nothing is unrolled.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from se2cuda._inputs import as_tensor, broadcast, check_devices, check_values
from se2cuda._transforms import Gradient, untraced, with_gradient_and_report
from se2cuda.autodiff.values import Transport, Wanted, with_mass_product
from se2cuda.kernels.base import Kernel
from se2cuda.kernels.domain import SOURCE, TARGET
from se2cuda.kernels.pose_set import PoseSet
from se2cuda.solvers.divergence import warn_if_negative
from se2cuda.solvers.job import Job
from se2cuda.solvers.set_plans import SetTransport, are_equal, solve_sets_to_value
from se2cuda.solvers.set_request import SetRequest, operator_for_sets, slack_of, tensors_of
from se2cuda.solvers.set_results import PoseSetResult, SetPlan
from se2cuda.solvers.value_error import mean_mass

NAME = "a transport between sets"
SIDES = (SOURCE, TARGET), (SOURCE, SOURCE), (TARGET, TARGET)  # of the transports of a divergence


class _Report(NamedTuple):
    request: SetRequest
    found: Transport
    n_iter: int
    converged: Tensor


def _gradient(
    request: SetRequest, solved: Sequence[SetTransport], tensors: Sequence[Any]
) -> Gradient:
    """Return that of the first value, less half of any others, which are of each set to itself."""
    is_wanted = [x is not None and x.requires_grad for x in tensors]
    is_least = are_equal(request) & (len(solved) > 1)  # which terms solved differently may miss

    def gradient(cotangent: Tensor) -> list[Tensor | None]:
        scale = cotangent.reshape(-1, 1, 1).masked_fill(is_least[:, None, None], 0)
        between, *selves = solved
        found: list[Tensor | None] = [None] * 5
        for side in (SOURCE, TARGET):
            if is_wanted[2 * side]:
                by_poses = between.by_poses(side) - (selves[side].by_poses(side) if selves else 0)
                by_poses[:, :2] /= request.spacing
                found[2 * side] = request.as_given(side, scale * by_poses).mT
            if is_wanted[2 * side + 1]:
                own = sum(selves[side].found.gradients) / 2 if selves else 0
                by_weights = (between.found.gradients[side] - own)[:, 0]
                found[2 * side + 1] = request.as_given(side, (scale * by_weights)[:, 0])
        if is_wanted[4]:
            each = between.found.by_geometry - sum(own.found.by_geometry for own in selves) / 2
            found[4] = (scale[:, 0].cpu() * each).sum(0)
        return [None if x is None else x.to(like) for x, like in zip(found, tensors, strict=True)]

    return gradient


def _log_start(request: SetRequest, init: Any, weights: Tensor) -> Tensor:
    potential, b = as_tensor(init, "init").detach(), request.sets[TARGET]
    check_devices(b=weights, init=potential)
    batch = broadcast(init=potential.shape[:-1], measures=request.batch)
    if potential.shape[-1:] != weights.shape[-1:] or batch != request.batch:
        raise ValueError(f"init must have the shape of a potential, not {list(potential.shape)}")
    check_values(potential, "init", signed=True)
    potential = b.sorted(potential.expand(weights.shape).reshape(b.order.shape).to(weights))
    return (b.masses.log() + potential / request.operator.eps)[:, None, None]


def _solve(
    job: Job,
    sets: tuple[PoseSet, PoseSet],
    kernel: Kernel,
    penalties: list[float],
    is_divergence: bool,
    init: Any = None,
) -> tuple[Tensor, _Report]:
    operator, slack = operator_for_sets(kernel), slack_of(*sets)
    given = *tensors_of(*sets), operator.geometry
    is_learned = given[4] is not None and given[4].requires_grad
    wanted = Wanted((True, True), is_learned, value_haar=not is_divergence)

    def solve(*tensors: Any) -> tuple[Tensor, Gradient, _Report]:
        measures = [x.detach() for x in tensors[:4]]
        geometry = None if tensors[4] is None else tensors[4].detach()
        request = SetRequest.checked(
            job.name, operator._replace(geometry=geometry), measures, penalties, slack
        )
        log_v = None if init is None else _log_start(request, init, measures[3])
        solved = [SetTransport(request, own, wanted) for own in SIDES[: 3 if is_divergence else 1]]
        with job.solving(request.batch.numel() * len(solved)) as running:
            effort, doubtful = solve_sets_to_value(running, request, solved, log_v)
        (between, *selves), dtype = solved, measures[0].dtype
        residual = torch.stack([own.found.residual for own in solved]).amax(0)
        converged = job.verdict(residual.to(dtype).view(request.batch), effort)
        if selves:
            offset = (selves[0].found.value + selves[1].found.value) / 2
            value = (between.found.value - offset).masked_fill(are_equal(request), 0)
            if job.tol and not effort.unmet and converged.all():
                masses = mean_mass(between.ends)
                warn_if_negative(job, request.operator, value, offset, masses, between.ends.a)
        else:
            between.found = with_mass_product(between.found, between.ends, wanted)
            value = between.found.value
        report = _Report(
            request, between.found, effort.n_iter, converged & ~doubtful.view(request.batch)
        )
        value = value.to(dtype, copy=True).view(request.batch)
        return value, _gradient(request, solved, given), report

    return with_gradient_and_report(NAME, solve, *given)


@untraced(NAME)
def divergence_of_sets(
    job: Job, a: PoseSet, b: PoseSet, kernel: Kernel, penalties: list[float]
) -> Tensor:
    return _solve(job, (a, b), kernel, penalties, True)[0]


@untraced(NAME)
def transport_of_sets(
    job: Job, a: PoseSet, b: PoseSet, kernel: Kernel, penalties: list[float], init: Any
) -> PoseSetResult:
    value, (request, found, n_iter, converged) = _solve(job, (a, b), kernel, penalties, False, init)

    def by_row(fields: Sequence[Tensor]) -> list[Tensor]:
        return [request.as_given(side, x[:, 0, 0]).to(value.dtype) for side, x in enumerate(fields)]

    haar, residual = (
        x.to(value.dtype).view(request.batch) for x in (found.value_haar, found.residual)
    )
    log_u, log_v = (logs[:, 0, 0] for logs in found.log_scalings)
    plan = SetPlan(request, (log_u, log_v))
    (f, g), (marginal_a, marginal_b) = by_row(found.potentials), by_row(found.marginals)
    return PoseSetResult(
        value, haar, f, g, marginal_a, marginal_b, plan, residual, n_iter, converged
    )
