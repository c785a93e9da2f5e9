"""The operations that only the solvers use, each with its definition in plain PyTorch.

`Backend.perform` runs one. Fields are [problems, members, slices, H, W] of one type, and dense over
their cells. Each class has a twin of the same name, with the same operands in the same order, in
csrc/common/operations.hpp, and a launcher in triton/operations.py.
"""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from se2cuda._inputs import widest
from se2cuda.backends.formulas import Formula, Value

TILE = 4  # cells a side
HOP_GROUP = 4  # outputs that share a list of the slices that feed them


class Operation(Protocol):
    @property
    def output(self) -> Tensor:
        """Return the tensor that it writes, which sets the type and the device."""

    def reference(self) -> None:
        """Perform it with torch."""


class Cellwise(NamedTuple):
    """Evaluates a formula in each cell. The output may be one of the arguments.

    An argument is a number, or broadcasts over the problems, the members, or all cells at once.
    An output with one member, or with one cell, gets the sum over that axis.
    """

    formula: Formula
    output: Tensor
    arguments: tuple[Value, ...]
    highest: bool = False  # in place of the sum, take the largest value that is not NaN

    def reference(self) -> None:
        one = self.output.new_ones(())
        values = self.formula(*(x if isinstance(x, Tensor) else one * x for x in self.arguments))
        values = torch.broadcast_tensors(values, self.output)[0]
        if axes := [k for k in range(5) if values.shape[k] != self.output.shape[k]]:
            if not self.highest:
                values = values.sum(axes, keepdim=True)
            elif values.numel():
                values = values.where(~values.isnan(), -math.inf).amax(axes, keepdim=True)
            else:
                values = one * -math.inf
        self.output.copy_(values)


class Restriction(NamedTuple):
    """Shares each mass between the cells around it on the grid of twice the spacing.

    The two grids are concentric, so it commutes with mirrors and quarter turns. Along an even axis
    a coarse cell lies between two fine ones, and along an odd axis on every other one. An axis
    that has one size on both grids is kept as it is.
    """

    output: Tensor
    fine: Tensor
    pools: bool = False  # sum each tile instead, counted from the corner

    def reference(self) -> None:
        height, width = self.output.shape[-2:]
        self.output.copy_(self._of_rows(self._of_rows(self.fine, width).mT, height).mT)

    def _of_rows(self, rows: Tensor, coarse_size: int) -> Tensor:
        if (size := rows.shape[-1]) == coarse_size:
            return rows
        if self.pools:
            return (
                torch.nn.functional.pad(rows, (0, -size % TILE)).unflatten(-1, (-1, TILE)).sum(-1)
            )
        if size % 2:
            wide = torch.nn.functional.pad(rows, (1, 1))
            return wide[..., 1::2] + (wide[..., :-1:2] + wide[..., 2::2]) / 2
        wide = torch.cat([rows[..., :1], rows, rows[..., -1:]], -1)  # nothing leaves the grid
        return 0.75 * (rows[..., ::2] + rows[..., 1::2]) + (wide[..., :-2:2] + wide[..., 3::2]) / 4


class Prolongation(NamedTuple):
    """Interpolates linearly from that grid. It is finite where the cells that it would feed are.

    A potential is too steep to be held constant towards the border. But only if it is held so is
    this the transpose of `Restriction`.
    """

    output: Tensor
    coarse: Tensor
    extrapolates: bool = True
    adds: bool = False  # to what the output holds

    def reference(self) -> None:
        height, width = self.output.shape[-2:]
        fine = self._of_rows(self._of_rows(self.coarse, width).mT, height).mT
        self.output.copy_(self.output + fine if self.adds else fine)

    def _of_rows(self, rows: Tensor, size: int) -> Tensor:
        if rows.shape[-1] == size:
            return rows
        doubled = torch.stack([rows, rows], -1).flatten(-2)
        if size % 2 or size == 2:
            return (doubled[..., :-1] + doubled[..., 1:]) / 2 if size % 2 else doubled
        steps = rows.diff().nan_to_num(0, 0, 0) / 4
        first, last = (self.extrapolates * end for end in (steps[..., :1], steps[..., -1:]))
        steps = torch.cat([first, steps, last], -1)
        return doubled + torch.stack([-steps[..., :-1], steps[..., 1:]], -1).flatten(-2)


class HopTables(NamedTuple):
    """The last operands of a `Hop`, each behind as many axes of one as make five."""

    offsets: Tensor  # int32 [taps, 2], the (dy, dx) that each tap reads
    # int32 [taps, 1 + 2 most]: how many cells the near half of its segment crosses, and the
    # (dy, dx) of each. The far half is its image under a half turn.
    crossed: Tensor
    shares: Tensor  # [taps, most], of the whole segment, in each of those cells
    sources: Tensor  # int32 [taps, groups, 1 + slices]: how many slices have weights, and which
    peaks: Tensor  # [taps], the largest gain of each
    gains: Tensor  # [taps, source, output], padded to whole groups
    weights: Tensor  # exp(gains - peaks), raised by a power of two
    ceilings: Tensor  # [source, output], at least the gain of any tap

    def of_tap(self, tap: int) -> "HopTables":
        tap_axes = 3, 3, 3, 2, 4, 2, 2
        parts = (table.narrow(axis, tap, 1) for table, axis in zip(self, tap_axes, strict=False))
        return HopTables._make([*parts, self.ceilings])


class Ground(NamedTuple):
    """The fields of a `Hop` that all plans share."""

    before: Tensor  # the log of a factor on each cell that is read
    after: Tensor  # and on each that is written
    tolls: Tensor | None = None  # one slice, whose mean along its segment a tap pays; +inf bars it
    # Not negative. The near half of a segment pays that of the output's slice too, and the far half
    # that of the source's.
    surcharges: Tensor | None = None


class Hop(NamedTuple):
    """One hop of a path in the log domain, on contiguous fields. Every cell is right to rounding.

    With l = logs + before, output[i](x) - after[i](x) is the log of the sum of
    exp(gains[t, j, i] + l[j](x + offsets[t]) - what the tap pays), over the slices j and the taps t
    that are clear at x. A NaN or +inf gives NaN at each position with a tap to it that is clear,
    and whose toll is finite.
    """

    output: Tensor
    logs: Tensor
    before: Tensor
    after: Tensor
    tolls: Tensor | None
    surcharges: Tensor | None
    wanted: Tensor | None  # bool [1, 1, 1, H, W]; all other positions get -inf
    clear: Tensor  # int32 [1, 1, words, H, W], with a bit for each tap; none leaves the grid
    radius: int  # that holds the offsets
    offsets: Tensor
    crossed: Tensor
    shares: Tensor
    sources: Tensor
    peaks: Tensor
    gains: Tensor
    weights: Tensor
    ceilings: Tensor

    def reference(self) -> None:
        slices, logs = self.logs.shape[2], (self.logs + self.before).to(widest(self.logs))
        total, faulty = torch.full_like(logs, -math.inf), ~(logs < math.inf).all(2, keepdim=True)
        logs, nothing = logs.masked_fill(faulty, math.nan), logs.new_zeros(1, 1, 1, 1, 1)
        taps = (table[0, 0, 0].tolist() for table in (self.offsets, self.crossed, self.shares))
        for tap, ((dy, dx), (count, *cells), shares) in enumerate(zip(*taps, strict=True)):
            near = list(zip(cells[::2], cells[1::2], shares[:count], strict=False))
            far = [(dy - y, dx - x, share) for y, x, share in near]
            toll, own, theirs = (
                sum((share * field.roll((-y, -x), (3, 4)) for y, x, share in half), nothing)
                if field is not None
                else nothing
                for field, half in (
                    (self.tolls, near + far),
                    (self.surcharges, near),
                    (self.surcharges, far),
                )
            )
            is_barred = (self.clear[0, 0, tap // 32] >> tap % 32 & 1 == 0) | (toll == math.inf)
            is_barred = is_barred if self.wanted is None else is_barred | ~self.wanted
            seen = (logs.roll((-dy, -dx), (3, 4)) - theirs - toll).masked_fill_(
                is_barred, -math.inf
            )
            terms = seen[:, :, :, None] + self.gains[0, 0, tap, :, :slices, None, None]
            total = total.logaddexp(terms.logsumexp(2) - own)
        self.output.copy_(total + self.after)
