"""The Sinkhorn divergence as a loss between images, or between measures on SE(2)."""

from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import GRID, as_tensor, count
from se2cuda.images.grid import default_kernel
from se2cuda.images.parts import lifted_parts
from se2cuda.kernels.base import Kernel
from se2cuda.solvers.job import MAX_ITER
from se2cuda.solvers.sinkhorn import sinkhorn_divergence
from se2cuda.solvers.validation import total_mass


class SinkhornLoss(torch.nn.Module):
    """loss(x, y) is the Sinkhorn divergence of each pair, [B]. Differentiable once, by both.

    Images [B, H, W] are lifted, and the loss is the mean of the divergences of the positive and
    of the negative parts of their scores. Measures [B, N, H, W] are compared as they are.

    Args:
        kernel: by default `GibbsKernel(2, (1, 1.5, 3))`, widened by sqrt(side / 28) above 28.
        inputs: "images", "measures", or "auto" to tell by the number of axes. [B, 1, H, W] could be
            either, and needs to be told.
        orientations: how many to lift images to.
        marginal_penalty: as for `sinkhorn_divergence`. Without it, each input is scaled to mass 1.
        tol, max_iter: as for `barycenter`.
    """

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        inputs: str = "auto",
        orientations: int = 16,
        marginal_penalty: float | None = None,
        tol: float = 1e-3,
        max_iter: int = MAX_ITER,
    ) -> None:
        super().__init__()
        if inputs not in ("auto", "images", "measures"):
            raise ValueError(f"inputs must be 'auto', 'images' or 'measures', not {inputs!r}")
        self.kernel, self.inputs, self.orientations = (
            kernel,
            inputs,
            count(orientations, "orientations"),
        )
        self.marginal_penalty, self.tol, self.max_iter = marginal_penalty, tol, max_iter

    def forward(self, x: Any, y: Any) -> Tensor:
        a, b = self._measures(x, "x"), self._measures(y, "y")
        if a.shape[1:] != b.shape[1:]:
            raise ValueError("x and y must both be images or both be measures, of one size")
        kernel = self.kernel or default_kernel(max(a.shape[-2:]), a.shape[-3])
        return sinkhorn_divergence(
            a,
            b,
            kernel,
            tol=self.tol,
            max_iter=self.max_iter,
            marginal_penalty=self.marginal_penalty,
        ).mean(1)

    def _measures(self, given: Any, name: str) -> Tensor:
        """[B, parts, N, H, W]."""
        batch = as_tensor(given, name)
        one_channel = batch.dim() == 4 and batch.shape[1] == 1
        if self.inputs == "auto" and one_channel:
            raise ValueError(
                f"{name} [B, 1, H, W] is ambiguous; pass inputs='images' or 'measures'"
            )
        if self.inputs != "measures" and (batch.dim() == 3 or one_channel):
            parts = lifted_parts(batch.flatten(0, -3), self.orientations, name)
        elif self.inputs != "images" and batch.dim() == 4:
            total_mass(batch.detach(), name)
            parts = batch[:, None]
        else:
            raise ValueError(
                f"{name} must be images [B, H, W] or measures [B, N, H, W], as inputs="
                f"{self.inputs!r} allows, not {list(batch.shape)}"
            )
        unbalanced = self.marginal_penalty not in (None, torch.inf)
        return parts if unbalanced else parts / parts.sum(GRID, keepdim=True)
