"""What the engine asks of a kernel and of its cells. It knows nothing else of geometry.

Fields are [problems, members, *cells], where the cells take three axes that only the domain may
interpret. A plan has two sides, which need not have the same cells.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from se2cuda.backends.interface import Backend
from se2cuda.backends.recording import Chunk

SOURCE, TARGET = 0, 1  # the sides of a plan: K u is a field of the target, and K^T v of the source
# Says for each of some depths, and for each problem, whether few moves cost over so many eps.
Holds = Callable[[Sequence[float]], list[list[bool]]]


class Needs(NamedTuple):
    """Where one side of some plans needs the sums of the kernel."""

    support: Tensor | None = None  # masses, outside of which it has none; None for anywhere
    is_fixed: bool = False  # whether it has just those masses, so that faint cells need less care
    is_read_everywhere: bool = False  # whether the whole kernel must still sum in every cell


class Convolver(Protocol):
    """Applies the kernel for one solve, in either type, and chooses how much of it to leave out."""

    truncation: int  # from 0, the shortest; a like problem may start from the same

    @property
    def name(self) -> str:
        """What it takes of the kernel at present, for the trace."""

    def reset(self) -> None:
        """Start anew, for the masses that its needs hold now.

        Its earlier launches stay valid, if its domain has a key.
        """

    def choose(self, *, whole: bool = False, as_before: bool = False) -> Hashable:
        """Choose how to take the next pair of sums, and return a key for their launches.

        as_before asks for a linear operator that stays the same from now on.
        """

    def __call__(
        self, logs: Tensor, side: int, chunk: Chunk, resting: Tensor | None = None
    ) -> Tensor:
        """Return log K exp of a chunk of the other side's fields, as scratch on this side.

        resting is 1 for each problem whose sums are not wanted. Those may hold anything.
        """

    def refresh(self) -> bool:
        """Mend what made the latest pair of sums disagree. Return whether to take them again."""

    @property
    def is_whole(self) -> bool:
        """Whether the latest choice leaves out nothing."""

    @property
    def is_truncated(self) -> bool:
        """Whether the sums leave anything out, unless the whole kernel is asked for."""

    @property
    def leaves_holes(self) -> bool:
        """Whether the sums are -inf in cells that are far from the mass."""

    @property
    def goes_stale(self) -> bool:
        """Whether any step may outrun what it keeps, which only the leak of that step shows."""

    def lengthen(self, surprise: float) -> bool:
        """Leave out less, now that the whole kernel has found this many times the error it gave.

        Return whether there was anything to take in.
        """

    def fit(self, holds: Holds) -> None:
        """Leave out as much as it may."""

    def route(self, holds: Callable[[float], Tensor]) -> None:
        """Leave out a little, but only for the problems that the device finds it suits.

        holds gives 1 for each of those, at a depth, and otherwise 0.
        """


class Transfer(Protocol):
    """Carries one side's fields between its cells and fewer, larger ones."""

    def restrict(self, masses: Tensor, make: Callable[[Tensor, Sequence[int]], Tensor]) -> Tensor:
        """Return the masses on the coarser cells, with their total, in a tensor from `make`."""

    def prolong(self, values: Tensor, output: Tensor, *, adds: bool) -> None:
        """Interpolate. If it adds to the output, this is the transpose of `restrict`."""


class Coarsening(NamedTuple):
    """The same cost on coarser cells, at an eps that makes the kernel about one of them wide."""

    domain: "Domain"
    transfers: tuple[Transfer, Transfer]  # by side
    eps_ratio: float  # the coarser eps over the finer one
    gain: float  # the plain iterations on the finer cells that one on the coarser is worth


class Domain(Protocol):
    """A kernel on its cells."""

    backend: Backend

    @property
    def eps(self) -> float: ...

    @property
    def key(self) -> Hashable | None:
        """What two domains share if they make the same launches, or None if that is not known."""

    @property
    def has_gaps(self) -> bool:
        """Whether the kernel may be 0 between two cells."""

    @property
    def is_made_on_the_device(self) -> bool:
        """Whether its stencils and its coarser kernels need no upload."""

    def apply(self, logs: Tensor, side: int, depth: float = ...) -> Tensor:
        """Return log K exp of the other side's fields.

        With a depth, moves over so many eps may be left out, and the sums may be rough.
        """

    def convolver(self, tol: float, needs: Sequence[Needs]) -> Convolver:
        """Return a convolver that leaves out under tol of the mass of plans with these needs."""

    def coarsened(self) -> Coarsening | None: ...

    def alone(self, problem: int) -> "Domain":
        """Return the domain of one of its problems, which need not all have the same cells."""

    def islands(self, masses: Sequence[Tensor], side: int) -> Tensor:
        """Return for each cell of a side the number, from 0, of the nearest lump of one plan."""


class Lattice(Domain, Protocol):
    """A domain whose two sides have the same cells, all of one volume."""

    @property
    def cell_volume(self) -> float: ...

    def smooth(self, fields: Tensor, depth: float = ...) -> Tensor:
        """Return K fields, for fields of any sign."""


def reached(domain: Domain, cells: Tensor, side: int) -> Tensor:
    """Return the cells of a side that the kernel joins to the true cells of the other."""
    logs = torch.zeros(cells.shape, device=cells.device).masked_fill_(~cells, -math.inf)
    return domain.apply(logs, side) > -math.inf
