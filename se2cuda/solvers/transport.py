"""A solved transport problem, and all that follows from its two scalings."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import GRID, as_grid, broadcast, check_devices
from se2cuda.kernels.operator import KernelOperator


class PlanOperator:
    """The plan P as a matrix that is never formed: (P @ f)(g) = sum over h of P[g, h] f(h).

    f is a field [..., N, H, W] of any sign. The product is differentiable by f, but not by the
    measures that the plan came from.
    """

    def __init__(
        self, operator: KernelOperator, log_u: Tensor, log_v: Tensor, dtype: torch.dtype
    ) -> None:
        self._operator, self._log_u, self._log_v, self._dtype = operator, log_u, log_v, dtype

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_smoother" in state:  # format version 1
            state["_operator"] = state.pop("_smoother")
        vars(self).update(state)

    @property
    def T(self) -> "PlanOperator":
        return PlanOperator(self._operator, self._log_v, self._log_u, self._dtype)

    def __matmul__(self, field: Any) -> Tensor:
        f, log_u = as_grid(field, "field"), self._log_u
        check_devices(field=f, plan=log_u)
        if f.shape[-3:] != log_u.shape[-3:]:
            raise ValueError(f"field must end in {list(log_u.shape[-3:])}, not be {list(f.shape)}")
        broadcast(field=f.shape[:-3], plan=log_u.shape[:-3])
        working = torch.promote_types(f.dtype, log_u.dtype)
        operands = (x.to(working) for x in torch.broadcast_tensors(f, log_u, self._log_v))
        return self._operator.transport(*operands).to(torch.promote_types(f.dtype, self._dtype))


@dataclass(frozen=True, repr=False)
class SinkhornResult:
    """Numbers are [...], and fields [..., N, H, W]. Only `value` is differentiable, and only once.

    Attributes:
        value: <C, P> + eps KL(P | a x b), with the marginal penalties if there are any.
        value_haar: the same with KL relative to Haar measure, the paper's objective.
        potential_a, potential_b: f and g in cost units, with P = (a x b) exp((f + g - C) / eps).
            They are finite on empty cells.
        marginal_a, marginal_b: those of P.
        plan_operator: P, with `@` and `.T`.
        residual: the L1 error of the marginals for the whole kernel, as a share of the mass.
        n_iter: the iterations that the slowest problem took, on the given grid.
        converged: residual <= tol.
    """

    value: Tensor
    value_haar: Tensor
    potential_a: Tensor
    potential_b: Tensor
    marginal_a: Tensor
    marginal_b: Tensor
    plan_operator: PlanOperator
    residual: Tensor
    n_iter: int
    converged: Tensor

    @cached_property
    def value_linear(self) -> Tensor:
        """<C, P>. Computed when first read; not differentiable."""
        plan = self.plan_operator
        costs = plan._operator.mean_cost(plan._log_v)
        return (self.marginal_a * costs).sum(GRID).to(self.value.dtype)

    @cached_property
    def displacement(self) -> Tensor:
        """The mean move (x, y) of the mass in each cell of a, [..., 2, N, H, W].

        An empty cell has the move that a trace of mass would make. Not differentiable.
        """
        operator, log_v = self.plan_operator._operator, self.plan_operator._log_v.double()
        average = operator.averager(log_v)
        rows, columns = (torch.arange(size).to(log_v) for size in log_v.shape[-2:])
        moves = [average(place.expand_as(log_v)) - place for place in (columns, rows[:, None])]
        return (operator.spacing * torch.stack(moves, -4)).to(self.value.dtype)

    @cached_property
    def turn(self) -> Tensor:
        """The mean turn of the mass in each cell of a, in radians the short way round.

        A half turn, which has no sign, counts as none. Not differentiable.
        """
        operator, log_v = self.plan_operator._operator, self.plan_operator._log_v
        n, log_total = log_v.shape[-3], operator(log_v)
        steps = (torch.arange(n, device=log_v.device) + n // 2) % n - n // 2
        angles = steps.where(2 * steps != -n, 0).to(log_v.dtype) * (2 * math.pi / n)
        mean = torch.zeros_like(log_v)
        for target in range(n):
            only = torch.full_like(log_v, -math.inf)
            only[..., target, :, :] = log_v[..., target, :, :]
            mean -= (operator(only) - log_total).exp() * angles.roll(target)[:, None, None]
        return mean.to(self.value.dtype)

    def __repr__(self) -> str:
        return f"SinkhornResult(value={self.value}, residual={self.residual}, n_iter={self.n_iter})"
