"""What the Gibbs and the heat kernel share."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from se2cuda import backends
from se2cuda._inputs import as_grid, as_grid_shape, positive
from se2cuda._memory import require_memory
from se2cuda._transforms import undifferentiated
from se2cuda.geometry.metric import as_metric
from se2cuda.kernels.fused import Fused
from se2cuda.kernels.learnable import requires_grad
from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.snapshot import Snapshot
from se2cuda.kernels.tabulated import Tabulated


class Kernel:
    """A symmetric, left-invariant, positive matrix K over the cells of any grid [N, H, W].

    It is the type of a `GibbsKernel` and of a `HeatKernel`, for annotations; make one of those.
    Each has its eps, metric, spacing and backend as attributes.
    """

    _form: Fused | Tabulated

    def __init__(self, eps: Any, metric: Any, spacing: float, backend: str) -> None:
        backends.check_name(backend)
        if requires_grad(eps, metric):
            raise TypeError(
                "eps and the metric can be learned only in a GibbsKernel with the half-angle "
                "distance and p = 2; pass numbers"
            )
        self._eps, self._spacing = positive(eps, "eps"), positive(spacing, "spacing")
        self._metric, self._backend = as_metric(metric), backend

    @property
    def eps(self) -> Any:
        return self._eps

    @property
    def metric(self) -> Any:
        return self._metric

    @property
    def spacing(self) -> float:
        return self._spacing

    @property
    def backend(self) -> str:
        return self._backend

    def apply(self, f: Any) -> Tensor:
        """K f, for a field [..., N, H, W] of any sign. Differentiable.

        The result is right to rounding relative to the largest input: the kernel's tails are
        dropped, so cells far from any mass come out as zero. A Sinkhorn loop divides by exactly
        those cells; write one with `log_apply`.
        """
        return self._form.apply(as_grid(f, "f"), self._backend)

    def log_apply(self, f: Any) -> Tensor:
        """log(K exp f), for the whole kernel: every cell is right to rounding. Differentiable.

        -inf means no mass. Every cell reaches every other, so a NaN or +inf fills its whole field.
        """
        return self._form.log_apply(as_grid(f, "f"), self._backend)

    @undifferentiated("cost_matrix")
    def cost_matrix(self, grid: Sequence[int]) -> Tensor:
        """-eps log K between the cells of a small grid (N, H, W), laid flat; float64."""
        _, height, width = shape = as_grid_shape(grid)
        cells = math.prod(shape)
        require_memory("the cost matrix", 8 * cells**2, torch.device("cpu"))
        # A window slides over the offsets, and is read backwards.
        costs = self._offset_costs(shape).unfold(2, height, 1).unfold(3, width, 1)
        matrix = costs.new_empty(*shape, *shape)
        for rows, windows in zip(matrix, costs, strict=True):
            rows.copy_(windows.flip(3, 4).permute(1, 2, 0, 3, 4))
        return matrix.view(cells, cells)

    def _fixed(self, name: str) -> "Kernel":
        """With the present values of what is learned, for a function of this name."""
        return self

    def _snapshot(self) -> Snapshot:
        return Snapshot(self._form, self._eps, self._spacing, self._backend, None)

    def _offset_costs(self, grid: tuple[int, int, int]) -> Tensor:
        """Between each two slices at each offset, [N, N, 2 H - 1, 2 W - 1]."""
        return self._eps * self._form.offset_costs(*grid)


def check_kernel(kernel: Any) -> None:
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f"kernel must be a GibbsKernel or a HeatKernel, not {type(kernel).__name__}"
        )


def operator_for(kernel: Kernel, orientations: int, device: torch.device) -> KernelOperator:
    check_kernel(kernel)
    return kernel._snapshot().operator(orientations, device)
