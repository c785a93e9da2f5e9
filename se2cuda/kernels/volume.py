"""The Gaussian kernel on volumes."""

import math
from collections.abc import Sequence
from typing import Any

from se2cuda._inputs import positive
from se2cuda.backends.wide import SHARPEST_IN_VOLUMES
from se2cuda.kernels.base import Kernel
from se2cuda.kernels.separable import Separable


class VolumeKernel(Kernel):
    """K[x, y] = exp(-|x - y|^2 / eps) on a volume [D, H, W]. No axis wraps round.

    It serves every solver that takes a kernel, with depths in the place of orientations. With D = 1
    it is the plane, whose pixels need not be square.

    Args:
        eps: the entropic regularisation, in units of length squared.
        spacing: the length of a voxel, or its three lengths (dz, dy, dx).
        backend: as for `GibbsKernel`.
    """

    def __init__(
        self, eps: float, *, spacing: float | Sequence[float] = 1.0, backend: str = "auto"
    ) -> None:
        super().__init__(eps, backend=backend)
        given: Any = spacing
        lengths = given if getattr(given, "ndim", isinstance(given, Sequence)) else [given] * 3
        if len(lengths) != 3:
            raise ValueError(f"spacing must be one number, or three (dz, dy, dx), not {spacing!r}")
        self._lengths = tuple(positive(length, "spacing") for length in lengths)
        if max(self._lengths) > SHARPEST_IN_VOLUMES * math.sqrt(self._eps):
            raise ValueError(f"eps={eps} is too small for a spacing of {max(self._lengths)}")
        self._make_form()

    def _make_form(self) -> None:
        self._form = Separable._make(length / math.sqrt(self._eps) for length in self._lengths)

    @property
    def spacing(self) -> Any:
        """The lengths (dz, dy, dx)."""
        return self._lengths

    def __repr__(self) -> str:
        return f"VolumeKernel({self.eps}, spacing={self.spacing}, backend={self.backend!r})"


def check_lifts(kernel: object, orientations: int) -> None:
    """Raise if the kernel would take the orientations of lifted images for depths."""
    if isinstance(kernel, VolumeKernel) and orientations > 1:
        raise TypeError(
            "a VolumeKernel would take the orientations of a lifted image for depths; pass "
            "orientations=1 for the plane, or a GibbsKernel"
        )
