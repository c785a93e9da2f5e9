"""The form of a kernel that a user has written, which is known by its `log_apply` alone."""

import math
import uuid
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import GRID, capturing
from se2cuda.backends.interface import Backend, Pruning
from se2cuda.backends.recording import flush, paused
from se2cuda.kernels import columns
from se2cuda.kernels.protocol import Traits
from se2cuda.kernels.tabulated import BY_TOKEN


class Supplied:
    """A `Form` that allows no short cut, since nothing is known of its structure."""

    def __init__(self, kernel: Any) -> None:
        self.__setstate__({"kernel": kernel})

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Give each copy a token of its own."""
        self.kernel, self.token = state["kernel"], uuid.uuid4().hex
        BY_TOKEN[self.token] = self

    @property
    def identity(self) -> tuple[object, ...]:
        return type(self.kernel).__qualname__, self.kernel.eps

    def traits(self, orientations: int) -> Traits:
        return Traits()

    def log_apply(self, field: Tensor, backend: str = "", adjoint: bool = False) -> Tensor:
        if not field.numel():
            return field.clone()
        # The copies keep our fields and the user's buffers from changing each other.
        batch, name = field.reshape(-1, *field.shape[-3:]), type(self.kernel).__name__
        found = self.kernel.log_apply(batch.clone(), adjoint=adjoint)
        if not isinstance(found, Tensor) or found.shape != batch.shape:
            raise ValueError(
                f"{name}.log_apply must return a tensor of the shape that it is given, "
                f"{list(batch.shape)}, not {list(getattr(found, 'shape', [])) or type(found)}"
            )
        if not capturing(found) and not found.amax() < math.inf and batch.amax() < math.inf:
            raise ValueError(
                f"{name}.log_apply returned NaN or +inf. Its input may hold -inf and span "
                "thousands, so sum with logsumexp"
            )
        return found.to(field, memory_format=torch.contiguous_format, copy=True).view(field.shape)

    def apply(self, field: Tensor, backend: str, adjoint: bool = False) -> Tensor:
        zeros = torch.zeros_like(field)
        return self.transport(field, zeros, zeros, backend, adjoint)

    def transport(
        self, field: Tensor, log_left: Tensor, log_right: Tensor, backend: str, adjoint: bool
    ) -> Tensor:
        # Lifting the field above zero keeps its logarithm differentiable in every cell.
        size = field.detach().abs().amax(GRID, keepdim=True)
        size = size.where(size > 0, 1)
        lifted, ground = (
            (log_left + self.log_apply(log_right + part, backend, adjoint)).exp()
            for part in ((1 + field / (2 * size)).log(), 0)
        )
        return 2 * size * (lifted - ground)

    @torch.no_grad()
    def convolve(
        self,
        fields: Tensor,
        orientations: int,
        backend: Backend,
        depth: float,
        pruning: Pruning,
        adjoint: bool,
    ) -> Tensor:
        flush()
        with paused():
            return self.log_apply(fields, adjoint=adjoint)

    def costs(self, orientations: int, height: int, width: int) -> Tensor:
        return columns.cost_matrix(self.log_apply, orientations, height, width)

    def mean_cost(self, logs: Tensor, backend: str) -> Tensor:
        return columns.mean_costs(lambda each: self.log_apply(each, adjoint=True), logs)
