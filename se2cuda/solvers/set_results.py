"""A solved transport between sets of poses, and all that follows from its two scalings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from se2cuda import _inputs
from se2cuda._inputs import as_tensor, broadcast, check_devices
from se2cuda._stored import State, described
from se2cuda._transforms import Gradient, undifferentiated, untraced, with_gradient
from se2cuda.backends.pose_operations import MOVE, SQUARES
from se2cuda.geometry.pose_pairs import Move
from se2cuda.kernels.domain import SOURCE, TARGET
from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.pose_set import Sorted
from se2cuda.kernels.sampling import Generator, draw, draw_from_rows, require_room_to_sample
from se2cuda.kernels.sets import Sets, as_fields
from se2cuda.solvers.request import total_mass
from se2cuda.solvers.results import PlanOperator, SinkhornResult
from se2cuda.solvers.set_request import SetRequest

NAME = "the plan between two sets"


class SetPlan(PlanOperator):
    """The plan P as a matrix [..., m, n] that is never formed. It multiplies values [..., n]."""

    def __init__(self, request: SetRequest, logs: tuple[Tensor, Tensor]) -> None:
        self._request, self._logs = request, logs

    def _to_store(self) -> State:
        operator, spacing, batch, sets, penalties = self._request
        request = (
            described([operator])[0],
            spacing,
            tuple(batch),
            [*map(tuple, sets)],
            list(penalties),
        )
        return {"request": request, "logs": self._logs}

    def _restore(self, state: State) -> None:
        kernel, spacing, batch, (a, b), penalties = state["request"]
        operator, sets = KernelOperator.restored([kernel])[0], (Sorted(*a), Sorted(*b))
        self._request = SetRequest(operator, spacing, torch.Size(batch), sets, penalties)
        self._logs = state["logs"]

    @property
    def T(self) -> "SetPlan":
        (a, b), (log_u, log_v) = self._request.sets, self._logs
        return SetPlan(self._request._replace(sets=(b, a)), (log_v, log_u))

    def _domain(self) -> Sets:
        poses, masses, *_ = zip(*self._request.sets, strict=True)
        return Sets(self._request.operator, poses, masses)

    @untraced(NAME)
    def __matmul__(self, field: Any) -> Tensor:
        values, count = as_tensor(field, "field"), self._request.sets[TARGET].order.shape[1]
        check_devices(field=values, plan=self._logs[TARGET])
        if values.shape[-1:] != (count,):
            raise ValueError(f"field must end in [{count}], not be {list(values.shape)}")
        batch = broadcast(field=values.shape[:-1], plan=self._request.batch)

        def product(given: Tensor) -> tuple[Tensor, Gradient]:
            return self._moved(given.detach()), lambda cotangent: [
                self.T._moved(cotangent).to(given)
            ]

        return with_gradient(NAME, product, values.expand((*batch, count)))

    def _moved(self, values: Tensor) -> Tensor:
        """Return the product with values whose batch the plan's broadcasts to."""
        own, batch, (log_u, log_v) = self._request.batch, values.shape[:-1], self._logs
        taken = torch.arange(own.numel(), device=values.device).view(own).expand(batch).flatten()
        a, b = (Sorted._make(x[taken] for x in each) for each in self._request.sets)
        dtype = torch.promote_types(values.dtype, log_v.dtype)
        flat = b.sorted(values.reshape(b.order.shape).to(dtype))
        parts = torch.stack([flat, -flat], 1).clamp_min_(0).log_().add_(log_v[taken, None])
        parts = parts.where(b.masses[:, None] > 0, -math.inf)  # padding may hold anything
        domain = Sets(self._request.operator, (a.poses, b.poses), (a.masses, b.masses))
        sums = domain.apply(
            parts.nan_to_num(-math.inf, -math.inf, -math.inf)[:, :, None, None], SOURCE
        )
        rises, falls = (sums[:, :, 0, 0] + log_u[taken, None]).exp_().unbind(1)
        moved = (rises - falls).where((parts < math.inf).all(2).all(1, keepdim=True), math.nan)
        found = a.as_given(moved).view((*batch, a.order.shape[1]))
        return found.to(torch.promote_types(values.dtype, a.masses.dtype))

    @undifferentiated(NAME)
    def _means(self) -> Tensor:
        """Return the means of `PoseSum` for the rows of a, [..., MEANS, m], in pixels."""
        means = self._domain().means(as_fields(self._logs[TARGET]), SOURCE)
        return self._request.as_given(SOURCE, means)

    @undifferentiated("sample_pairs")
    def _pairs(self, marginal: Tensor, count: int, generator: Generator) -> Tensor:
        (a, b), form, spacing = self._request.sets, self._domain().form, self._request.spacing
        total_mass(marginal[..., None, None, :], "the plan")
        require_room_to_sample("sample_pairs", marginal, 2 * count * len(a.poses))
        pairs = a.poses.new_empty(len(a.poses), count, 2, 3)
        masses = a.sorted(marginal.reshape(a.order.shape))
        for k, own in enumerate(pairs):
            sources, others, logs = (
                draw(masses[k], count, generator),
                b.poses[k],
                self._logs[TARGET][k],
            )

            def log_rows(
                rows: Tensor, k: int = k, others: Tensor = others, logs: Tensor = logs
            ) -> Tensor:
                return logs - Move.between(a.poses[k, rows, None], others).cost(form)

            targets = draw_from_rows(log_rows, len(others), sources, generator)
            own.copy_(torch.stack([a.poses[k, sources], others[targets]], 1))
        pairs[..., :2] *= spacing
        return pairs.view((*self._request.batch, count, 2, 3))


@dataclass(frozen=True, repr=False)
class PoseSetResult(SinkhornResult):
    """A `SinkhornResult` between two `PoseSet`s, whose fields are by pose: [..., m] or [..., n].

    They are 0 in a row of padding that held NaN.

    Attributes:
        value, potential_a, potential_b, marginal_a, marginal_b: as for grids.
        residual, n_iter, converged: likewise.
        value_haar: takes each pose for a cell of volume 1.
        plan_operator: multiplies values [..., n].
    """

    plan_operator: SetPlan

    @cached_property
    def value_linear(self) -> Tensor:
        """The cost <C, P> of the plan, without its entropy. Not differentiable."""
        squares, domain = self.plan_operator._means()[..., SQUARES, :], self.plan_operator._domain()
        costs = sum(w * w * squares[..., k, :] for k, w in enumerate(domain.form))
        return (domain.eps * costs * self.marginal_a).sum(-1).to(self.value.dtype)

    @cached_property
    def displacement(self) -> Tensor:
        """The mean move (x, y) of the mass of each pose of a, [..., m, 2]. Not differentiable."""
        moves = self.plan_operator._means()[..., MOVE, :].mT
        return (self.plan_operator._request.spacing * moves[..., :2]).to(self.value.dtype)

    @cached_property
    def turn(self) -> Tensor:
        """The mean turn of that mass the short way round, [..., m]. Not differentiable."""
        return self.plan_operator._means()[..., MOVE.stop - 1, :].to(self.value.dtype)

    def sample_pairs(
        self,
        count: int,
        *,
        origin: Sequence[float] = (0.0, 0.0),
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Return independent draws from the plan, [..., count, 2, 3]: a pose of a, and its goal.

        Their headings are between -pi and pi.

        Args:
            count: how many to draw for each problem.
            origin: only for grids, since the poses of a set are where they were given.
            generator: of the random numbers.
        """
        if any(origin):
            raise ValueError("a set has no origin, since its poses are where they were given")
        count = _inputs.count(count, "count", 0)
        return self.plan_operator._pairs(self.marginal_a, count, generator).to(self.value.dtype)
