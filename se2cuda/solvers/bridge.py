"""The whole course of a transport along paths: its measure at each time, and sampled paths."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from se2cuda import _inputs
from se2cuda._inputs import capturing, positive
from se2cuda._memory import require_memory
from se2cuda._stored import State, Stored, described
from se2cuda._torch_private import in_torch_func
from se2cuda._transforms import (
    Gradient,
    last_derivative,
    undifferentiated,
    untraced,
    with_gradient,
)
from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.path import PathKernel
from se2cuda.kernels.path_form import Paths
from se2cuda.solvers.crowding import Crowd
from se2cuda.solvers.dual import Scalings, Transport, read_transport
from se2cuda.solvers.engine.memory import loop_memory
from se2cuda.solvers.job import MAX_ITER, Job, rows
from se2cuda.solvers.sampling import as_origin, draw, draw_paths, poses_of, require_room_to_sample
from se2cuda.solvers.transport_solve import (
    FIELDS_A_PROBLEM,
    FIXED,
    as_ends,
    check_measures,
    problems,
    solve_transport,
)

KEPT_FIELDS = 4  # for each problem, beside its measures: a scaling in float64, and two slopes
# The pressures of a sweep and of the points around it, in fields of one slice for each time.
PRESSURES = 9


class _Plan(NamedTuple):
    """What the paths of one problem are drawn from."""

    operator: KernelOperator
    log_v: Tensor


@dataclass(frozen=True, repr=False)
class BridgeResult(Stored):
    """A transport along paths. Only `value` is differentiable, and only once.

    Attributes:
        measures: the masses at each time, [..., steps + 1, N, H, W], from a to b.
        value: that of `sinkhorn`, [...]; with a cap, the least that keeps to it.
        residual: the L1 error of the two ends, or of the cap at any one time, as a share of the
            mass, [...].
        n_iter: the iterations that the slowest problem took. Each walks the steps twice, or with a
            cap three times.
        converged: residual <= tol, [...].
    """

    measures: Tensor
    value: Tensor
    residual: Tensor
    n_iter: int
    converged: Tensor
    _plans: list[_Plan] = field(default_factory=list, init=False)

    def _to_store(self) -> State:
        """Detach a copy from the graph, which could not be copied."""
        kernels = described([plan.operator for plan in self._plans])
        plans = [(kernel, plan.log_v) for kernel, plan in zip(kernels, self._plans, strict=True)]
        return vars(self) | {"value": self.value.detach(), "_plans": plans}

    def _restore(self, state: State) -> None:
        kernels = KernelOperator.restored([kernel for kernel, _ in state["_plans"]])
        plans = map(_Plan, kernels, [log_v for _, log_v in state["_plans"]])
        vars(self).update(state, _plans=list(plans))

    def sample_paths(
        self,
        count: int,
        *,
        origin: Sequence[float] = (0.0, 0.0),
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Return independent paths, as poses [..., count, steps + 1, 3] of (x, y, theta).

        Their poses at each time follow `measures`. A cap holds for all of them together, on
        average; it does not keep two paths apart.

        Args:
            count: how many to draw for each problem.
            origin, generator: as for `sample_poses`.
        """
        count, corner = _inputs.count(count, "count", 0), as_origin(origin)
        return _paths(self._plans, self.measures, count, corner, generator)

    def __repr__(self) -> str:
        return f"BridgeResult(value={self.value}, residual={self.residual}, n_iter={self.n_iter})"


@undifferentiated("sample_paths")
def _paths(
    plans: list[_Plan],
    measures: Tensor,
    count: int,
    origin: tuple[float, float],
    generator: torch.Generator | None,
) -> Tensor:
    *batch, times = measures.shape[:-3]
    require_room_to_sample("sample_paths", measures.select(-4, 0), math.prod(batch) * count * times)
    poses = measures.new_empty(math.prod(batch), count, times, 3)
    starts = measures.select(-4, 0).reshape(-1, *measures.shape[-3:])
    for own, start, (operator, log_v) in zip(poses, starts, plans, strict=True):
        cells = draw_paths(operator, draw(start.flatten(), count, generator), log_v, generator)
        own.copy_(poses_of(cells, start, operator.spacing, origin))
    return poses.view(*batch, count, times, 3)


def _under_cap(
    job: Job,
    operator: KernelOperator,
    a: Tensor,
    b: Tensor,
    cap: float,
    learning: bool,
    room: Tensor,
) -> tuple[KernelOperator, Transport]:
    """Return the kernel with the pressures that keep to the cap, and the transport under it."""
    start = Job(job.name, job.tol, max(job.max_iter // 2, 1), lambda n, _: job.report(1, n, 1.0))
    free = solve_transport(start, operator, a, b, FIXED).log_scalings
    (log_u, log_v, pressures), residual = Crowd(operator, a, b, cap, room).solve(
        job, *free, start.n_iter
    )
    operator = operator._replace(form=cast(Paths, operator.form).under(pressures))
    least = log_v.new_full((), residual)
    scalings = Scalings((log_u, log_v), (None, None), least, least)
    found = read_transport(operator, a, b, FIXED, scalings, learning)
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
    cap: float | None  # of the mass at a position
    slack: float  # the share by which the masses may differ
    learning: bool  # whether the running cost needs its gradient
    plans: list[_Plan] = field(default_factory=list)
    measures: Tensor = field(init=False)
    residual: Tensor = field(init=False)

    def _require_memory(self, operator: KernelOperator, count: int, like: Tensor) -> None:
        grid, times = like.shape[-3:], cast(Paths, operator.form).steps + 1
        fields: float = count * (times + KEPT_FIELDS) + times * self.learning + FIELDS_A_PROBLEM
        if self.cap:
            fields += (count + PRESSURES) * times / grid[0]
        loop = loop_memory(operator, 1, 1, grid, like, self.job.tol)
        require_memory(
            "bridge", int(fields * grid.numel() * like.element_size()) + loop, like.device
        )

    def __call__(self, a: Tensor, b: Tensor, geometry: Tensor | None) -> tuple[Tensor, Gradient]:
        a, b, job, batch, grid = a.detach(), b.detach(), self.job, problems(a, b), a.shape[-3:]
        operator, count = self.kernel._replace(geometry=geometry).bound(grid[0]), batch.numel()
        self._require_memory(operator, count, a)
        check_measures(job, operator, a, b, FIXED, self.slack)
        times = cast(Paths, operator.form).steps + 1
        measures, (value, residual) = a.new_empty(count, times, *grid), a.new_empty(2, count)
        slopes, by_cost = a.new_empty(2, count, *grid), []
        for k in range(count):
            first, second = (rows(x, 3, batch, slice(k, k + 1))[0] for x in (a, b))
            if self.cap:
                own, found = _under_cap(
                    job, operator, first, second, self.cap, self.learning, measures[k]
                )
            else:
                own = operator
                found = solve_transport(job, own, first, second, FIXED, learning=self.learning)
            _fill_measures(own, found, measures[k])
            value[k], residual[k] = found.value, found.residual
            slopes[:, k] = torch.stack(found.slopes)
            self.plans.append(_Plan(own, found.log_scalings[1]))
            by_cost.append(found.geometry_slope)
        self.measures, self.residual = measures.view(*batch, times, *grid), residual.view(batch)

        def gradient(cotangent: Tensor) -> tuple[Tensor | None, ...]:
            by_a, by_b = (slopes * cotangent.reshape(-1, 1, 1, 1)).view(2, *batch, *grid)
            shares = cotangent.flatten().cpu().double()
            own = shares @ torch.stack(by_cost) if self.learning and count else None
            return by_a.sum_to_size(a.shape), by_b.sum_to_size(b.shape), own

        return value.view(batch).clone(), gradient


@untraced("bridge")
def bridge(
    a: Any,
    b: Any,
    kernel: PathKernel,
    *,
    density_cap: float | None = None,
    tol: float = 1e-3,
    max_iter: int = MAX_ITER,
    progress: bool = False,
) -> BridgeResult:
    """Transport a to b along the kernel's paths, and return the measure at every time.

    It needs about one field of memory for each time, and checks that first.

    Args:
        a, b: [..., N, H, W], masses per cell with equal totals. Their batch axes broadcast.
        kernel: the paths, with their walls and costs.
        density_cap: the most mass per area, over all headings, at the times between the two ends.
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
    solve = _Bridges(job, operator, cap, slack, learning)
    with job.solving(problems(a, b).numel()):
        value = with_gradient("bridge", solve, a, b, operator.geometry)
    measures, residual = solve.measures, solve.residual
    if in_torch_func():  # which would take a detached tensor for one with a slope of zero
        (measures,) = last_derivative("bridge, by its value,", lambda _: [solve.measures], value)
    result = BridgeResult(measures, value, residual, job.n_iter, job.converged(residual))
    result._plans.extend(solve.plans)
    return result
