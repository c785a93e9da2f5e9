"""Finds where mass can get to between walls, and checks that it can get where it is asked to."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from se2cuda._inputs import capturing
from se2cuda.kernels.window import Window
from se2cuda.paths.walk import Walk


def _first_cell(form: Walk, mask: Tensor) -> list[int]:
    """Return the index of the first true cell, on the map that the user gave."""
    *others, row, column = mask.nonzero()[0].tolist()
    return [*others, row + form.hops.corner[0], column + form.hops.corner[1]]


def _check_placement(form: Walk, measure: Tensor, name: str) -> None:
    walls, cost = form.hops.walls, form.running_cost
    barred = {
        "inside a wall": None if walls is None else torch.from_numpy(walls),
        "at a pose that the running cost bars": None if cost is None else cost == math.inf,
    }
    for where, cells in barred.items():
        if cells is not None and (stray := (measure > 0) & cells.to(measure.device)).any():
            share = measure.where(stray, 0).sum() / measure.sum()
            raise ValueError(
                f"{name} has mass {where}: {100 * share:.2g}% of it, first at "
                f"{name}{_first_cell(form, stray)}; set it to 0 there"
            )


def _by_room(form: Walk, measures: Tensor) -> Tensor:
    """Return the mass in each room, as float64 [..., rooms] on the CPU."""
    masses = measures.sum(-3).flatten(-2).cpu().double()
    if form.hops.walls is None:
        return masses.sum(-1, keepdim=True)
    rooms = torch.from_numpy(form.hops.rooms).flatten().long()
    return masses.new_zeros(*masses.shape[:-1], int(rooms.max()) + 1).index_add_(-1, rooms, masses)


def _a_cell_of(form: Walk, room: int) -> str:
    row, column = (
        (0, 0)
        if form.hops.walls is None
        else _first_cell(form, torch.from_numpy(form.hops.rooms == room))
    )
    return f"the room of row {row}, column {column}"


def _check_rooms(form: Walk, masses: Tensor, names: str, tol: float) -> None:
    """Raise unless the masses [..., measures, rooms] agree, since no mass can change rooms."""
    shares = masses / masses.sum(-1, keepdim=True)
    low, high = shares.view(-1, *shares.shape[-2:]).aminmax(dim=1)
    if (gaps := (high - low).sum(1)).max() > tol or ((low == 0) & (high > 0)).any():
        problem = gaps.argmax()
        room = int((high - low)[problem].argmax())
        low, high = 100 * low[problem, room], 100 * high[problem, room]
        raise ValueError(
            f"{names} cannot balance between rooms that walls have sealed off: "
            f"{_a_cell_of(form, room)} holds {high:.4g}% of one, and {low:.4g}% of another"
        )


class Reach(NamedTuple):
    """The `Walls` of some paths."""

    form: Walk
    spacing: float
    reached: Callable[[Tensor, bool], Tensor]  # from the true cells, or with adjoint, to them

    def _can_check(self, like: Tensor) -> bool:
        self.form.check_grid(like)
        return like.numel() > 0 and not capturing(like)

    def rooms_of(self, measures: Sequence[Tensor], by_mass: bool) -> Window:
        hops, whole = self.form.hops, Window.whole(*measures[0].shape[-2:])
        if hops.walls is None:
            return whole
        if not all(map(self._can_check, measures)):
            return hops.floor or whole
        # Faulty values and mass within walls stay in view, for the checks.
        axes = [tuple(range(x.dim() - 2)) for x in measures]
        ends = [
            end(x.detach(), own)
            for x, own in zip(measures, axes, strict=True)
            for end in (torch.amin, torch.amax)
        ]
        held = torch.stack(ends).any(0).cpu().numpy()
        rooms = hops.rooms
        is_entered = np.full(rooms.max() + 1, not by_mass)
        is_entered[rooms[held]], is_entered[0] = True, False
        return hops.window(held | is_entered[rooms])

    def _too_far(self) -> str:
        form = self.form
        cost = form.hops.cost
        others = ["forward_only"] if cost.forward_only else []
        others += [] if form.running_cost is None else ["the running cost"]
        also = f", or barred by {' or '.join(others)}" if others else ""
        return f"it is too far for steps={form.steps} and reach={cost.reach * self.spacing:g}{also}"

    def check_transport(self, a: Tensor, b: Tensor, penalties: list[float], tol: float) -> None:
        """Raise unless each cell of a side with no penalty has a path to the other side."""
        form = self.form
        if not self._can_check(a) or not b.numel():
            return
        _check_placement(form, a, "a")
        _check_placement(form, b, "b")
        a, b = torch.broadcast_tensors(a, b)
        for name, own, other, rho in (("b", b, a, penalties[1]), ("a", a, b, penalties[0])):
            if rho < math.inf:
                continue
            if (lost := (own > 0) & ~self.reached(other > 0, name == "a")).any():
                cell, (*problem, _, row, column) = (
                    f"{name}{_first_cell(form, lost)}",
                    lost.nonzero()[0].tolist(),
                )
                room = 0 if form.hops.walls is None else form.hops.rooms[row, column]
                is_sealed = _by_room(form, other[tuple(problem)])[room] == 0
                cause = "walls have sealed it off" if is_sealed else self._too_far()
                ends = f"a to {cell}" if name == "b" else f"{cell} to b"
                raise ValueError(f"no path leads from {ends}: {cause}")
        if min(penalties) == math.inf:
            _check_rooms(form, torch.stack([_by_room(form, x) for x in (a, b)], -2), "a and b", tol)

    def check_members(self, measures: Tensor, balanced: bool, tol: float) -> None:
        """Raise unless the measures [..., n, N, H, W] lie in free space, and alike in each room."""
        form = self.form
        if self._can_check(measures):
            _check_placement(form, measures, "measures")
            if balanced:
                _check_rooms(form, _by_room(form, measures), "measures", tol)

    def check_meeting(self, measures: Tensor, common: Tensor) -> None:
        """Raise unless each cell of the measures has a path to the cells that all of them reach."""
        form = self.form
        if not self._can_check(measures):
            return
        if (lost := (measures > 0) & ~self.reached(common, True)).any():
            cell = f"measures{_first_cell(form, lost[lost.flatten(1).any(1)][0])}"
            raise ValueError(
                f"no path leads from {cell} to a cell that all measures reach: " + self._too_far()
            )

    def check_flow(self, mu: Tensor, capacity: Callable[[Tensor], Tensor | None]) -> None:
        """Raise unless the mass lies in free space, and finds room within one step in each room."""
        form = self.form
        if not self._can_check(mu):
            return
        _check_placement(form, mu, "mu")
        if (most := capacity(self.reached(mu > 0, False))) is not None:
            masses, room = _by_room(form, mu), _by_room(form, most)
            if (overfull := masses > room * (1 + 1e-6)).any():
                first = tuple(overfull.nonzero()[0].tolist())
                raise ValueError(
                    f"mu cannot fit under the cap: {_a_cell_of(form, first[-1])} holds a mass of "
                    f"{masses[first]:.4g}, and there is room for {room[first]:.4g} within one step"
                )
