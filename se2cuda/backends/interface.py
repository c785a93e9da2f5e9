"""What every backend provides.

Fields are contiguous [batch, slices, H, W] tensors, float32 or float64, checked by the caller.
Nothing here is differentiable; `se2cuda.ops` adds that.
"""

import contextlib
import math
from typing import NamedTuple, Protocol

from torch import Tensor

from se2cuda.backends.operations import Operation
from se2cuda.geometry.half_angle import HalfAngle
from se2cuda.geometry.table import CostTable

NO_TAP = -1
# The most that a product of two pairs of bfloat16 loses, without that of the tails. A sum of many
# is off by a tenth of it, so a solve to this tol may take such stencils.
ROUGHNESS = 2.0**-15
KEPT_TABLES = 256  # on a GPU; a solve meets a few depths and batch sizes on each of its levels


class Lines(NamedTuple):
    """The weights exp(gain - (r input_step - v output_step)^2), from the middle of both axes."""

    outputs: int
    input_step: float
    output_step: float
    gain: float


class Pruning(NamedTuple):
    """Lets the whole kernel leave out what hardly moves the mass.

    For each tile of 4 x 4 cells, a part of the input may be dropped if it gives under
    exp(min(cut - log_mass, loosest)) of the tile's sums. A tile with log_mass = -inf is not wanted,
    and may get -inf. With cut = -inf all others are right to rounding.

    A pruned search may note in a tile's list which input tiles it took. Unless a call `searches`, a
    tile with a list may sum just those. Lists start as zeros, and serve one grid and one backend,
    in either type.

    A stencil heeds only the last two. If it may be `rough`, each sum may be off by `ROUGHNESS` of
    itself. The output of a field that rests may be left unwritten.
    """

    cut: float = -math.inf
    loosest: float = 0.0
    log_masses: Tensor | None = None  # [batch, slices, tiles down, tiles across], or else zeros
    pair_lists: Tensor | None = None  # int32, for each of those tiles at least 4 words
    searches: bool = True
    rough: bool = False
    resting: Tensor | None = (
        None  # dense, with a number for each equal run of fields: 1 if it rests
    )


UNPRUNED = Pruning()


class Backend(Protocol):
    def apply(self, field: Tensor, cost: HalfAngle, depth: float) -> Tensor:
        """Return K field, with each tap right to about exp(-depth). Smaller ones may be dropped."""

    def log_apply(
        self, field: Tensor, cost: HalfAngle, depth: float, pruning: Pruning = UNPRUNED
    ) -> Tensor:
        """Return log(K exp field), for the whole kernel if depth is infinite.

        A finite depth gives the K of `apply`, and -inf where the sum is too small beside the
        largest input to be trusted.
        """

    def table_log_apply(self, field: Tensor, table: CostTable) -> Tensor:
        """Return log(K exp field), for the whole of a tabulated kernel."""

    def line_pass(self, field: Tensor, lines: Lines, depth: float, in_logs: bool) -> Tensor:
        """Sum the rows r into outputs v, transposed to [batch, slices, W, outputs].

        It is to `apply` and `log_apply` what these weights are to K.
        """

    def convolve(self, field: Tensor, bank: Tensor) -> Tensor:
        """Return output[j + t, y + a, x + b] = sum of bank[channel, j, t, a, b] field[j, y, x].

        t, a and b count from the middle of their axes; field k has channel k % channels.
        """

    def bank_gradient(self, field: Tensor, cotangent: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Return the gradient of <cotangent, convolve(field, bank)> by a bank of this shape."""

    def min_plus(self, field: Tensor, bank: Tensor, dilate: bool, winners: Tensor | None) -> Tensor:
        """Return output[i, y, x] = min of field[i + t, y + a, x + b] + bank[channel, i, t, a, b].

        With dilate it is -min_plus(-field). Fills winners, which is int32, with the place in its
        filter of each winning tap. se2cuda.h has the rules for ties, infinities and NaN.
        """

    def min_plus_input_gradient(
        self, winners: Tensor, cotangent: Tensor, shape: tuple[int, ...]
    ) -> Tensor:
        """Add each cotangent to the cell that its winner read, for a bank of this shape."""

    def min_plus_bank_gradient(
        self, winners: Tensor, cotangent: Tensor, shape: tuple[int, ...]
    ) -> Tensor:
        """Add each cotangent to its winner's tap, in a bank of this shape."""

    def perform(self, operation: Operation) -> None:
        """Run one of the operations that `se2cuda.backends.operations` declares."""

    def reusing_memory(self) -> contextlib.AbstractContextManager[None]:
        """Within this block, large temporaries take the memory of earlier ones.

        On a GPU, torch's allocator sees to that.
        """
        return contextlib.nullcontext()
