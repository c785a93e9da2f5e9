"""Solves a transport along paths for its measure at each time."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from se2cuda._inputs import capturing, positive
from se2cuda._memory import require_memory
from se2cuda._torch_private import in_torch_func
from se2cuda._transforms import Gradient, last_derivative, untraced, with_gradient_and_report
from se2cuda.autodiff import values
from se2cuda.autodiff.values import Ends, Transport, Wanted, read_transport, with_mass_product
from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.window import Window
from se2cuda.paths.crowding import Crowd
from se2cuda.paths.form import OCCUPANCY_FIELDS, Paths
from se2cuda.paths.kernel import PathKernel
from se2cuda.paths.results import BridgeResult, Plan
from se2cuda.solvers.job import MAX_ITER, Effort, Job, rows
from se2cuda.solvers.plans import solve_transport
from se2cuda.solvers.request import (
    TRANSPORT_FIELDS,
    Footprint,
    as_ends,
    as_penalties,
    transport_request,
)
from se2cuda.solvers.value_error import solve_to_value

KEPT_FIELDS = 4  # for each problem, beside its measures: a scaling in float64, and two gradients
# The pressures of a sweep and of the points around it, in fields of one slice for each time.
PRESSURES = 9


def _under_cap(
    job: Job, ends: Ends, cap: float, wanted: Wanted, room: Tensor
) -> tuple[KernelOperator, Transport, Effort]:
    """Return the kernel with the pressures that keep to the cap, and the transport under it."""
    start = Job(job.name, job.tol, max(job.max_iter // 2, 1), lambda n, _: job.report(1, n, 1.0))
    free, effort = solve_transport(start, ends, Wanted())
    crowd = Crowd(ends, cap, room)
    (log_u, log_v, pressures), residual, effort = crowd.solve(
        job, *free.log_scalings, effort.n_iter
    )
    job.finish(1, effort.n_iter)
    operator = ends.operator._replace(form=cast(Paths, ends.operator.form).under(pressures))
    seen = operator(log_v, adjoint=True), operator(log_u)
    plan = values.Plan((log_u, log_v), seen, log_v.new_full((), residual))
    found = read_transport(ends._replace(operator=operator), plan, wanted)
    paid = operator.eps * cap * pressures.sum(dtype=found.value.dtype)
    return operator, replace(found, value=found.value + paid), effort


def _fill_measures(operator: KernelOperator, found: Transport, output: Tensor) -> None:
    (log_u, log_v), form = found.log_scalings, cast(Paths, operator.form)
    if log_u.dtype == output.dtype:
        form.fill_measures(log_u, log_v, operator.backend, output)
    else:
        require_memory("bridge", len(output) * log_u.nbytes, output.device)
        output.copy_(
            form.fill_measures(log_u, log_v, operator.backend, log_u.new_empty(output.shape))
        )


class _Solved(NamedTuple):
    """All of some bridges but their values."""

    measures: Tensor
    window: Window  # of the map, which is all that the measures fill
    plans: list[Plan]
    residual: Tensor
    is_doubtful: Tensor
    effort: Effort


@dataclass(frozen=True)
class _Bridges:
    """Solves one problem after another."""

    job: Job
    kernel: KernelOperator
    penalties: list[float]
    cap: float | None  # of the mass at a position
    slack: float  # the share by which the masses may differ
    wanted: Wanted

    def _footprint(self, count: int, times: int, orientations: int) -> Footprint:
        at_work = TRANSPORT_FIELDS + OCCUPANCY_FIELDS * times * self.wanted.by_geometry
        pressures = (count + PRESSURES) * times / orientations if self.cap else 0
        fields = times + KEPT_FIELDS + (at_work + pressures) / max(count, 1)
        return Footprint(count, results=fields, one_by_one=True)

    def _solve(self, ends: Ends, measures: Tensor) -> tuple[Plan, Transport, Effort, Tensor | bool]:
        """Fill the measures of one problem. The last result is whether its value is in doubt."""
        operator, is_doubtful = ends.operator, cast(Tensor | bool, False)
        if self.cap and ends.a.any() and ends.b.any():
            operator, found, effort = _under_cap(self.job, ends, self.cap, self.wanted, measures)
        else:
            found, effort, is_doubtful = solve_to_value(self.job, ends, self.wanted)
        _fill_measures(operator, found, measures)
        plan = Plan(operator, found.log_scalings[1])
        return plan, with_mass_product(found, ends, self.wanted), effort, is_doubtful

    def __call__(
        self, a: Tensor, b: Tensor, geometry: Tensor | None
    ) -> tuple[Tensor, Gradient, _Solved]:
        given = Ends(
            self.kernel._replace(geometry=geometry).bound(a.shape[-3]), a, b, self.penalties
        )
        batch, times = given.batch, cast(Paths, given.operator.form).steps + 1
        count, shapes = batch.numel(), (a.shape, b.shape)
        footprint = self._footprint(count, times, a.shape[-3])
        request, ends = transport_request(self.job, given, self.slack, footprint)
        grid, plans, by_cost, effort = ends.a.shape[-3:], [], [], Effort()
        measures, (value, residual) = a.new_empty(count, times, *grid), a.new_empty(2, count)
        gradients, is_doubtful = a.new_empty(2, count, *grid), a.new_zeros(count, dtype=torch.bool)
        for k in range(count):
            first, second = (rows(x, 3, batch, slice(k, k + 1))[0] for x in request.measures)
            plan, found, own, is_doubtful[k] = self._solve(
                ends._replace(a=first, b=second), measures[k]
            )
            value[k], residual[k], effort = found.value, found.residual, effort.beside(own)
            gradients[:, k] = torch.stack(found.gradients)
            plans.append(plan)
            by_cost.append(found.by_geometry)

        def gradient(cotangent: Tensor) -> tuple[Tensor | None, ...]:
            both = request.on_the_map(gradients * cotangent.reshape(-1, 1, 1, 1))
            by_a, by_b = both.view(2, *batch, *both.shape[-3:])
            by_geometry = None
            if self.wanted.by_geometry and count:
                by_geometry = request.by_geometry(
                    cotangent.flatten().cpu().double() @ torch.stack(by_cost)
                )
            return by_a.sum_to_size(shapes[0]), by_b.sum_to_size(shapes[1]), by_geometry

        assert request.window is not None
        numbers = residual.view(batch), is_doubtful.view(batch), effort
        solved = _Solved(measures.view(*batch, times, *grid), request.window, plans, *numbers)
        return value.view(batch).clone(), gradient, solved


@untraced("bridge")
def bridge(
    a: Any,
    b: Any,
    kernel: PathKernel,
    *,
    density_cap: float | None = None,
    marginal_penalty: float | tuple[float | None, float | None] | None = None,
    tol: float = 1e-3,
    max_iter: int = MAX_ITER,
    progress: bool = False,
) -> BridgeResult:
    """Transport a to b along the kernel's paths, and return the measure at every time.

    It needs about one field of memory for each time, and checks that first.

    Args:
        a, b: [..., N, H, W], masses per cell. Their batch axes broadcast.
        kernel: the paths, with their walls and costs.
        density_cap: the most mass per area, over all headings, at the times between the two ends.
        marginal_penalty: as for `sinkhorn`, for people who enter or leave the view. The measures
            are then those of the mass that goes the whole way.
        tol, max_iter, progress: as for `barycenter`.

    Returns:
        A `BridgeResult`.

    Raises:
        ValueError: if mass lies in a wall, or cannot get from a to b. The message says why.
    """
    if not isinstance(kernel, PathKernel) or kernel._is_supplied:
        raise TypeError(f"kernel must be a PathKernel, not {type(kernel).__name__}")
    a, b, slack = as_ends(a, b)
    job, operator = Job.checked("bridge", tol, max_iter, progress), kernel._operator()
    cap = None if density_cap is None else positive(density_cap, "density_cap") * kernel.spacing**2
    if capturing(a) and cap:
        raise ValueError("a bridge with a density_cap cannot be captured in a CUDA graph")
    learning = operator.geometry is not None and operator.geometry.requires_grad
    penalties, wanted = as_penalties(marginal_penalty), Wanted((True, True), learning)
    with job.solving(Ends(operator, a, b).batch.numel()) as job:
        solve = _Bridges(job, operator, penalties, cap, slack, wanted)
        value, solved = with_gradient_and_report("bridge", solve, a, b, operator.geometry)
    measures = solved.measures
    if in_torch_func():  # which would take a detached tensor for one with a gradient of zero
        (measures,) = last_derivative("bridge, by its value,", lambda _: [solved.measures], value)
    converged = job.verdict(solved.residual, solved.effort) & ~solved.is_doubtful
    result = BridgeResult(measures, value, solved.residual, solved.effort.n_iter, converged)
    return result._solved_in(solved.window, solved.plans)
