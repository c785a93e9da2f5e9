"""Several hops in a row, and the measures in between."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from se2cuda import backends
from se2cuda._traffic import Resident, upload
from se2cuda.backends import formulas
from se2cuda.backends.interface import Backend
from se2cuda.backends.operations import Cellwise, Ground
from se2cuda.backends.recording import scratch
from se2cuda.geometry.hops import near_half
from se2cuda.paths.hops import Hops
from se2cuda.paths.levelling import log_levels, log_scale

KEPT_GROUNDS = 4  # both directions in both types


def _masses(logs: Tensor) -> Tensor:
    """Return their exponentials in place, with 0 for those near underflow, which are slow."""
    least = torch.finfo(logs.dtype).tiny
    return torch.threshold_(logs.clamp_min_(math.log(4 * least)).exp_(), 8 * least, 0)


class Walk:
    """Sums over all paths of some steps, one hop after another.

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
        self._grounds: Resident[Ground] = Resident(KEPT_GROUNDS)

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

    def occupancy_of_one(self, log_u: Tensor, log_v: Tensor, backend: str) -> Tensor:
        """Return the time that one plan spends in each cell. A move is spread along its segment."""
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
