"""A solved transport problem, and all that follows from its two scalings."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from se2cuda import _inputs, ops
from se2cuda._inputs import GRID, as_grid, broadcast, check_devices, widest
from se2cuda._memory import require_memory
from se2cuda._stored import State, Stored, described
from se2cuda._transforms import undifferentiated
from se2cuda.geometry.frame import Frame
from se2cuda.kernels.box import Box
from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.sampling import draw, draw_targets, places_of, poses_of, require_room_to_sample
from se2cuda.solvers.request import total_mass

ON_THE_MAP = "potential_a", "potential_b", "marginal_a", "marginal_b", "plan_operator"
FIELDS_ON_THE_MAP = 10  # that are alive at once while those are made


class PlanOperator(Stored):
    """The plan P as a matrix that is never formed: (P @ f)(g) = sum over h of P[g, h] f(h).

    f is a field [..., N, H, W] of any sign. The product is differentiable by f, but not by the
    measures that the plan came from.
    """

    _transposed = False  # mass goes from a to b, so P holds the adjoint of K

    def __init__(
        self, kernel: KernelOperator, log_u: Tensor, log_v: Tensor, dtype: torch.dtype
    ) -> None:
        self._kernel, self._log_u, self._log_v, self._dtype = kernel, log_u, log_v, dtype

    def _to_store(self) -> State:
        return vars(self) | {"_kernel": described([self._kernel])[0]}

    def _restore(self, state: State) -> None:
        vars(self).update(state, _kernel=KernelOperator.restored([state["_kernel"]])[0])

    @property
    def T(self) -> "PlanOperator":
        plan = PlanOperator(self._kernel, self._log_v, self._log_u, self._dtype)
        plan._transposed = not self._transposed
        return plan

    def __matmul__(self, field: Any) -> Tensor:
        f, log_u = as_grid(field, "field"), self._log_u
        check_devices(field=f, plan=log_u)
        if f.shape[-3:] != log_u.shape[-3:]:
            raise ValueError(f"field must end in {list(log_u.shape[-3:])}, not be {list(f.shape)}")
        broadcast(field=f.shape[:-3], plan=log_u.shape[:-3])
        working = torch.promote_types(f.dtype, log_u.dtype)
        moved, left, right = (x.to(working) for x in torch.broadcast_tensors(f, log_u, self._log_v))
        kernel = self._kernel.bound(f.shape[-3])
        moved = kernel.form.transport(moved, left, right, kernel.backend, not self._transposed)
        return moved.to(torch.promote_types(f.dtype, self._dtype))


@dataclass(frozen=True, repr=False)
class SinkhornResult(Stored):
    """A solved transport. Only `value` is differentiable, and only once.

    Numbers are [...], and fields [..., N, H, W]. If the measures fill only a small part of the
    grid, the fields are made when one of them is first read.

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
        converged: residual <= tol, and by an estimate, the value is within 1%, or 10 tol if that is
            more.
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

    def _to_store(self) -> State:
        """Detach a copy from the graph, which could not be copied."""
        plan = self.plan_operator  # reading it makes any fields that were put off
        return vars(self) | {"value": self.value.detach(), "plan_operator": plan}

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            """Make the fields of a result that was solved in a box, when one is first read."""
            if name in ON_THE_MAP and (extend := vars(self).get("_extend")):
                vars(self).update(zip(ON_THE_MAP, extend(), strict=True))
                vars(self).pop("_extend", None)
            return object.__getattribute__(self, name)

    def _from_plan(self, read: Callable[..., Tensor], *others: Any) -> Tensor:
        plan = self.plan_operator
        return read(plan._kernel, plan._log_v, *others).to(self.value.dtype)

    @cached_property
    def value_linear(self) -> Tensor:
        """The cost <C, P> of the plan, without its entropy.

        It is computed when first read, and is not differentiable.
        """
        return self._from_plan(_linear_cost, self.marginal_a)

    @cached_property
    def displacement(self) -> Tensor:
        """The mean move (x, y) of the mass in each cell of a, [..., 2, N, H, W].

        In a volume it is (x, y, z). It is along the grid's own axes. An empty cell has the move
        that a trace of mass would make. Not differentiable.
        """
        return self._from_plan(_displacement)

    @cached_property
    def turn(self) -> Tensor:
        """The mean turn of the mass in each cell of a, in radians the short way round.

        A half turn, which has no sign, counts as none, and in a volume nothing turns.
        Not differentiable.
        """
        return self._from_plan(_turn)

    def sample_pairs(
        self,
        count: int,
        *,
        origin: Sequence[float] = (0.0, 0.0),
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Return independent draws from the plan, [..., count, 2, 3]: a pose of a, and its goal.

        In a volume they are places (x, y, z), and so is the origin.

        Args:
            count: how many to draw for each problem.
            origin, generator: as for `sample_poses`.
        """
        count, plan = _inputs.count(count, "count", 0), self.plan_operator
        frame = Frame.of(plan._log_v.shape, plan._kernel.spacing, origin)
        pairs = _pairs(plan._kernel, plan._log_v, self.marginal_a, count, frame, generator)
        return pairs.to(frame.dtype_for(self.value))

    def __repr__(self) -> str:
        return f"SinkhornResult(value={self.value}, residual={self.residual}, n_iter={self.n_iter})"


def on_the_map(
    inside: SinkhornResult, box: Box, measures: tuple[Tensor, Tensor], penalties: list[float]
) -> SinkhornResult:
    """Return the result for the whole map, from that for the measures in a box."""
    result = replace(inside)
    for name in ON_THE_MAP:
        del vars(result)[name]
    fields = [getattr(inside, name) for name in ON_THE_MAP]
    vars(result)["_extend"] = partial(_extended, box, measures, penalties, *fields)
    return result


@undifferentiated("the fields of a transport")
def _extended(
    box: Box, measures: tuple[Tensor, Tensor], penalties: list[float], *fields: Any
) -> tuple[Any, ...]:
    """Return the fields on the whole map.

    Outside the box there is no mass, and each potential is the best answer to the other.
    """
    f, g, marginal_a, marginal_b, plan = fields
    shape = *f.shape[: -len(box.map_size)], *box.map_size
    size = FIELDS_ON_THE_MAP * plan._log_u.element_size() * math.prod(shape)
    require_memory("the fields of this transport", size, f.device)
    kernel = plan._kernel.bound(shape[-3])
    potentials = []
    for own, other, measure, rho in zip((f, g), (g, f), measures[::-1], penalties, strict=True):
        log_scaling = box.paste(measure.log() + other / kernel.eps, -math.inf)
        answer = kernel(log_scaling, adjoint=own is f).mul_(-kernel.eps / (1 + kernel.eps / rho))
        potentials.append(box.paste(own, answer))
    scalings = (box.paste(log, -math.inf) for log in (plan._log_u, plan._log_v))
    whole = PlanOperator(plan._kernel, next(scalings), next(scalings), plan._dtype)
    return *potentials, box.paste(marginal_a, 0), box.paste(marginal_b, 0), whole


@undifferentiated("value_linear")
def _linear_cost(kernel: KernelOperator, log_v: Tensor, marginal: Tensor) -> Tensor:
    return (marginal * kernel.bound(log_v.shape[-3]).mean_cost(log_v)).sum(GRID)


@undifferentiated("displacement")
def _displacement(kernel: KernelOperator, log_v: Tensor) -> Tensor:
    log_v = log_v.double()
    average = kernel.bound(log_v.shape[-3]).averager(log_v, adjoint=True)
    moves = []
    for axis, length in enumerate(kernel.lengths[::-1]):
        place = torch.arange(log_v.shape[-1 - axis]).to(log_v).view(-1, *[1] * axis)
        moves.append(length * (average(place.expand_as(log_v)) - place))
    if not kernel.traits.translates:  # where no path leads on, there is no move
        leads_on = average(torch.ones_like(log_v)) > 0
        moves = [move.where(leads_on, 0) for move in moves]
    return torch.stack(moves, -4)


@undifferentiated("turn")
def _turn(kernel: KernelOperator, log_v: Tensor) -> Tensor:
    n = log_v.shape[-3]
    if (operator := kernel.bound(n)).traits.has_depth:
        return torch.zeros_like(log_v)
    steps = (torch.arange(n, device=log_v.device) + n // 2) % n - n // 2
    angles = steps.where(2 * steps != -n, 0).to(log_v.dtype) * (2 * math.pi / n)
    mean, log_total = torch.zeros_like(log_v), operator(log_v, adjoint=True)
    for target in range(n):
        only = torch.full_like(log_v, -math.inf)
        only[..., target, :, :] = log_v[..., target, :, :]
        share = (operator(only, adjoint=True) - log_total).exp().nan_to_num_(0)
        mean -= share * angles.roll(target)[:, None, None]
    return mean


@undifferentiated("sample_pairs")
def _pairs(
    kernel: KernelOperator,
    log_v: Tensor,
    marginal: Tensor,
    count: int,
    frame: Frame,
    generator: torch.Generator | None,
) -> Tensor:
    total_mass(marginal, "the plan")
    require_room_to_sample("sample_pairs", marginal, 2 * count * marginal.shape[:-3].numel())
    operator, pairs = (
        kernel.bound(log_v.shape[-3]),
        marginal.new_empty(*marginal.shape[:-3], count, 2, 3, dtype=widest(marginal)),
    )
    each = (
        pairs.view(marginal.shape[:-3].numel(), count, 2, 3),
        ops.as_batch(marginal),
        ops.as_batch(log_v),
    )
    for own, masses, logs in zip(*each, strict=True):
        sources = draw(masses.flatten(), count, generator)
        cells = torch.stack([sources, draw_targets(operator, sources, logs, generator)], 1)
        own.copy_(
            places_of(cells, frame, kernel.lengths)
            if operator.traits.has_depth
            else poses_of(cells, frame)
        )
    return pairs
