"""Solves a transport along paths for its measure at each time."""

from dataclasses import dataclass, field
from typing import Any, cast

import torch
from torch import Tensor

from se2cuda._inputs import capturing, positive
from se2cuda._memory import require_memory
from se2cuda._torch_private import in_torch_func
from se2cuda._transforms import (
    Gradient,
    last_derivative,
    untraced,
    with_gradient,
)
from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.path import PathKernel
from se2cuda.kernels.path_form import OCCUPANCY_FIELDS, Paths
from se2cuda.kernels.window import Window
from se2cuda.solvers.bridge_result import BridgeResult, Plan
from se2cuda.solvers.crowding import Crowd
from se2cuda.solvers.dual import Scalings, Transport, read_transport, with_mass_product
from se2cuda.solvers.engine.memory import loop_memory
from se2cuda.solvers.job import MAX_ITER, Job, rows
from se2cuda.solvers.reach import rooms_of
from se2cuda.solvers.transport_solve import (
    FIELDS_A_PROBLEM,
    as_ends,
    check_measures,
    problems,
    solve_transport,
)
from se2cuda.solvers.validation import as_penalties
from se2cuda.solvers.value_error import solve_transport_to_value

KEPT_FIELDS = 4  # for each problem, beside its measures: a scaling in float64, and two slopes
# The pressures of a sweep and of the points around it, in fields of one slice for each time.
PRESSURES = 9


def _under_cap(
    job: Job,
    operator: KernelOperator,
    a: Tensor,
    b: Tensor,
    penalties: list[float],
    cap: float,
    learning: bool,
    room: Tensor,
) -> tuple[KernelOperator, Transport]:
    """Return the kernel with the pressures that keep to the cap, and the transport under it."""
    start = Job(job.name, job.tol, max(job.max_iter // 2, 1), lambda n, _: job.report(1, n, 1.0))
    free = solve_transport(start, operator, a, b, penalties).log_scalings
    crowd = Crowd(operator, a, b, penalties, cap, room)
    (log_u, log_v, pressures), residual = crowd.solve(job, *free, start.n_iter)
    operator = operator._replace(form=cast(Paths, operator.form).under(pressures))
    least = log_v.new_full((), residual)
    scalings = Scalings((log_u, log_v), (None, None), least, least)
    found = read_transport(operator, a, b, penalties, scalings, learning)
    found.value.add_(pressures.sum(dtype=found.value.dtype), alpha=operator.eps * cap)
    return operator, found


def _fill_measures(operator: KernelOperator, found: Transport, output: Tensor) -> None:
    (log_u, log_v), form = found.log_scalings, cast(Paths, operator.form)
    if log_u.dtype == output.dtype:
        form.fill_measures(log_u, log_v, operator.backend, output)
    else:
        require_memory("bridge", len(output) * log_u.nbytes, output.device)
        output.copy_(
            form.fill_measures(log_u, log_v, operator.backend, log_u.new_empty(output.shape))
        )


@dataclass
class _Bridges:
    """Solves one problem after another, and keeps all that is not the value."""

    job: Job
    kernel: KernelOperator
    penalties: list[float]
    cap: float | None  # of the mass at a position
    slack: float  # the share by which the masses may differ
    learning: bool  # whether the running cost needs its gradient
    plans: list[Plan] = field(default_factory=list)
    window: Window = field(init=False)  # of the map, which is all that the measures fill
    measures: Tensor = field(init=False)
    residual: Tensor = field(init=False)
    is_doubtful: Tensor = field(init=False)

    def _require_memory(self, operator: KernelOperator, count: int, like: Tensor) -> None:
        grid, times = like.shape[-3:], cast(Paths, operator.form).steps + 1
        fields: float = count * (times + KEPT_FIELDS) + FIELDS_A_PROBLEM
        fields += OCCUPANCY_FIELDS * times * self.learning
        if self.cap:
            fields += (count + PRESSURES) * times / grid[0]
        loop = loop_memory(operator, 1, 1, grid, like, self.job.tol)
        require_memory(
            "bridge", int(fields * grid.numel() * like.element_size()) + loop, like.device
        )

    def _solve(
        self, operator: KernelOperator, a: Tensor, b: Tensor, measures: Tensor
    ) -> tuple[Transport, Tensor | bool]:
        """Fill the measures of one problem. Return it, and whether its value is in doubt."""
        problem, own = (self.job, operator, a, b, self.penalties), operator
        is_doubtful: Tensor | bool = False
        if self.cap and a.any() and b.any():
            own, found = _under_cap(*problem, self.cap, self.learning, measures)
        else:
            found, is_doubtful = solve_transport_to_value(*problem, self.learning)
        _fill_measures(own, found, measures)
        self.plans.append(Plan(own, found.log_scalings[1]))
        return with_mass_product(found, operator, a, b, self.penalties, self.learning), is_doubtful

    def __call__(self, a: Tensor, b: Tensor, geometry: Tensor | None) -> tuple[Tensor, Gradient]:
        shapes, batch = (a.shape, b.shape), problems(a, b)
        operator, count = self.kernel._replace(geometry=geometry).bound(a.shape[-3]), batch.numel()
        self.window = window = rooms_of(operator, a, b, by_mass=self.job.tol > 0)
        operator, a, b = operator.inside(window), window.crop(a.detach()), window.crop(b.detach())
        self._require_memory(operator, count, a)
        check_measures(self.job, operator, a, b, self.penalties, self.slack)
        grid, times = a.shape[-3:], cast(Paths, operator.form).steps + 1
        measures, (value, residual) = a.new_empty(count, times, *grid), a.new_empty(2, count)
        slopes, by_cost = a.new_empty(2, count, *grid), []
        is_doubtful = torch.zeros_like(value, dtype=torch.bool)
        for k in range(count):
            first, second = (rows(x, 3, batch, slice(k, k + 1))[0] for x in (a, b))
            found, is_doubtful[k] = self._solve(operator, first, second, measures[k])
            value[k], residual[k] = found.value, found.residual
            slopes[:, k] = torch.stack(found.slopes)
            by_cost.append(found.geometry_slope)
        self.measures = measures.view(*batch, times, *grid)
        self.residual, self.is_doubtful = residual.view(batch), is_doubtful.view(batch)

        def gradient(cotangent: Tensor) -> tuple[Tensor | None, ...]:
            both = window.paste(slopes * cotangent.reshape(-1, 1, 1, 1))
            by_a, by_b = both.view(2, *batch, *both.shape[-3:])
            shares = cotangent.flatten().cpu().double()
            own = (
                window.paste_flat(shares @ torch.stack(by_cost))
                if self.learning and count
                else None
            )
            return by_a.sum_to_size(shapes[0]), by_b.sum_to_size(shapes[1]), own

        return value.view(batch).clone(), gradient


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
    job, operator = Job("bridge", tol, max_iter, progress), kernel._operator()
    cap = None if density_cap is None else positive(density_cap, "density_cap") * kernel.spacing**2
    if capturing(a) and cap:
        raise ValueError("a bridge with a density_cap cannot be captured in a CUDA graph")
    learning = operator.geometry is not None and operator.geometry.requires_grad
    solve = _Bridges(job, operator, as_penalties(marginal_penalty), cap, slack, learning)
    with job.solving(problems(a, b).numel()):
        value = with_gradient("bridge", solve, a, b, operator.geometry)
    measures, residual = solve.measures, solve.residual
    if in_torch_func():  # which would take a detached tensor for one with a slope of zero
        (measures,) = last_derivative("bridge, by its value,", lambda _: [solve.measures], value)
    converged = job.converged(residual) & ~solve.is_doubtful
    result = BridgeResult(measures, value, residual, job.n_iter, converged)
    return result._solved_in(solve.window, solve.plans)
