"""A kernel whose costs are tabulated for each grid that it meets."""

import functools
import math
import uuid
import weakref
from collections.abc import Callable, Hashable
from typing import Any, cast

import torch
from torch import Tensor

from se2cuda import ops
from se2cuda._memory import require_memory
from se2cuda._stored import State, Stored
from se2cuda._traffic import Resident, upload
from se2cuda._transforms import outside_the_graph
from se2cuda.backends.in_logs import between_exp_and_log
from se2cuda.backends.interface import Backend, Pruning
from se2cuda.backends.recording import paused
from se2cuda.geometry.table import (
    LARGEST_COST,
    CostTable,
    costs_to,
    filter_bank,
    folded_planes,
    plane_shape,
)
from se2cuda.kernels.protocol import Form, Traits, matrix_of

KEPT = 14  # a solve takes two sets of planes and a coarser form; a table and 4 banks in each type
HOST = torch.device("cpu")
# A torch operator takes no objects, so it is told the name of a form.
BY_TOKEN: "weakref.WeakValueDictionary[str, Form]" = weakref.WeakValueDictionary()


class Tabulated(Stored):
    """A `ScalableForm` that keeps the tables of the latest few grids.

    tabulate(N, H, W) gives -log K as float64 planes on the CPU, in the layout of a table's costs.
    """

    def __init__(
        self, tabulate: Callable[[int, int, int], Tensor], identity: tuple[object, ...] = ()
    ) -> None:
        self._tabulate, self.identity = tabulate, identity
        self._register()

    @property
    def kernel(self) -> Any:
        """The kernel whose costs these are."""
        return cast(Any, self._tabulate).__self__

    def kept_planes(self) -> dict[Hashable, Tensor]:
        """Return the planes of costs that it has made, by their grids."""
        return {key: x for key, x in self._kept.on(HOST).items() if isinstance(x, Tensor)}

    def keep_planes(self, planes: dict[Hashable, Tensor]) -> None:
        """Take up what `kept_planes` gave, on whichever device it has been loaded."""
        for key, value in planes.items():
            self._cached(key, value.cpu)

    def _to_store(self) -> State:
        return {"kernel": self.kernel, "identity": self.identity, "planes": self.kept_planes()}

    def _restore(self, state: State) -> None:
        self._tabulate, self.identity = state["kernel"]._costs, state["identity"]
        self._register()
        self.keep_planes(state["planes"])

    def _register(self) -> None:
        self.token = uuid.uuid4().hex
        BY_TOKEN[self.token] = self
        self._kept: Resident[Any] = Resident(KEPT)

    def _cached(self, key: Hashable, make: Callable[[], Any], device: torch.device = HOST) -> Any:
        """Return what `make` gives, from the cache if it is there.

        A table is a constant, so it is not traced or recorded.
        """

        def made() -> Any:
            with paused():
                return make()

        return outside_the_graph(self._kept.get)(key, device, made)

    def planes(self, orientations: int, slices: int, height: int, width: int) -> Tensor:
        def make() -> Tensor:
            if slices < orientations:
                return folded_planes(
                    self.planes(orientations, orientations, height, width), orientations
                )
            size = math.prod(plane_shape(orientations, height, width))
            require_memory("the table of this kernel", 32 * size, torch.device("cpu"))
            costs = self._tabulate(orientations, height, width).clamp_max(LARGEST_COST)
            return costs.add_(costs.flip(2, 3)).div_(2)  # even to the last bit, so K is symmetric

        planes: Tensor = self._cached((orientations, slices, height, width), make)
        return planes

    def _table(self, field: Tensor, orientations: int | None = None) -> CostTable:
        grid = orientations or field.shape[-3], *field.shape[-3:]
        dtype, device = field.dtype, field.device
        table: CostTable = self._cached(
            (grid, dtype), lambda: CostTable.of(self.planes(*grid), dtype, device), device
        )
        return table

    def _bank(self, field: Tensor, orientations: int, depth: float) -> tuple[Tensor, float]:
        """Return the taps, and the least of them."""

        def make() -> tuple[Tensor, float]:
            planes = self.planes(orientations, *field.shape[-3:])
            bank = filter_bank(planes, field.shape[-3:], depth)
            return upload(bank, field.device, field.dtype), math.exp(-planes.min().item() - depth)

        key = orientations, field.shape[-3:], field.dtype, depth
        found: tuple[Tensor, float] = self._cached(key, make, field.device)
        return found

    def traits(self, orientations: int) -> Traits:
        return Traits(
            symmetric=True, folds=True, translates=True, tabulated=True, stencils=True, scales=True
        )

    def apply(self, field: Tensor, backend: str, adjoint: bool = False) -> Tensor:
        # A tail can be heavier than a Gaussian's, so it is followed a little further.
        depth = 3 - math.log(torch.finfo(field.dtype).eps / 2)
        return ops.group_conv(field, self._bank(field, field.shape[-3], depth)[0], backend)

    def log_apply(self, field: Tensor, backend: str, adjoint: bool = False) -> Tensor:
        return ops.table_log_apply(field, *self._table(field), backend)

    def transport(
        self, field: Tensor, log_left: Tensor, log_right: Tensor, backend: str, adjoint: bool
    ) -> Tensor:
        return ops.table_transport(field, log_left, log_right, *self._table(field), backend)

    def convolve(
        self,
        fields: Tensor,
        orientations: int,
        backend: Backend,
        depth: float,
        pruning: Pruning,
        adjoint: bool,
    ) -> Tensor:
        if math.isfinite(depth):
            bank, least_tap = self._bank(fields, orientations, depth)
            return between_exp_and_log(
                backend, lambda f: backend.convolve(f, bank), fields, least_tap
            )
        return backend.table_log_apply(fields, self._table(fields, orientations))

    def blur(self, fields: Tensor, orientations: int, depth: float, backend: Backend) -> Tensor:
        return backend.convolve(fields, self._bank(fields, orientations, depth)[0])

    def scaled(self, factor: float) -> "Tabulated":
        return Tabulated(lambda n, height, width: factor * self.planes(n, n, height, width))

    def costs(self, orientations: int, height: int, width: int) -> Tensor:
        return matrix_of(self.offset_costs(orientations, height, width))

    def offset_costs(self, orientations: int, height: int, width: int) -> Tensor:
        planes, grid = (
            self.planes(orientations, orientations, height, width),
            torch.Size((orientations, height, width)),
        )
        return torch.stack([costs_to(planes, grid, output) for output in range(orientations)])

    def mean_cost(self, logs: Tensor, backend: str) -> Tensor:
        def weighted(n: int, height: int, width: int) -> Tensor:
            costs = self.planes(n, n, height, width)
            return costs - costs.clamp_min(1e-300).log()

        return (Tabulated(weighted).log_apply(logs, backend) - self.log_apply(logs, backend)).exp()

    def largest_cost(self, orientations: int, height: int, width: int) -> float:
        return self.planes(orientations, orientations, height, width).max().item()

    def stride_cost(self, orientations: int, height: int, width: int) -> float:
        costs = self.planes(orientations, orientations, height, width)[0, 0]
        y, x = (size // 2 for size in costs.shape)
        return max((min(costs[y + 2, x], costs[y, x + 2]) - costs[y, x]).item(), 0)

    def turn_cost(self, orientations: int) -> float:
        return math.inf  # another count of orientations would take a new table

    def coarsened(
        self, orientations: int, height: int, width: int, eps_ratio: float
    ) -> "Tabulated":
        tabulate = functools.partial(self._every_other, height, width, eps_ratio)
        key = "coarser", orientations, height, width, eps_ratio
        coarse: Tabulated = self._cached(key, lambda: Tabulated(tabulate))
        return coarse

    def _every_other(self, height: int, width: int, ratio: float, n: int, *coarse: int) -> Tensor:
        costs = self.planes(n, n, height, width)
        for axis, size in zip((2, 3), plane_shape(n, *coarse)[2:], strict=True):
            last = costs.shape[axis] - 1  # offsets past it only pad the grid to whole tiles
            costs = costs.index_select(
                axis, (2 * (torch.arange(size) - size // 2) + last // 2).clamp(0, last)
            )
        return costs / ratio
