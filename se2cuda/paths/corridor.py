"""Lets a solve skip the positions that its paths avoid. At any one time, that is most of a map.

For a source f, give each cell of the goal a unit of mass, and follow it back along the paths. A
position that holds under tau of it at some time adds under tau to each of the goal's sums. If the
source then moves by at most `MARGIN` relative to itself, that share grows by at most exp(MARGIN).
So one corridor serves many iterations, and the sums at the goal stay right to a known error.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from se2cuda._inputs import capturing
from se2cuda._memory import fits
from se2cuda.backends.interface import Backend
from se2cuda.backends.recording import flush, paused
from se2cuda.kernels.domain import SOURCE
from se2cuda.paths.walk import Walk

MARGIN = 24.0  # a larger one widens the corridor, and a smaller one has it found anew more often
SHARE_OF_TOL = 1e-2  # that all skipped paths together may add to a sum
WIDEST = 0.5  # as a share of the map; past it, there is less to save than a search costs
# With fewer steps there is little to skip, and with fewer cells the hops cost less than a read.
LEAST_STEPS, LEAST_CELLS = 4, 1 << 12


def pays(form: Walk, like: Tensor) -> bool:
    """Return whether a solve of fields like this one should look for corridors."""
    size = 3 * form.steps * like.shape[-2:].numel() * like.element_size()
    is_large = form.steps >= LEAST_STEPS and like.shape[-3:].numel() >= LEAST_CELLS
    return is_large and not capturing(like) and fits(size, like.device)


def _moved(logs: Tensor, earlier: Tensor | None) -> float:
    """Return by how much two cells' logs have changed relative to one another, at most."""
    if earlier is None:
        return math.inf
    change = logs - earlier  # NaN in the cells that stay empty
    most, least = (change.nan_to_num(fill, math.inf, -math.inf) for fill in (-math.inf, math.inf))
    return (most.amax() - least.amin()).item()


@dataclass
class _Direction:
    goal: Tensor  # the cells whose sums are wanted
    wanted: Tensor | None = None  # bool [steps, 1, 1, 1, H, W], after each hop
    found_for: Tensor | None = None  # the source of that corridor
    latest: Tensor | None = None  # the source of the call before
    is_too_wide: bool = False


class Corridor:
    """Applies the paths of one problem, with sums that are right only where it has mass."""

    def __init__(self, paths: Walk, a: Tensor, b: Tensor, tol: float, backend: Backend) -> None:
        self._paths, self._backend = paths, backend
        self._directions = _Direction(b > 0), _Direction(a > 0)
        error = max(SHARE_OF_TOL * tol, torch.finfo(a.dtype).eps)
        self._least = math.log(error / (paths.steps * a.numel())) - MARGIN

    def __call__(self, logs: Tensor, side: int) -> Tensor:
        return self._convolve(logs[0], self._backend, side == SOURCE)[None]

    def _convolve(self, fields: Tensor, backend: Backend, adjoint: bool) -> Tensor:
        own = self._directions[adjoint]
        if own.is_too_wide:
            return self._paths.walk(fields, backend, adjoint)
        flush()
        before, own.latest = own.latest, fields.clone()
        if _moved(fields, own.found_for) <= MARGIN:
            return self._paths.walk(fields, backend, adjoint, own.wanted)
        if not _moved(fields, before) <= MARGIN / 2:  # a new corridor would not last
            return self._paths.walk(fields, backend, adjoint)
        with paused():
            return self._search(own, fields, backend, adjoint)

    def _search(self, own: _Direction, fields: Tensor, backend: Backend, adjoint: bool) -> Tensor:
        """Return the whole sums, and keep their corridor. A peak bounds all orientations."""
        shares = fields.new_empty(self._paths.steps, 1, 1, 1, *fields.shape[2:])
        for share, logs in zip(
            shares, self._paths.hop_by_hop(fields, backend, adjoint), strict=True
        ):
            torch.amax(logs, 2, keepdim=True, out=share)
        sums = logs[:, 0]
        units = sums.neg().masked_fill_(~own.goal.view_as(sums) | sums.isinf(), -math.inf)
        shares[-1] += units.amax(1)
        for k, logs in zip(
            range(self._paths.steps - 2, -1, -1),
            self._paths.hop_by_hop(units, backend, not adjoint),
            strict=False,
        ):
            shares[k] += logs.amax(2, keepdim=True)
        own.wanted, own.found_for = shares > self._least, own.latest
        own.is_too_wide = bool(own.wanted.sum() > WIDEST * own.wanted.numel())
        return sums
