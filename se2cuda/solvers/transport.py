"""A solved transport problem, and all that follows from its two scalings."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import GRID, as_grid, broadcast, check_devices
from se2cuda._transforms import undifferentiated
from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.snapshot import Snapshot


class PlanOperator:
    """The plan P as a matrix that is never formed: (P @ f)(g) = sum over h of P[g, h] f(h).

    f is a field [..., N, H, W] of any sign. The product is differentiable by f, but not by the
    measures that the plan came from.
    """

    def __init__(self, kernel: Snapshot, log_u: Tensor, log_v: Tensor, dtype: torch.dtype) -> None:
        self._kernel, self._log_u, self._log_v, self._dtype = kernel, log_u, log_v, dtype

    @property
    def _operator(self) -> KernelOperator:
        return self._kernel.operator(self._log_u.shape[-3], self._log_u.device)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if old := state.pop("_smoother", None):  # format version 1
            state["_kernel"] = Snapshot(old.form, old.eps, old.spacing, old._backend_name, None)
        vars(self).update(state)

    @property
    def T(self) -> "PlanOperator":
        return PlanOperator(self._kernel, self._log_v, self._log_u, self._dtype)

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
        n_iter: the iterations that the slowest problem took, on the given grid. Within a compiled
            graph or torch.func it is a tensor.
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
    n_iter: Any
    converged: Tensor

    def __getstate__(self) -> dict[str, Any]:
        """A copy is detached from the graph, which could not be copied."""
        return vars(self) | {"value": self.value.detach()}

    def _from_plan(self, read: Callable[..., Tensor], *others: Tensor) -> Tensor:
        plan = self.plan_operator
        return read(plan._kernel, plan._log_v, *others).to(self.value.dtype)

    @cached_property
    def value_linear(self) -> Tensor:
        """<C, P>. Computed when first read; not differentiable."""
        return self._from_plan(_linear_cost, self.marginal_a)

    @cached_property
    def displacement(self) -> Tensor:
        """The mean move (x, y) of the mass in each cell of a, [..., 2, N, H, W].

        An empty cell has the move that a trace of mass would make. Not differentiable.
        """
        return self._from_plan(_displacement)

    @cached_property
    def turn(self) -> Tensor:
        """The mean turn of the mass in each cell of a, in radians the short way round.

        A half turn, which has no sign, counts as none. Not differentiable.
        """
        return self._from_plan(_turn)

    def __repr__(self) -> str:
        return f"SinkhornResult(value={self.value}, residual={self.residual}, n_iter={self.n_iter})"


@undifferentiated("value_linear")
def _linear_cost(kernel: Snapshot, log_v: Tensor, marginal: Tensor) -> Tensor:
    return (marginal * kernel.operator(log_v.shape[-3], log_v.device).mean_cost(log_v)).sum(GRID)


@undifferentiated("displacement")
def _displacement(kernel: Snapshot, log_v: Tensor) -> Tensor:
    log_v = log_v.double()
    average = kernel.operator(log_v.shape[-3], log_v.device).averager(log_v)
    rows, columns = (torch.arange(size).to(log_v) for size in log_v.shape[-2:])
    moves = [average(place.expand_as(log_v)) - place for place in (columns, rows[:, None])]
    return kernel.spacing * torch.stack(moves, -4)


@undifferentiated("turn")
def _turn(kernel: Snapshot, log_v: Tensor) -> Tensor:
    n = log_v.shape[-3]
    operator = kernel.operator(n, log_v.device)
    steps = (torch.arange(n, device=log_v.device) + n // 2) % n - n // 2
    angles = steps.where(2 * steps != -n, 0).to(log_v.dtype) * (2 * math.pi / n)
    mean, log_total = torch.zeros_like(log_v), operator(log_v)
    for target in range(n):
        only = torch.full_like(log_v, -math.inf)
        only[..., target, :, :] = log_v[..., target, :, :]
        mean -= (operator(only) - log_total).exp() * angles.roll(target)[:, None, None]
    return mean
