"""What a solve changes as it goes: the scalings of the plans diag(v) K diag(u)."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from se2cuda._inputs import widest
from se2cuda._traffic import resident

EVERY_MEMBER = slice(None)


def take(tensor: Tensor, rows: Sequence[int]) -> Tensor:
    """Return a copy of these problems, which lie on the first axis."""
    return tensor.index_select(0, resident(np.array(rows), tensor.device))


@dataclasses.dataclass
class State:
    """The scalings, as fields [problems, members, slices, H, W]. Each member has one plan.

    log u may be dropped to make room, since a plain step brings it back.
    """

    truncation: np.ndarray  # [problems, members], as `Truncations` numbers them
    log_u: Tensor
    log_v: Tensor
    # What the second marginal is aimed at, if it is not given. Members share it.
    log_centre: Tensor
    # The debiasing scaling that goes with the plans, and that for their next step.
    log_d: Tensor
    next_log_d: Tensor
    # What the first marginals lacked before the latest step, on the next coarser grid.
    defect: Tensor
    # log K exp u and log K^T exp v before the latest step of the whole kernel, if they are kept.
    convolved_u: Tensor
    convolved_v: Tensor

    @classmethod
    def of(cls, log_v: Tensor) -> "State":
        """Return a state on the shortest stencil that holds only this log v, and no copy."""
        none = absent(log_v)
        return cls(np.zeros(log_v.shape[:2], np.int64), none, log_v, *[none] * 6)

    def with_debiasing(self) -> "State":
        """Start its debiasing scaling at 1, and return it."""
        self.log_d, self.next_log_d = (torch.zeros_like(self.log_centre) for _ in range(2))
        return self

    def scaling(self, of_u: bool) -> Tensor:
        return self.log_u if of_u else self.log_v

    def room_for_convolved(self, of_u: bool) -> Tensor:
        """Return the field that keeps what a step of this side has convolved."""
        name = "convolved_v" if of_u else "convolved_u"
        if getattr(self, name).ndim < self.log_v.ndim:
            setattr(self, name, torch.empty_like(self.log_v))
        return getattr(self, name)

    def _fields(self) -> list[Tensor]:
        return [getattr(self, name) for name in _FIELD_NAMES]

    def select(self, rows: Sequence[int]) -> "State":
        """Return a copy of these problems."""
        return State(self.truncation[list(rows)], *(take(field, rows) for field in self._fields()))

    @classmethod
    def merged(cls, parts: list["State"], order: list[int]) -> "State":
        """Return the problems of all parts in this order, in the widest of their types."""
        if len(parts) == 1:
            return parts[0]
        fields = zip(*(part._fields() for part in parts), strict=True)
        truncation = np.concatenate([part.truncation for part in parts])
        return cls(truncation, *map(torch.cat, fields)).select(order)

    def unit_centre(self) -> Tensor:
        """Return the second marginal that was found, scaled to mass 1."""
        return self.log_centre.flatten(2).softmax(2).view_as(self.log_centre)

    def widen(self) -> None:
        """Convert it to float64, a field at a time so that each old one is freed."""
        for name in _FIELD_NAMES:
            setattr(self, name, getattr(self, name).double())


_FIELD_NAMES = [field.name for field in dataclasses.fields(State)][1:]


def absent(like: Tensor) -> Tensor:
    """Return an empty stand-in for a field of these problems."""
    return like.new_empty(like.shape[0], 0)


def members(fields: Tensor, chunk: slice) -> Tensor:
    """Return a chunk of the members. Indexing all of them would take as long as a small step."""
    return fields if chunk is EVERY_MEMBER else fields[:, chunk]


def per_plan(numbers: Tensor, dtype: torch.dtype) -> Tensor:
    """Return numbers [problems, members] as an operand of the kernels."""
    return numbers.to(dtype).contiguous()[..., None, None, None]


def totals(fields: Tensor) -> Tensor:
    """Return each field's sum, with the same bits for any number of threads. NaN counts as 0."""
    return fields.nansum(-1).sum((-2, -1), dtype=widest(fields))
