"""A kernel at the time of a call, in a form that can pass through an operator."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from se2cuda.kernels.fused import LARGEST_WEIGHT, Fused
from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.tabulated import BY_TOKEN, Tabulated

SCHEMA = "Tensor? geometry, float[] numbers, str table, str backend"


class Snapshot(NamedTuple):
    form: Fused | Tabulated
    eps: float
    spacing: float
    backend: str
    # If it is learned, eps and the three weights of a fused form, in place of those above.
    geometry: Tensor | None

    def arguments(self) -> tuple[Any, ...]:
        """As in `SCHEMA`."""
        form, numbers = self.form, [self.eps, self.spacing]
        if isinstance(form, Tabulated):
            return None, numbers, form.token, self.backend
        return self.geometry, [*numbers, form.along, form.across, form.turn], "", self.backend

    @classmethod
    def of(
        cls, geometry: Tensor | None, numbers: list[float], table: str, backend: str
    ) -> "Snapshot":
        if table and table not in BY_TOKEN:
            raise NotImplementedError(
                "running a traced solve without its tabulated kernel is not supported; keep that "
                "kernel alive, in the same process"
            )
        form = BY_TOKEN[table] if table else Fused(*numbers[2:])
        return cls(form, numbers[0], numbers[1], backend, geometry)

    def operator(self, orientations: int, device: torch.device) -> KernelOperator:
        form, eps = self.form, self.eps
        if self.geometry is not None:
            eps, *weights = (number.item() for number in self.geometry.detach().cpu())
            if not 0 < eps < math.inf:
                raise ValueError(f"eps must be positive and finite, not {eps}; learn its logarithm")
            if faulty := [k for k, weight in enumerate(weights) if not 0 < weight < math.inf]:
                raise ValueError(
                    f"metric[{faulty[0]}] must be positive and finite; learn its logarithm"
                )
            form = Fused._make(min(weight, LARGEST_WEIGHT) for weight in weights)
        return KernelOperator(form, eps, self.spacing, orientations, self.backend, device)
