"""The `Convolver`s of a grid: how much of the kernel a solve takes, and what it keeps for that.

A solve takes a stencil of some depth, which has the taps above exp(-depth); or the kernel less the
pairs of tiles that hardly move mass; or all of it. It only ever moves on in that order.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

from se2cuda._traffic import upload
from se2cuda.backends import formulas
from se2cuda.backends.interface import ROUGHNESS, UNPRUNED, Backend, Pruning
from se2cuda.backends.operations import TILE, Cellwise, Restriction
from se2cuda.backends.recording import (
    MANY_MEMBERS,
    Chunk,
    Recorder,
    members,
    paused,
    scratch,
    untouched_zeros,
)
from se2cuda.kernels.domain import Holds, Needs
from se2cuda.kernels.operator import KernelOperator

Apply = Callable[..., Tensor]  # as `Grid.apply`
Way = Callable[[Tensor | None], Tensor]  # gives the sums, but for the problems that rest

# The stencils lie this far apart, from -log(tol) on. At the first, a plan that moves mass by a
# kernel width or two loses a small part of tol. Past the last, pruning is no dearer.
DEPTH_STEP, STENCILS = 13.0, 4
# Pruning cuts at log(tol). If that is under this, a faint tile cuts higher, but only up to here:
# its sums move most while its pairs are kept.
LOOSEST_CUT = -9.0
# The levels magnify what is left out in step with the positions, so beyond this many the cut falls.
# Otherwise a solve at 1,024 pixels drifts away from its solution.
SAFE_POSITIONS = 1 << 17
LIST_WORDS = 4  # of a tile's pair list, for each orientation; images fill about a third of them
MOST_LIST_BYTES = 1 << 29  # enough for two lifted images of 1,024 pixels


def coarse_shape(fine: Tensor, step: int = 2) -> tuple[int, ...]:
    """Return the shape of these fields on a grid of this many times the spacing."""
    *others, height, width = fine.shape
    return *others, -(-height // step), -(-width // step)


def pair_list_words(operator: KernelOperator, shape: Sequence[int]) -> int:
    """Return a tile's room in the lists of plans of this shape, or 0 if they keep none."""
    words = LIST_WORDS * max(operator.orientations, 2 * LIST_WORDS) * operator.traits.prunes
    fits = 8 * words * math.prod(shape) // TILE**2 <= MOST_LIST_BYTES
    return words if fits and shape[1] < MANY_MEMBERS else 0


def pair_list_bytes(operator: KernelOperator, shape: Sequence[int]) -> int:
    """Return the size of the lists of both sides."""
    return 8 * pair_list_words(operator, shape) * math.prod(shape) // TILE**2


def tile_masses(backend: Backend, needs: Needs) -> Tensor | None:
    """Return the log of each tile's mass over the mean of its field's, as `Pruning` takes it."""
    if needs.support is None:
        return None
    tiles = needs.support.new_empty(coarse_shape(needs.support, TILE))
    backend.perform(Restriction(tiles, needs.support, pools=True))
    total, log_count = tiles, 0.0  # any tile with mass may come to hold much of a free marginal
    if needs.is_fixed:
        total = tiles.new_empty(*tiles.shape[:2], 1, 1, 1)
        log_count = math.log(tiles.shape[2:].numel())
        backend.perform(Cellwise(formulas.same, total, (tiles,)))
    else:
        total = torch.empty_like(tiles)
        backend.perform(Cellwise(formulas.floored, total, (tiles, torch.finfo(tiles.dtype).tiny)))
    backend.perform(Cellwise(formulas.log_share, tiles, (tiles, total, log_count)))
    return tiles


def whole_from_stencil(
    backend: Backend, apply: Apply, logs: Tensor, side: int, spread: float, tiles: Tensor | None
) -> Tensor:
    """Return the whole kernel's sums as those of a deep stencil, and a search where that is short.

    The taps beyond a depth add less than exp(-depth) times the sum of the input. That is under
    rounding wherever the stencil's own result lies within `spread` of the input's peak.
    """

    def compute(formula: formulas.Formula, output: Tensor, *arguments: formulas.Value) -> Tensor:
        backend.perform(Cellwise(formula, output, arguments))
        return output

    # A folded field stands for twice its cells, and the tail may add 16 roundings.
    margin = math.log(logs.shape[2:].numel() / (8 * torch.finfo(logs.dtype).eps))
    deepest = math.floor(-math.log(torch.finfo(logs.dtype).tiny))  # further taps would underflow
    spread = min(spread, deepest - margin)
    near = apply(logs, side, math.ceil(spread + margin), UNPRUNED)
    peaks, short = scratch(logs, (*logs.shape[:2], 1, 1, 1)), scratch(logs, logs.shape)
    backend.perform(Cellwise(formulas.same, peaks, (logs,), highest=True))
    compute(formulas.affine, short, peaks, 1.0, near, -1.0, -spread)
    compute(formulas.floored, short, short, 0.0)
    backend.perform(Restriction(doubts := scratch(logs, coarse_shape(logs, TILE)), short, True))
    del short
    compute(formulas.log_share, doubts, doubts, 1.0, 0.0)  # -inf where there is no doubt
    if tiles is not None:
        compute(formulas.affine, doubts, doubts, 1.0, tiles, 1.0, 0.0)
    found = apply(logs, side, math.inf, Pruning(log_masses=doubts))
    return compute(formulas.floored, found, found, near)  # a skipped tile is left too low


class _Routes(NamedTuple):
    """Flags [problems, 1, 1, 1, 1] that say which of a batch a stencil suits, and which are far.

    Both ways are launched, and each problem rests in at least one.
    """

    near: Tensor
    far: Tensor
    is_watched: bool  # whether the host would see stale lists

    def like(self, logs: Tensor) -> "_Routes":
        return _Routes(self.near.to(logs.dtype), self.far.to(logs.dtype), self.is_watched)

    def sums(
        self, backend: Backend, by_stencil: Way, by_tiles: Way, resting: Tensor | None
    ) -> Tensor:
        def or_resting(flags: Tensor) -> Tensor:
            if resting is None:
                return flags
            either = scratch(flags, flags.shape)
            backend.perform(Cellwise(formulas.floored, either, (flags, resting)))
            return either

        off_stencil, off_tiles = or_resting(self.far), or_resting(self.near)
        sums, others = by_stencil(off_stencil), by_tiles(off_tiles)
        backend.perform(Cellwise(formulas.kept, sums, (sums, others, self.far)))
        return sums


class Truncated:
    """Takes a stencil, or prunes the kernel if it allows that."""

    def __init__(
        self,
        apply: Apply,
        backend: Backend,
        operator: KernelOperator,
        tol: float,
        needs: Sequence[Needs],
    ) -> None:
        self._apply, self._backend, self._operator, self._needs = apply, backend, operator, needs
        self._cut, self._traits = math.log(min(tol, 1e-2)), operator.traits
        self._depths = [DEPTH_STEP * (k + 1) - self._cut for k in range(STENCILS)]
        self._rough = tol >= ROUGHNESS
        self._whole = STENCILS + self._traits.prunes
        self._tiles: dict[tuple[int, torch.dtype], Tensor | None] = {}
        self._lists: dict[int, Tensor | None] = {}
        self._flags: Tensor | None = None  # of any routes
        self.reset()

    def reset(self) -> None:
        self.truncation = self._taken = 0
        # The evaluations that must yet search for their pairs, and how many follow stale lists.
        self._searches_due = self._searches_when_stale = 1
        self._searches = self._takes_lists = self._has_searched = False
        self._routes: _Routes | None = None  # if a stencil suits only some problems
        for (side, _), tiles in self._tiles.items():
            if tiles is not None:
                tiles.copy_(cast(Tensor, self._new_tile_masses(side, tiles.device)))
        for lists in self._lists.values():
            if lists is not None:
                lists.zero_()

    @property
    def name(self) -> str:
        if self._taken < STENCILS:
            return f"depth {self._depths[self._taken]:.0f}{' or more' * bool(self._routes)}"
        return "whole" if self.is_whole else "pruned"

    @property
    def goes_stale(self) -> bool:
        if self.truncation >= STENCILS:
            return self.is_truncated
        return self._routes is not None and self._routes.is_watched

    def choose(self, *, whole: bool = False, as_before: bool = False) -> Hashable:
        if as_before and self._searches_when_stale > 2:  # pushes too would leave the lists
            self.truncation = self._whole
        self._taken = self._whole if whole else self.truncation
        self._searches, self._is_check = False, whole
        self._takes_lists = not whole and self.goes_stale
        if self._takes_lists:
            self._searches = self._searches_due > 0 and not (as_before and self._has_searched)
            self._searches_due -= self._searches
            self._has_searched = True
        return self._taken, self._searches, bool(self._routes), whole and (self.truncation,)

    def __call__(
        self, logs: Tensor, side: int, chunk: Chunk, resting: Tensor | None = None
    ) -> Tensor:
        if self._taken >= STENCILS:
            return self._past_the_stencils(logs, side, chunk, resting)
        depth, rough = self._depths[self._taken], self._rough
        if not self._routes:
            return self._apply(logs, side, depth, Pruning(rough=rough, resting=resting))
        self._routes = self._routes.like(logs)
        return self._routes.sums(
            self._backend,
            lambda rests: self._apply(logs, side, depth, Pruning(rough=rough, resting=rests)),
            partial(self._past_the_stencils, logs, side, chunk),
            resting,
        )

    def _past_the_stencils(
        self, logs: Tensor, side: int, chunk: Chunk, resting: Tensor | None
    ) -> Tensor:
        if not self._traits.prunes:
            return self._apply(logs, side)
        is_read_everywhere = self._is_check and self._needs[side].is_read_everywhere
        tiles = None if is_read_everywhere else self._tile_masses(logs, side, chunk)
        if self._takes_lists:
            how = tiles, self._pair_lists(logs, side, chunk), self._searches, False, resting
            margin = math.log(max(logs.shape[-2:].numel() / SAFE_POSITIONS, 1))
            loosest = max(self._cut, LOOSEST_CUT) - margin
            return self._apply(logs, side, math.inf, Pruning(self._cut, loosest, *how))
        if self.is_whole and self.leaves_holes and not self._traits.separates:
            # The longer the moves, the further the sums lie under their peak.
            spread = self._depths[self.truncation] + DEPTH_STEP * min(self.truncation, 2)
            return whole_from_stencil(self._backend, self._apply, logs, side, spread, tiles)
        return self._apply(logs, side, math.inf, Pruning(log_masses=tiles, resting=resting))

    def _tile_masses(self, logs: Tensor, side: int, chunk: Chunk) -> Tensor | None:
        if (key := (side, logs.dtype)) not in self._tiles:
            tiles = self._new_tile_masses(side, logs.device)
            self._tiles[key] = None if tiles is None else tiles.to(logs.dtype)
        return None if (tiles := self._tiles[key]) is None else members(chunk, tiles)[0]

    def _new_tile_masses(self, side: int, device: torch.device) -> Tensor | None:
        with paused(), Recorder(device):
            return tile_masses(self._backend, self._needs[side])

    def _pair_lists(self, logs: Tensor, side: int, chunk: Chunk) -> Tensor | None:
        if side not in self._lists:
            support = next(own.support for own in self._needs if own.support is not None)
            words = pair_list_words(self._operator, support.shape)
            shape = *coarse_shape(support, TILE), words
            self._lists[side] = untouched_zeros(shape, logs.device) if words else None
        return None if (kept := self._lists[side]) is None else members(chunk, kept)[0]

    def refresh(self) -> bool:
        if self.leaves_holes:
            return self.lengthen(math.inf)
        self._searches_due = self._searches_when_stale
        self._searches_when_stale *= 2
        return self.name == "pruned" and not self._searches

    @property
    def is_whole(self) -> bool:
        return self._taken >= self._whole

    @property
    def is_truncated(self) -> bool:
        return self.truncation < self._whole

    @property
    def leaves_holes(self) -> bool:
        return self.truncation < STENCILS

    def lengthen(self, surprise: float) -> bool:
        before = self.truncation
        if self.leaves_holes:
            self.truncation = STENCILS if surprise > 10 else before + 1
            self._searches_due = 1  # only far problems have had lists
        elif surprise > 10 or self._searches_due > 10:
            self.truncation = self._whole
        else:
            self.refresh()
        return before < self._whole

    def fit(self, holds: Holds) -> None:
        flags = holds(self._depths)
        self.truncation = [*map(all, flags), True].index(True)
        if not self.leaves_holes and self._traits.prunes and 2 * sum(near := flags[-1]) > len(near):
            like = next(own.support for own in self._needs if own.support is not None)
            self._take_routes(upload(near, like.device, like.dtype).view(-1, 1, 1, 1, 1), True)

    def route(self, holds: Callable[[float], Tensor]) -> None:
        self._take_routes(holds(self._depths[-1]), is_watched=False)

    def _take_routes(self, near: Tensor, is_watched: bool) -> None:
        flags = torch.stack([near, 1 - near])
        self._flags = flags if self._flags is None else self._flags.copy_(flags)
        self.truncation = STENCILS - 1
        self._routes = _Routes(self._flags[0], self._flags[1], is_watched)


class Untruncated:
    """Takes a kernel that has no stencils, or a form of it that is right where there is mass."""

    leaves_holes = goes_stale = False

    def __init__(self, apply: Apply, shortened: Apply | None = None) -> None:
        self._choices = shortened or apply, apply
        self.reset()

    def reset(self) -> None:
        self.truncation, self._taken = 0, self._choices[1]

    @property
    def name(self) -> str:
        return "whole" if self.is_whole else "corridor"

    @property
    def is_whole(self) -> bool:
        return self._taken == self._choices[1]

    @property
    def is_truncated(self) -> bool:
        return self._choices[self.truncation] != self._choices[1]

    def choose(self, *, whole: bool = False, as_before: bool = False) -> Hashable:
        self._taken = self._choices[1 if whole else self.truncation]
        return self._taken

    def __call__(
        self, logs: Tensor, side: int, chunk: Chunk, resting: Tensor | None = None
    ) -> Tensor:
        return self._taken(logs, side)

    def refresh(self) -> bool:
        """Do nothing, since a corridor sees for itself how far the plan has moved."""
        return False

    def lengthen(self, surprise: float) -> bool:
        gives_up = surprise > 2 and self.is_truncated
        self.truncation = 1 if gives_up else self.truncation
        return gives_up

    def fit(self, holds: Holds) -> None:
        """Do nothing, since there is no depth to choose."""

    def route(self, holds: Callable[[float], Tensor]) -> None:
        """Do nothing, for the same reason."""
