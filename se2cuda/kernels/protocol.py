"""What the solvers ask of a kernel. K[g, h] weighs a move of mass from h to g.

A `Form` is the matrix itself, with its costs in units of eps. Each one can be applied. Its `Traits`
say which short cuts it allows, and the solvers take no other.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from se2cuda.backends.interface import Backend, Pruning
from se2cuda.kernels.window import Window


class Traits(NamedTuple):
    """What a form allows beyond being applied in full. The defaults promise nothing."""

    symmetric: bool = False
    folds: bool = False  # it commutes with a half turn, and takes half of the orientations
    translates: bool = False  # it is the same on any part of the grid
    tabulated: bool = False  # each new size of grid costs a table
    stencils: bool = False  # it can drop its taps below a depth
    prunes: bool = False  # it can skip the pairs of tiles that hardly move mass
    scales: bool = False  # it is a `ScalableForm`
    walled: bool = False  # it is a `WalledForm`, and 0 between the cells that no path joins
    separates: bool = False  # all of it is line passes, so that pruning saves little
    has_depth: bool = False  # it is a `Separable`, whose slices are depths and not orientations


class Form(Protocol):
    """A positive matrix over the cells of a grid. Fields are [..., N, H, W]."""

    @property
    def identity(self) -> tuple[object, ...]:
        """Return values that are equal in two processes if their kernels are."""

    def traits(self, orientations: int) -> Traits:
        """Return the short cuts that it allows on a grid with this many orientations."""

    def apply(self, field: Tensor, backend: str, adjoint: bool = False) -> Tensor:
        """Return K field, differentiably."""

    def log_apply(self, field: Tensor, backend: str, adjoint: bool = False) -> Tensor:
        """Return log(K exp field), differentiably."""

    def transport(
        self, field: Tensor, log_left: Tensor, log_right: Tensor, backend: str, adjoint: bool
    ) -> Tensor:
        """Return exp(log_left) K (exp(log_right) field), differentiably by the field."""

    def convolve(
        self,
        fields: Tensor,
        orientations: int,
        backend: Backend,
        depth: float,
        pruning: Pruning,
        adjoint: bool,
    ) -> Tensor:
        """Return log(K exp fields) as a new tensor, with no checks and no graph.

        The fields are a contiguous batch. They are folded, the depth is finite, or tiles are
        pruned, only if the traits allow it.
        """

    def costs(self, orientations: int, height: int, width: int) -> Tensor:
        """Return -log K as a float64 matrix on the CPU, over the cells laid flat."""

    def mean_cost(self, logs: Tensor, backend: str) -> Tensor:
        """Return the mean cost of a move from each cell, under the weights K^T exp(logs)."""


class ScalableForm(Form, Protocol):
    """A form that is known at any eps and on coarser grids."""

    def scaled(self, factor: float) -> "ScalableForm":
        """Return the form whose costs are these times the factor."""

    def coarsened(
        self, orientations: int, height: int, width: int, eps_ratio: float
    ) -> "ScalableForm":
        """Return the form of the same cost at twice the spacing, with eps times the ratio."""

    def blur(self, fields: Tensor, orientations: int, depth: float, backend: Backend) -> Tensor:
        """Return K fields, without the taps under exp(-depth)."""

    def largest_cost(self, orientations: int, height: int, width: int) -> float:
        """Return the largest cost between two cells."""

    def stride_cost(self, orientations: int, height: int, width: int) -> float:
        """Return the cost of a move by two cells along the cheaper axis."""

    def turn_cost(self, orientations: int) -> float:
        """Return the cost of a turn by one of this many, or inf if it serves only its own count."""

    def offset_costs(self, orientations: int, height: int, width: int) -> Tensor:
        """Return the costs between each two slices at each offset, [N, N, 2 H - 1, 2 W - 1]."""


class Walls(Protocol):
    """Raises, with the cause, unless mass can get where a problem asks it to."""

    def rooms_of(self, measures: Sequence[Tensor], by_mass: bool) -> Window:
        """Return a window that holds the measures, and all that they can reach.

        Without by_mass it has every room, as it must for a capture, and for the call before one.
        """

    def check_transport(self, a: Tensor, b: Tensor, penalties: list[float], tol: float) -> None: ...

    def check_members(self, measures: Tensor, balanced: bool, tol: float) -> None: ...

    def check_meeting(self, measures: Tensor, common: Tensor) -> None: ...

    def check_flow(self, mu: Tensor, capacity: Callable[[Tensor], Tensor | None]) -> None: ...


class WalledForm(Form, Protocol):
    """A form that sums over paths between walls."""

    is_one_way: bool  # whether a move and its return may differ in cost, by design

    def walls(self, spacing: float, backend: str) -> Walls: ...

    def inside(self, window: Window) -> Form:
        """Return it for the cells of a window alone."""

    def with_running_cost(self, values: Tensor) -> Form:
        """Return it with these learned values, laid flat, in place of its own."""

    def occupancy(self, log_u: Tensor, log_v: Tensor, backend: str) -> Tensor:
        """Return the gradient of each plan's value by those, as float64 [..., cells] on the CPU."""

    def keeps_corridors(self, like: Tensor) -> bool:
        """Return whether transports of fields like this are quicker one by one, in a corridor."""

    def corridor(
        self, a: Tensor, b: Tensor, tol: float, backend: Backend
    ) -> Callable[[Tensor, int], Tensor]:
        """Return a `Domain.apply` for one transport, which is right to tol only from a to b."""

    def log_levelling(self, like: Tensor) -> float:
        """Return the log of the d for which d K d keeps a uniform measure."""

    def draw_targets(
        self, sources: Tensor, log_v: Tensor, backend: str, generator: torch.Generator | None
    ) -> Tensor:
        """Return a cell that one plan sends each of these to."""


def matrix_of(offset_costs: Tensor) -> Tensor:
    """Return the matrix of costs between all cells, from those at each offset."""
    shape = len(offset_costs), *((size + 1) // 2 for size in offset_costs.shape[2:])
    # A window slides over the offsets, and is read backwards.
    windows = offset_costs.unfold(2, shape[1], 1).unfold(3, shape[2], 1)
    matrix = windows.new_empty(*shape, *shape)
    for rows, of_slice in zip(matrix, windows, strict=True):
        rows.copy_(of_slice.flip(3, 4).permute(1, 2, 0, 3, 4))
    return matrix.flatten(3).flatten(0, 2)
