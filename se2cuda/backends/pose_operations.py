"""The operations on lists of poses, each with its definition in plain PyTorch.

Poses are [problems, members, 1, count, 3], and fields [problems, members, 1, 1, count]. All but an
output may be shared by the problems or the members. A pose whose log is -inf may hold anything.
The kernels are quick only if each run of 16 poses lies close together.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from se2cuda.geometry.pose_pairs import Move

# The rows of the means, which are those of `Move.moments`.
MOVE, COST_GRADIENT, SQUARES, MEANS = slice(0, 3), slice(3, 6), slice(6, 9), 9
PAIRS_AT_ONCE = 1 << 18


def _terms(step: "PoseSum") -> Iterator[tuple[slice, Move, Tensor]]:
    """Yield runs of outputs, with their moves and terms [problems, members, 1, run, others]."""
    is_absent = (step.logs == -math.inf).mT
    others, plans = step.others.where(~is_absent, 0)[:, :, :, None], step.output.shape[:2].numel()
    run = max(PAIRS_AT_ONCE // max(plans * others.shape[4], 1), 1)
    for first in range(0, step.output.shape[4], run):
        move = Move.between(step.poses[:, :, :, first : first + run, None], others)
        yield slice(first, first + run), move, step.logs - move.cost(step[4:7])


class PoseSum(NamedTuple):
    """output[i] = log of the sum over j of exp(logs[j] - the cost from poses[i] to others[j])."""

    output: Tensor
    poses: Tensor
    logs: Tensor
    others: Tensor
    along: float
    across: float
    turn: float
    depth: float = math.inf  # a term this far under an output's largest may be left out
    wanted: Tensor | None = None  # like the output, which is -inf where this is 0
    resting: Tensor | None = None  # for each problem, 1 if it may be left unwritten
    # [problems, members, 1, MEANS, count]. It gets the means of the moments over the terms of each
    # output, or 0 if that is -inf.
    means: Tensor | None = None

    def reference(self) -> None:
        for run, move, terms in _terms(self):
            if self.wanted is not None:
                terms = terms.masked_fill(self.wanted[..., run].mT == 0, -math.inf)
            self.output[..., run] = terms.logsumexp(4, keepdim=True).mT
            if self.means is not None:
                shares = terms.softmax(4).nan_to_num_(0)
                moments = move.moments(self[4:7]).where(shares > 0, 0)
                self.means[..., run] = (moments * shares).sum(5).movedim(0, 3)


class BestPairs(NamedTuple):
    """The largest terms of a `PoseSum` in order, and which they are. Only the CPU has it."""

    output: Tensor  # float64 [problems, members, 1, up to 16, count]; -inf if there are no more
    poses: Tensor
    logs: Tensor
    others: Tensor
    along: float
    across: float
    turn: float
    places: Tensor  # like the output, in the same type
