"""A solved bridge: its measure at each time, and the routes that are drawn from it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import torch
from torch import Tensor

from se2cuda import _inputs
from se2cuda._inputs import broadcast, widest
from se2cuda._stored import State, Stored, described
from se2cuda._transforms import undifferentiated
from se2cuda.geometry.frame import Frame, as_poses, refuse_poses
from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.sampling import Generator, draw, poses_of, require_room_to_sample
from se2cuda.kernels.window import Window
from se2cuda.paths.form import Paths
from se2cuda.paths.sampling import draw_paths
from se2cuda.solvers.request import total_mass


class Plan(NamedTuple):
    """What the paths of one problem are drawn from, within the window that it was solved in."""

    operator: KernelOperator
    log_v: Tensor

    def paths_from(self, cells: Tensor, generator: Generator) -> Tensor:
        form, backend = cast(Paths, self.operator.form), self.operator.backend
        return draw_paths(form, cells, self.log_v, backend, generator)


@dataclass(frozen=True, repr=False)
class BridgeResult(Stored):
    """A transport along paths. Only `value` is differentiable, and only once.

    Attributes:
        measures: the masses at each time, [..., steps + 1, N, H, W], from a to b. On a map with a
            wide margin, they are made when they are first read.
        value: that of `sinkhorn`, [...]; with a cap, the least that keeps to it.
        residual: the L1 error of the two ends, or of the cap at any one time, as a share of the
            mass, [...].
        n_iter: the iterations that the slowest problem took. Each walks the steps twice, or with a
            cap three times.
        converged: as for `sinkhorn`, [...]; with a cap, residual <= tol.
    """

    measures: Tensor
    value: Tensor
    residual: Tensor
    n_iter: int
    converged: Tensor
    _plans: list[Plan] = field(default_factory=list, init=False)
    _window: Window = field(init=False)

    def _solved_in(self, window: Window, plans: list[Plan]) -> "BridgeResult":
        """Take note of its plans, and that the measures it was made with fill only this window."""
        vars(self).update(_window=window, _plans=plans)
        if not window.is_whole:
            vars(self)["_inside"] = vars(self).pop("measures")
        return self

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name == "measures" and (inside := vars(self).get("_inside")) is not None:
                vars(self)[name] = self._window.paste(inside, 0)
            return object.__getattribute__(self, name)

    def _to_store(self) -> State:
        """Detach a copy from the graph, which could not be copied."""
        kernels = described([plan.operator for plan in self._plans])
        plans = [(kernel, plan.log_v) for kernel, plan in zip(kernels, self._plans, strict=True)]
        numbers = {name: vars(self)[name] for name in ("residual", "n_iter", "converged")}
        solved = {
            "measures": self._measures_inside,
            "_window": tuple(self._window),
            "_plans": plans,
        }
        return numbers | solved | {"value": self.value.detach()}

    def _restore(self, state: State) -> None:
        kernels = KernelOperator.restored([kernel for kernel, _ in state["_plans"]])
        vars(self).update(state)
        plans = map(Plan, kernels, [log_v for _, log_v in state["_plans"]])
        self._solved_in(Window(*state["_window"]), list(plans))

    @property
    def _measures_inside(self) -> Tensor:
        inside: Tensor = vars(self)["measures" if self._window.is_whole else "_inside"]
        return inside

    def _frame(self, origin: Sequence[float]) -> Frame:
        grid = self._measures_inside.shape[-3], self._window.map_height, self._window.map_width
        return Frame.of(grid, self._plans[0].operator.spacing if self._plans else 1.0, origin)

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
        count, frame = _inputs.count(count, "count", 0), self._frame(origin)
        measures = self._measures_inside
        paths = _sampled(self._plans, measures, self._window, frame, count, generator)
        return paths.to(frame.dtype_for(measures))

    def paths_from(
        self,
        starts: Any,
        *,
        origin: Sequence[float] = (0.0, 0.0),
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Return a route for each start, as poses [..., m, steps + 1, 3]. Not differentiable.

        A route begins with its start, and goes on as the mass in the nearest cell does. Routes are
        drawn independently, so two may end at one goal.

        Args:
            starts: poses [..., m, 3], whose batch axes broadcast with the bridge's.
            origin, generator: as for `sample_poses`.

        Raises:
            ValueError: if a start is off the grid, or no path leads from it to b.
        """
        frame, measures = self._frame(origin), self._measures_inside
        poses = as_poses(starts, "starts").to(measures.device)
        paths = _from_starts(self._plans, measures, self._window, frame, poses, generator)
        return paths.to(torch.promote_types(frame.dtype_for(measures), poses.dtype))

    def __repr__(self) -> str:
        return f"BridgeResult(value={self.value}, residual={self.residual}, n_iter={self.n_iter})"


@undifferentiated("sample_paths")
def _sampled(
    plans: list[Plan],
    measures: Tensor,
    window: Window,
    frame: Frame,
    count: int,
    generator: Generator,
) -> Tensor:
    (*batch, times), first = measures.shape[:-3], measures.select(-4, 0)
    total_mass(first, "the plan")
    require_room_to_sample("sample_paths", first, math.prod(batch) * count * times)
    cells = first.new_empty(len(plans), count, times, dtype=torch.int64)
    for own, start, plan in zip(cells, first.reshape(-1, *first.shape[-3:]), plans, strict=True):
        own.copy_(plan.paths_from(draw(start.flatten(), count, generator), generator))
    return poses_of(window.cells_on_the_map(cells), frame).view(*batch, count, times, 3)


@undifferentiated("paths_from")
def _from_starts(
    plans: list[Plan],
    measures: Tensor,
    window: Window,
    frame: Frame,
    starts: Tensor,
    generator: Generator,
) -> Tensor:
    (*problems, times), count = measures.shape[:-3], starts.shape[-2]
    batch = broadcast(starts=starts.shape[:-2], bridge=torch.Size(problems))
    require_room_to_sample("paths_from", measures.select(-4, 0), math.prod(batch) * count * times)
    places = frame.places(starts)
    refuse_poses(~frame.holds(places), starts, "starts", frame.outside())
    column, row, k = places.round().expand(*batch, count, 3).unbind(-1)
    row = row.clamp(0, frame.height - 1).long() - window.top
    column = column.clamp(0, frame.width - 1).long() - window.left
    is_inside = (row >= 0) & (row < window.height) & (column >= 0) & (column < window.width)
    slices = k.remainder(frame.orientations).long()
    first = ((slices * window.height + row) * window.width + column).where(is_inside, 0)
    owners = torch.arange(len(plans), device=first.device).view(*problems, 1).expand_as(first)
    leads_on = torch.zeros_like(is_inside)
    for owner, (operator, log_v) in enumerate(plans):
        leads_on |= (owners == owner) & (operator(log_v, adjoint=True).flatten()[first] > -math.inf)
    cause = "has no path to b: it is in a wall, sealed off, or too far"
    refuse_poses(~(leads_on & is_inside), starts, "starts", cause)
    cells = first.new_empty(*first.shape, times)
    for owner, plan in enumerate(plans):
        cells[owners == owner] = plan.paths_from(first[owners == owner], generator)
    paths = poses_of(window.cells_on_the_map(cells), frame)
    paths[..., 0, :] = starts.to(widest(starts))
    return paths
