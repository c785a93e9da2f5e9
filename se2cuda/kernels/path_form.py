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
from se2cuda.backends.interface import UNPRUNED, Backend, Pruning
from se2cuda.backends.operations import Cellwise, Ground
from se2cuda.backends.recording import flush, paused, scratch
from se2cuda.geometry.hops import near_half
from se2cuda.kernels import columns
from se2cuda.kernels.hops import KEPT_WINDOWS, Hops
from se2cuda.kernels.levelling import CPU, log_levels, log_scale
from se2cuda.kernels.protocol import Traits
from se2cuda.kernels.tabulated import BY_TOKEN
from se2cuda.kernels.window import Window

NAME = "a convolution with a PathKernel"
KEPT_GROUNDS = 4  # both directions in both types
OCCUPANCY_FIELDS = 3  # for each step


def _masses(logs: Tensor) -> Tensor:
    """Return their exponentials in place, with 0 for those near underflow, which are slow."""
    least = torch.finfo(logs.dtype).tiny
    return torch.threshold_(logs.clamp_min_(math.log(4 * least)).exp_(), 8 * least, 0)


class Paths:
    """A `Form` that sums over all paths. It is 0 between cells that no path joins.

    Args:
        running_cost: float64 [N or 1, H, W] on the CPU, over eps.
        pressures: [steps + 1, 1, H, W], the log of a further factor at each time; 0 at the ends.
        level: the log of the factor on either end of a hop, on the CPU, in place of its levelling.
    """

    def __init__(
        self,
        hops: Hops,
        steps: int,
        running_cost: Tensor | None,
        pressures: Tensor | None = None,
        level: Tensor | None = None,
    ) -> None:
        self.hops, self.steps = hops, steps
        self.running_cost, self.pressures, self.level = running_cost, pressures, level
        self.token = uuid.uuid4().hex
        BY_TOKEN[self.token] = self
        self._grounds: Resident[Ground] = Resident(KEPT_GROUNDS)
        self._insides: Resident[Paths] = Resident(KEPT_WINDOWS)

    def __reduce__(self) -> tuple[Any, ...]:
        return Paths, (self.hops, self.steps, self.running_cost, self.pressures, self.level)

    def with_running_cost(self, values: Tensor) -> "Paths":
        """Return it with these values, laid flat, in place of its own."""
        assert self.running_cost is not None
        if not (values > -math.inf).all():
            raise ValueError("running_cost must hold no NaN or -inf")
        return Paths(self.hops, self.steps, values.view(self.running_cost.shape))

    def under(self, pressures: Tensor) -> "Paths":
        """Return it with these pressures, which it reads anew at each use."""
        form = Paths(self.hops, self.steps, self.running_cost, pressures)
        form._grounds = self._grounds
        return form

    def inside(self, window: Window) -> "Paths":
        """Return it for the cells of a window alone."""

        def make() -> Paths:
            cost, level = (
                x if x is None else window.crop(x) for x in (self.running_cost, self.level)
            )
            return Paths(self.hops.inside(window), self.steps, cost, None, level)

        assert self.pressures is None or window.is_whole
        return self if window.is_whole else self._insides.get(window, CPU, make)

    def floor(self, like: Tensor) -> Window:
        """Return the window that holds all free cells."""
        self.check_grid(like)
        floor = self.hops.floor if self.pressures is None else None
        return floor or Window.whole(*like.shape[-2:])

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

    def ground(self, like: Tensor, adjoint: bool) -> Ground:
        """Return the levelling and the running cost, as a `Hop` of such fields takes them."""
        grid = like.shape[-3:]

        def there(field: Tensor) -> Tensor:
            return upload(field[None, None].contiguous(), like.device, like.dtype)

        def make() -> Ground:
            if self.level is None:
                leaving, arriving = log_levels(self.hops, like)
                half = log_scale(self.hops.cost, self.steps, like) / 2
                ends = [(level + half).to(like.dtype) for level in (leaving, arriving)]
            else:
                ends = [there(self.level.expand(grid))] * 2
            tolls = surcharges = None
            if self.running_cost is not None:
                cost = there(self.running_cost / self.steps)
                ends = [level.masked_fill(cost == math.inf, -math.inf) for level in ends]
                tolls = cost.amin(2, keepdim=True)
                if len(self.running_cost) > 1:
                    surcharges = (cost - tolls).nan_to_num_(0, math.inf)
            return Ground(ends[adjoint], ends[not adjoint], tolls, surcharges)

        return self._grounds.get((grid, like.dtype, adjoint), like.device, make)

    def dearest_path(self, like: Tensor) -> float:
        """Return a bound on the cost over eps of any path that is not barred."""
        gains = torch.from_numpy(self.hops.moves(*like.shape[-3:])[1])
        levels = (x.nan_to_num(neginf=0).min().item() for x in self.ground(like, False)[:2])
        running = 0 if self.running_cost is None else self.running_cost.nan_to_num(posinf=0).max()
        return float(running - self.steps * (gains.nan_to_num(neginf=0).min() + sum(levels)))

    def convolve(
        self,
        fields: Tensor,
        orientations: int,
        backend: Backend,
        depth: float,
        pruning: Pruning,
        adjoint: bool,
    ) -> Tensor:
        if (window := self.floor(fields)).is_whole:
            return self.walk(fields, backend, adjoint)
        flush()
        with paused():
            inside = self.inside(window).walk(window.crop(fields), backend, adjoint)
        return window.paste(inside, -math.inf)

    def hop_by_hop(
        self, fields: Tensor, backend: Backend, adjoint: bool, wanted: Tensor | None = None
    ) -> Iterator[Tensor]:
        """Yield the logs [batch, 1, N, H, W] after each hop, as scratch.

        wanted holds the positions to compute after each, as `Hop` takes them.
        """
        self.check_grid(fields)
        logs, ground = fields[:, None], self.ground(fields, adjoint)
        both = [scratch(fields, logs.shape) for _ in range(min(self.steps, 2))]
        for k in range(1, self.steps + 1):
            own = None if wanted is None else wanted[k - 1]
            logs = self.hops.take(backend, logs, both[k % len(both)], ground, adjoint, own)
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
        return self.convolve(batch, batch.shape[1], loaded, math.inf, UNPRUNED, adjoint).view(
            logs.shape
        )

    # The measure at a time is the product of what arrives from u and what leaves for v.

    def arrivals(
        self, start: Tensor, backend: str, adjoint: bool = False
    ) -> Iterator[tuple[int, Tensor]]:
        """Yield each time, and what arrives from u, or with adjoint, leaves for v.

        That is before the time's own pressure, which may then be changed.
        """
        loaded, ground = backends.load(backend, start.device), self.ground(start, adjoint)
        logs, following = start.new_empty(2, 1, 1, *start.shape)
        first, *others = range(self.steps + 1)[:: -1 if adjoint else 1]
        yield first, logs.copy_(start)[0, 0]
        for k in others:
            logs, following = self.hops.take(loaded, logs, following, ground, adjoint), logs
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
        window = self.floor(log_u)
        form, ends = self.inside(window), [window.crop(logs) for logs in (log_u, log_v)]
        size = OCCUPANCY_FIELDS * self.steps * ends[0].shape[-3:].numel() * log_u.element_size()
        require_memory("the gradient by the running cost", size, log_u.device)
        times = self.running_cost.new_empty(*log_u.shape[:-3], *self.running_cost.shape)
        each = times.view(-1, *self.running_cost.shape), *map(ops.as_batch, ends)
        for own, u, v in zip(*each, strict=True):
            own.copy_(window.paste(form._occupancy(u, v, backend), 0))
        return times.flatten(-3)

    def _occupancy(self, log_u: Tensor, log_v: Tensor, backend: str) -> Tensor:
        """Return that of one plan. The mass that makes each move is spread along its segment."""
        assert self.running_cost is not None
        behind, ahead, moved = log_u.new_empty(3, self.steps + 1, 1, *log_u.shape)
        for logs, start, adjoint in (behind, log_u, False), (ahead, log_v, True):
            for k, own in self.arrivals(start, backend, adjoint):
                logs[k] = own if self.pressures is None else own + self.pressures[k]
        loaded, ends, moved = (
            backends.load(backend, log_u.device),
            (behind[:-1], ahead[1:]),
            moved[1:],
        )
        times = log_u.new_zeros(self.running_cost.shape)
        # Each half of a move is at the heading of its end. Without headings, one pass does both.
        for adjoint in (False, True)[: len(times)]:
            ground = self.ground(log_u, adjoint)
            for dy, dx in self.hops.tap_by_tap(loaded, ends[adjoint], moved, ground, adjoint):
                masses = _masses(moved.add_(ends[not adjoint])).sum(0)[0].sum_to_size(times.shape)
                for (y, x), share in near_half(dy, dx).items():
                    for cell in [(y, x)] if len(times) > 1 else [(y, x), (dy - y, dx - x)]:
                        times.add_(masses.roll(cell, (1, 2)), alpha=share / self.steps)
        return times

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
            if any((end == -math.inf).all() for end in ends):
                continue
            times = self.occupancy(ends[adjoint], ends[not adjoint], backend)
            by_cost -= right * left * times.sum_to_size(by_cost.shape)
        return back, by_cost

    def costs(self, orientations: int, height: int, width: int) -> Tensor:
        forwards = functools.partial(self._convolved, backend="auto", adjoint=False)
        return columns.cost_matrix(forwards, orientations, height, width)

    def mean_cost(self, logs: Tensor, backend: str) -> Tensor:
        return columns.mean_costs(lambda each: self._convolved(each, backend, True), logs)
