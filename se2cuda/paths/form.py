"""The `Form` of a `PathKernel`."""

import functools
import hashlib
import itertools
import math
import uuid
from typing import Any

import torch
from torch import Tensor

from se2cuda import backends, ops
from se2cuda._memory import require_memory
from se2cuda._stored import State
from se2cuda._traffic import Resident
from se2cuda._transforms import Gradient, untraced, with_gradient
from se2cuda.backends.interface import UNPRUNED, Backend, Pruning
from se2cuda.backends.recording import flush, paused
from se2cuda.geometry.hops import HopCost
from se2cuda.kernels import columns
from se2cuda.kernels.protocol import Traits
from se2cuda.kernels.tabulated import BY_TOKEN
from se2cuda.kernels.window import Window
from se2cuda.paths import corridor
from se2cuda.paths.hops import KEPT_WINDOWS, Hops
from se2cuda.paths.levelling import CPU, log_scale
from se2cuda.paths.reach import Reach
from se2cuda.paths.sampling import draw_paths
from se2cuda.paths.walk import Walk

NAME = "a convolution with a PathKernel"
OCCUPANCY_FIELDS = 3  # for each step


class Paths(Walk):
    """A `WalledForm` that sums over all paths. It is 0 between cells that no path joins."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.token, self.is_one_way = uuid.uuid4().hex, self.hops.cost.is_one_way
        BY_TOKEN[self.token] = self
        self._insides: Resident[Paths] = Resident(KEPT_WINDOWS)

    @classmethod
    def restored(cls, form: State, known: dict[int, Hops]) -> "Paths":
        """Return the one that `_stored.described` has described. Shared walls stay shared."""
        hop = form["hop"]
        hops = known.setdefault(id(hop), Hops(HopCost(*hop["cost"]), hop["walls"]))
        # A learned cost has only its shape here, on the meta device.
        cost, level = (
            x if x is None or x.is_meta else x.cpu() for x in (form["running_cost"], form["level"])
        )
        return cls(hops, form["steps"], cost, form["pressures"], level)

    def __reduce__(self) -> tuple[Any, ...]:
        return Paths, (self.hops, self.steps, self.running_cost, self.pressures, self.level)

    def with_running_cost(self, values: Tensor) -> "Paths":
        """Return the form with these values, laid flat, in place of its running cost."""
        assert self.running_cost is not None
        if not (values > -math.inf).all():
            raise ValueError("running_cost must hold no NaN or -inf")
        return Paths(self.hops, self.steps, values.view(self.running_cost.shape))

    def under(self, pressures: Tensor) -> "Paths":
        """Return the form with these pressures, which it reads anew at each use."""
        form = Paths(self.hops, self.steps, self.running_cost, pressures)
        form._grounds = self._grounds
        return form

    def inside(self, window: Window) -> "Paths":
        """Return the form for the cells of a window alone."""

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

    def walls(self, spacing: float, backend: str) -> Reach:
        def reached(cells: Tensor, adjoint: bool) -> Tensor:
            logs = torch.zeros_like(cells, dtype=torch.float32).masked_fill_(~cells, -math.inf)
            return self._convolved(logs, backend, adjoint) > -math.inf

        return Reach(self, spacing, reached)

    def keeps_corridors(self, like: Tensor) -> bool:
        return self.pressures is None and corridor.pays(self, like)

    def corridor(self, a: Tensor, b: Tensor, tol: float, backend: Backend) -> corridor.Corridor:
        return corridor.Corridor(self, a, b, tol, backend)

    def log_levelling(self, like: Tensor) -> float:
        """Return a constant: paths are level but for a running cost, which should draw mass."""
        return -self.steps * log_scale(self.hops.cost, self.steps, like) / 2

    def draw_targets(
        self, sources: Tensor, log_v: Tensor, backend: str, generator: torch.Generator | None
    ) -> Tensor:
        window = self.floor(log_v)
        inside = self.inside(window), window.cells_inside(sources), window.crop(log_v)
        return window.cells_on_the_map(draw_paths(*inside, backend, generator)[:, -1])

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

    def _convolved(self, logs: Tensor, backend: str, adjoint: bool) -> Tensor:
        loaded, batch = backends.load(backend, logs.device), ops.as_batch(logs)
        return self.convolve(batch, batch.shape[1], loaded, math.inf, UNPRUNED, adjoint).view(
            logs.shape
        )

    def occupancy(self, log_u: Tensor, log_v: Tensor, backend: str) -> Tensor:
        """Return the time that each plan's mass spends in each cell of the running cost.

        That is the gradient of its value by the running cost: float64 [..., cells], on the CPU.
        """
        assert self.running_cost is not None
        window = self.floor(log_u)
        form, ends = self.inside(window), [window.crop(logs) for logs in (log_u, log_v)]
        size = OCCUPANCY_FIELDS * self.steps * ends[0].shape[-3:].numel() * log_u.element_size()
        require_memory("the gradient by the running cost", size, log_u.device)
        times = self.running_cost.new_empty(*log_u.shape[:-3], *self.running_cost.shape)
        each = times.view(-1, *self.running_cost.shape), *map(ops.as_batch, ends)
        for own, u, v in zip(*each, strict=True):
            own.copy_(window.paste(form.occupancy_of_one(u, v, backend), 0))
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
