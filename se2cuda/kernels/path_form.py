"""The form of a `PathKernel`: several hops in a row, and the measures in between."""

import functools
import hashlib
import itertools
import math
import uuid
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from se2cuda import backends, ops
from se2cuda._memory import require_memory
from se2cuda._traffic import Resident, upload
from se2cuda._transforms import Gradient, untraced, with_gradient
from se2cuda.backends import formulas
from se2cuda.backends.interface import Backend, Pruning
from se2cuda.backends.operations import Cellwise
from se2cuda.backends.recording import scratch
from se2cuda.kernels import columns
from se2cuda.kernels.hops import Hops
from se2cuda.kernels.protocol import Traits
from se2cuda.kernels.tabulated import BY_TOKEN

NAME = "a convolution with a PathKernel"


class Paths:
    """A `Form` that sums over all paths. It is 0 between cells that no path joins.

    Args:
        running_cost: float64 [N or 1, H, W] on the CPU, over eps.
        pressures: [steps + 1, 1, H, W], the log of a further factor at each time; 0 at the ends.
    """

    def __init__(
        self, hops: Hops, steps: int, running_cost: Tensor | None, pressures: Tensor | None = None
    ) -> None:
        self.hops, self.steps = hops, steps
        self.running_cost, self.pressures = running_cost, pressures
        self.token = uuid.uuid4().hex
        BY_TOKEN[self.token] = self
        self._dampings: Resident[Tensor] = Resident(4)

    def __reduce__(self) -> tuple[Any, ...]:
        return Paths, (self.hops, self.steps, self.running_cost, self.pressures)

    def with_running_cost(self, values: Tensor) -> "Paths":
        """Return it with these values, laid flat, in place of its own."""
        assert self.running_cost is not None
        if not (values > -math.inf).all():
            raise ValueError("running_cost must hold no NaN or -inf")
        return Paths(self.hops, self.steps, values.view(self.running_cost.shape))

    def under(self, pressures: Tensor) -> "Paths":
        """Return it with these pressures, which it reads anew at each use."""
        form = Paths(self.hops, self.steps, self.running_cost, pressures)
        form._dampings = self._dampings
        return form

    @property
    def identity(self) -> tuple[object, ...]:
        maps = self.hops.walls, None if self.running_cost is None else self.running_cost.numpy()
        digests = (x if x is None else hashlib.sha256(x.tobytes()).hexdigest()[:16] for x in maps)
        return *self.hops.cost, self.steps, *digests

    def traits(self, orientations: int) -> Traits:
        return Traits(walled=True)

    def check_grid(self, like: Tensor) -> None:
        """Raise unless the walls and the running cost fit a field like this one."""
        grid, walls, cost = tuple(like.shape[-3:]), self.hops.walls, self.running_cost
        if walls is not None and walls.shape != grid[1:]:
            raise ValueError(f"walls {list(walls.shape)} do not fit the grid {list(grid)}")
        if cost is not None and cost.shape not in (grid, (1, *grid[1:])):
            raise ValueError(
                f"a running_cost {list(cost.shape)} does not fit the grid {list(grid)}"
            )

    def damping(self, like: Tensor) -> Tensor | None:
        """Return the log of the factor that the running cost puts on either end of a hop."""
        if (cost := self.running_cost) is None:
            return None

        def make() -> Tensor:
            return upload(cost[None, None] / (-2 * self.steps), like.device, like.dtype)

        return self._dampings.get(like.dtype, like.device, make)

    def convolve(
        self,
        fields: Tensor,
        orientations: int,
        backend: Backend,
        depth: float,
        pruning: Pruning,
        adjoint: bool,
    ) -> Tensor:
        return self.walk(fields, backend, adjoint)

    def hop_by_hop(
        self, fields: Tensor, backend: Backend, adjoint: bool, wanted: Tensor | None = None
    ) -> Iterator[Tensor]:
        """Yield the logs [batch, 1, N, H, W] after each hop, as scratch.

        wanted holds the positions to compute after each, as `Hop` takes them.
        """
        self.check_grid(fields)
        logs, damping = fields[:, None], self.damping(fields)
        both = [scratch(fields, logs.shape) for _ in range(min(self.steps, 2))]
        for k in range(1, self.steps + 1):
            own = None if wanted is None else wanted[k - 1]
            logs = self.hops.take(backend, logs, both[k % len(both)], damping, adjoint, own)
            if self.pressures is not None:
                slices = logs.transpose(1, 2)  # as members, over which an argument can broadcast
                pressure = self.pressures[None, None, self.steps - k if adjoint else k]
                backend.perform(
                    Cellwise(formulas.affine, slices, (slices, 1.0, pressure, 1.0, 0.0))
                )
            yield logs

    def walk(
        self, fields: Tensor, backend: Backend, adjoint: bool, wanted: Tensor | None = None
    ) -> Tensor:
        """Return the logs after the last of those hops."""
        *_, logs = self.hop_by_hop(fields, backend, adjoint, wanted)
        return logs[:, 0]

    def _convolved(self, logs: Tensor, backend: str, adjoint: bool) -> Tensor:
        loaded, batch = backends.load(backend, logs.device), ops.as_batch(logs)
        return self.walk(batch, loaded, adjoint).view(logs.shape)

    # The measure at a time is the product of what arrives from u and what leaves for v.

    def arrivals(
        self, start: Tensor, backend: str, adjoint: bool = False
    ) -> Iterator[tuple[int, Tensor]]:
        """Yield each time, and what arrives from u, or with adjoint, leaves for v.

        That is before the time's own pressure, which may then be changed.
        """
        loaded, damping = backends.load(backend, start.device), self.damping(start)
        logs, following = start.new_empty(2, 1, 1, *start.shape)
        first, *others = range(self.steps + 1)[:: -1 if adjoint else 1]
        yield first, logs.copy_(start)[0, 0]
        for k in others:
            logs, following = self.hops.take(loaded, logs, following, damping, adjoint), logs
            yield k, logs[0, 0]
            if self.pressures is not None:
                logs += self.pressures[k]

    def fill_ahead(self, log_v: Tensor, backend: str, ahead: Tensor) -> Tensor:
        """Fill [steps + 1, N, H, W] with what leaves for v from each time."""
        for k, logs in self.arrivals(log_v, backend, adjoint=True):
            ahead[k] = logs
        return ahead

    def fill_measures(self, log_u: Tensor, log_v: Tensor, backend: str, output: Tensor) -> Tensor:
        """Fill [steps + 1, N, H, W] with the measures of one plan."""
        self.fill_ahead(log_v, backend, output)
        for k, behind in self.arrivals(log_u, backend):
            output[k] += behind
        return (output if self.pressures is None else output.add_(self.pressures)).exp_()

    def occupancy(self, log_u: Tensor, log_v: Tensor, backend: str) -> Tensor:
        """Return the time that each plan's mass spends in each cell of the running cost.

        That is the slope of its value by the running cost. It is float64 [..., cells], on the CPU.
        """
        assert self.running_cost is not None
        grid, cost = log_u.shape[-3:], self.running_cost
        size = (self.steps + 1) * grid.numel() * log_u.element_size()
        require_memory("the gradient by the running cost", size, log_u.device)
        measures = log_u.new_empty(self.steps + 1, *grid)
        times = cost.new_empty(*log_u.shape[:-3], *cost.shape)
        for own, u, v in zip(
            times.view(-1, *cost.shape), *map(ops.as_batch, (log_u, log_v)), strict=True
        ):
            self.fill_measures(u, v, backend, measures)[:: self.steps] /= 2
            own.copy_(measures.sum(0).sum_to_size(cost.shape) / self.steps)
        return times.flatten(-3)

    # Of these three, `learned` is the running cost over eps, if they are differentiated by it too.

    @untraced(NAME)
    def log_apply(
        self, field: Tensor, backend: str, adjoint: bool = False, learned: Tensor | None = None
    ) -> Tensor:
        def convolve(logs: Tensor, _: Tensor | None) -> tuple[Tensor, Gradient]:
            logs = logs.detach()
            output = self._convolved(logs, backend, adjoint)
            normaliser = output.neg().masked_fill_(output == -math.inf, -math.inf)
            weights = logs, normaliser, backend, adjoint
            return output.clone(), functools.partial(self._pulled_back, None, *weights, learned)

        return with_gradient(NAME, convolve, field, learned)

    @untraced(NAME)
    def transport(
        self,
        field: Tensor,
        log_left: Tensor,
        log_right: Tensor,
        backend: str,
        adjoint: bool,
        learned: Tensor | None = None,
    ) -> Tensor:
        def move(given: Tensor, _: Tensor | None) -> tuple[Tensor, Gradient]:
            given = given.detach()
            output = ops.signed_transport(
                self._convolved, given, log_left, log_right, backend, adjoint
            )
            weights = log_right, log_left, backend, adjoint
            return output, functools.partial(self._pulled_back, given, *weights, learned)

        return with_gradient(NAME, move, field, learned)

    def apply(
        self, field: Tensor, backend: str, adjoint: bool = False, learned: Tensor | None = None
    ) -> Tensor:
        zeros = torch.zeros_like(field)
        return self.transport(field, zeros, zeros, backend, adjoint, learned)

    def _pulled_back(
        self,
        field: Tensor | None,
        log_right: Tensor,
        log_left: Tensor,
        backend: str,
        adjoint: bool,
        learned: Tensor | None,
        cotangent: Tensor,
    ) -> tuple[Tensor, Tensor | None]:
        """Return the gradients of `transport` by the field, which is 1 if None, and by the cost."""
        back = ops.signed_transport(
            self._convolved, cotangent, log_right, log_left, backend, not adjoint
        )
        if learned is None or not learned.requires_grad:
            return back, None
        by_cost = torch.zeros_like(learned)
        for right, left in itertools.product((1,) if field is None else (1, -1), (1, -1)):
            start = log_right if field is None else log_right + (right * field).clamp_min(0).log()
            ends = start, log_left + (left * cotangent).clamp_min(0).log()
            times = self.occupancy(ends[adjoint], ends[not adjoint], backend)
            by_cost -= right * left * times.sum_to_size(by_cost.shape)
        return back, by_cost

    def costs(self, orientations: int, height: int, width: int) -> Tensor:
        forwards = functools.partial(self._convolved, backend="auto", adjoint=False)
        return columns.cost_matrix(forwards, orientations, height, width)

    def mean_cost(self, logs: Tensor, backend: str) -> Tensor:
        return columns.mean_costs(lambda each: self._convolved(each, backend, True), logs)
