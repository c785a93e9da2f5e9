"""Projects fields [B, C, Or, H, W] back to images [B, C, H, W]."""

import torch
from torch import Tensor

from se2cuda import ops
from se2cuda._inputs import positive, real, widest
from se2cuda.compat.lietorch._common import angles, as_input, centred, check_axes, returned
from se2cuda.compat.lietorch.morphology import fractional_power
from se2cuda.geometry.group import rotated


def max_project_m2(x: Tensor) -> Tensor:
    """Return the maximum over the orientations. Of equal values, one gets the gradient."""
    check_axes(x)
    return x.max(2).values


def sum_project_m2(x: Tensor) -> Tensor:
    """Return the sum over the orientations."""
    return returned(as_input(x).sum(2), x)


def anisotropic_dilated_project_m2(
    x: Tensor, longitudinal: float, lateral: float, alpha: float
) -> Tensor:
    """Dilate each orientation by an ellipse with these diameters, and take `max_project_m2`.

    As in LieTorch, the ellipse turns by half of the orientation's angle.
    """
    field = as_input(x)
    along, across = positive(longitudinal, "longitudinal"), positive(lateral, "lateral")
    like = field.new_empty(0, dtype=widest(field))
    dy, dx = (
        centred(2 * min(int(max(along, across) / 2), size - 1) + 1, like)
        for size in field.shape[3:]
    )
    u, v = rotated(dx, dy[:, None], angles(field.shape[2], like) / -2)
    costs = fractional_power((2 * u / along) ** 2 + (2 * v / across) ** 2, real(alpha, "alpha"))
    dilated = ops.min_plus(field, costs[None, :, None].to(field.dtype), "auto", dilate=True)
    return returned(max_project_m2(dilated), x)


class MaxProjectM2(torch.nn.Module):
    """`max_project_m2` as a layer."""

    def forward(self, x: Tensor) -> Tensor:
        return max_project_m2(x)


class SumProjectM2(torch.nn.Module):
    """`sum_project_m2` as a layer."""

    def forward(self, x: Tensor) -> Tensor:
        return sum_project_m2(x)


class AnisotropicDilatedProjectM2(torch.nn.Module):
    """`anisotropic_dilated_project_m2` as a layer."""

    def __init__(self, longitudinal: float = 5, lateral: float = 2.5, alpha: float = 2 / 3) -> None:
        super().__init__()
        self._longitudinal = positive(longitudinal, "longitudinal")
        self._lateral, self._alpha = positive(lateral, "lateral"), real(alpha, "alpha")

    def forward(self, x: Tensor) -> Tensor:
        return anisotropic_dilated_project_m2(x, self._longitudinal, self._lateral, self._alpha)

    def extra_repr(self) -> str:
        return f"{self._longitudinal}, {self._lateral}, {self._alpha}"
