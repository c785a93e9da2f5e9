"""The Gibbs kernel of a left-invariant distance."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from se2cuda._inputs import real
from se2cuda._stored import State
from se2cuda.geometry.distances import DISTANCES, LISTED, as_kappa
from se2cuda.geometry.tabulate import UserDistance, distance_planes, named_distance, user_distance
from se2cuda.kernels.base import Kernel
from se2cuda.kernels.fused import LARGEST_WEIGHT, Fused
from se2cuda.kernels.learnable import Learned, convolved, may_change
from se2cuda.kernels.operator import KernelOperator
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

    For that kernel alone, eps and the metric, or any of its entries, may be tensors that require
    grad. They are then read at each call, so an optimiser's steps are seen. `apply`, `log_apply`,
    transport values and barycenters are differentiable by them, once.
    """

    _learned: Learned | None = None

    def __init__(
        self,
        eps: float | Tensor,
        metric: Sequence[Any] | Tensor = (1.0, 1.0, 1.0),
        *,
        spacing: float = 1.0,
        distance: str | UserDistance = "half_angle",
        p: float = 2,
        backend: str = "auto",
        kappa: float | None = None,
    ) -> None:
        fused = distance == "half_angle" and real(p, "p") == 2
        if fused and may_change(eps, metric):
            self._learned = Learned.checked(eps, metric)
            eps, metric = 1.0, (1.0, 1.0, 1.0)  # never read
        super().__init__(eps, metric, spacing, backend)
        if not callable(distance) and not (isinstance(distance, str) and distance in DISTANCES):
            raise ValueError(f"distance must be one of {LISTED} or a function, not {distance!r}")
        if not 1 <= real(p, "p") < math.inf:
            raise ValueError(f"p must be finite and at least 1, not {p}")
        self._distance, self._p, self._kappa = distance, p, as_kappa(kappa, distance)
        self._make_form()

    def _make_form(self) -> None:
        distance, p = self._distance, self._p
        if distance == "half_angle" and p == 2:
            units = (self._spacing, self._spacing, 1.0)
            self._form = Fused(
                *[
                    min(w * unit / math.sqrt(self._eps), LARGEST_WEIGHT)
                    for w, unit in zip(self._metric, units, strict=True)
                ]
            )
        else:
            name = distance if isinstance(distance, str) else getattr(distance, "__name__", "")
            identity = name, self._eps, self._metric, self._spacing, float(p), self._kappa
            self._form = Tabulated(self._costs, identity)

    def _to_store(self) -> State:
        state = super()._to_store()
        if "_form" not in state and (learned := state.pop("_learned", None)):
            state.update(_eps=learned.eps, _metric=learned.metric)
        return state

    def _restore(self, state: State) -> None:
        if (learned := Learned(state["_eps"], state["_metric"])).named():
            state.update(_learned=learned, _eps=1.0, _metric=(1.0, 1.0, 1.0))
        super()._restore(state)

    @property
    def eps(self) -> Any:
        return self._learned.eps if self._learned else self._eps

    @property
    def metric(self) -> Any:
        return self._learned.metric if self._learned else self._metric

    @property
    def distance(self) -> str | UserDistance:
        return self._distance

    @property
    def p(self) -> float:
        return self._p

    @property
    def kappa(self) -> float | None:
        return self._kappa

    def apply(self, f: Any) -> Tensor:
        return convolved(self, f, in_logs=False) if self._learned else super().apply(f)

    def log_apply(self, f: Any, adjoint: bool = False) -> Tensor:
        return convolved(self, f, in_logs=True) if self._learned else super().log_apply(f)

    def _operator(self) -> KernelOperator:
        if not self._learned:
            return super()._operator()
        if self._is_supplied:
            raise TypeError("a kernel with its own log_apply cannot learn eps or the metric")
        geometry = self._learned.geometry(self._spacing)
        return KernelOperator(self._form, self._eps, self._spacing, self._backend, geometry)

    def _tensors(self) -> dict[str, Tensor]:
        return self._learned.named() if self._learned else {}

    def _fixed(self, name: str) -> "GibbsKernel":
        if not self._learned or self._is_supplied:
            return self
        return GibbsKernel(
            *self._learned.numbers(name), spacing=self._spacing, backend=self._backend
        )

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
