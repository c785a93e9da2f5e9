"""The Gibbs kernel of a left-invariant distance."""

import math
from collections.abc import Sequence

from torch import Tensor

from se2cuda._inputs import real
from se2cuda.geometry.distances import DISTANCES, LISTED, as_kappa
from se2cuda.geometry.tabulate import UserDistance, distance_planes, named_distance, user_distance
from se2cuda.kernels.base import Kernel
from se2cuda.kernels.fused import Fused
from se2cuda.kernels.tabulated import Tabulated


class GibbsKernel(Kernel):
    """K[g, h] = exp(-rho(h^-1 g)^p / eps) on a grid [N, H, W] of poses.

    Args:
        eps: the entropic regularisation, in units of distance to the power p.
        metric: the cost of a unit step forwards, of one sideways, and of a turn by one radian.
        spacing: the length of a pixel.
        distance: rho. "exact" is the Riemannian distance, and "half_angle", "logarithmic" and
            "combined" approximate it in closed form. A function gets h^-1 g as float64 tensors
            x, y and theta, with |theta| <= pi, and returns rho; the metric is then unused.
        p: the power of the distance, at least 1.
        backend: "auto", "cpu", "cuda", "triton" or "reference".
        kappa: for "combined", the squared cost of parking sideways by a unit length; by default
            4 pi min(w1, w2) w3.

    The half-angle kernel with p = 2 is never stored, and is the fastest. Any other is tabulated
    when it first meets a grid.
    """

    def __init__(
        self,
        eps: float,
        metric: Sequence[float] = (1.0, 1.0, 1.0),
        *,
        spacing: float = 1.0,
        distance: str | UserDistance = "half_angle",
        p: float = 2,
        backend: str = "auto",
        kappa: float | None = None,
    ) -> None:
        super().__init__(eps, metric, spacing, backend)
        if not callable(distance) and not (isinstance(distance, str) and distance in DISTANCES):
            raise ValueError(f"distance must be one of {LISTED} or a function, not {distance!r}")
        if not 1 <= real(p, "p") < math.inf:
            raise ValueError(f"p must be finite and at least 1, not {p}")
        self._distance, self._p, self._kappa = distance, p, as_kappa(kappa, distance)
        if distance == "half_angle" and p == 2:
            units = (self._spacing, self._spacing, 1.0)
            # Beyond the cap, a single step costs more than a float64 can hold.
            self._form = Fused._make(
                min(w * unit / math.sqrt(self._eps), 1e200)
                for w, unit in zip(self._metric, units, strict=True)
            )
        else:
            name = distance if isinstance(distance, str) else getattr(distance, "__name__", "")
            identity = name, self._eps, self._metric, self._spacing, float(p), self._kappa
            self._form = Tabulated(self._costs, identity)

    @property
    def distance(self) -> str | UserDistance:
        return self._distance

    @property
    def p(self) -> float:
        return self._p

    @property
    def kappa(self) -> float | None:
        return self._kappa

    def _costs(self, orientations: int, height: int, width: int) -> Tensor:
        if isinstance(self._distance, str):
            rho = named_distance(self._distance, self._metric, self._kappa)
        else:
            rho = user_distance(self._distance)
        planes = distance_planes(rho, self._spacing, orientations, height, width)
        return planes.pow_(float(self._p)).div_(self._eps)

    def __repr__(self) -> str:
        kappa = "" if self.kappa is None else f", kappa={self.kappa}"
        return (
            f"GibbsKernel({self.eps}, {self.metric}, spacing={self.spacing}, "
            f"distance={self.distance!r}, p={self.p}, backend={self.backend!r}{kappa})"
        )
