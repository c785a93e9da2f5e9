"""The Gibbs kernel of a left-invariant distance."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from se2cuda import backends, ops
from se2cuda._inputs import as_grid, positive, real


class GibbsKernel:
    """K[g, h] = exp(-rho(h^-1 g)^2 / eps) on a grid [N, H, W] of poses, never stored.

    Args:
        eps: the entropic regularisation, in units of squared distance.
        metric: the cost of a unit step forwards, of one sideways, and of a turn by one radian.
        spacing: the length of a pixel.
        distance: "half_angle", the closed-form approximation rho_b of the Riemannian distance.
        p: the power of the distance, 2.
        backend: "auto", "cpu", "cuda", "triton" or "reference".
    """

    def __init__(
        self,
        eps: float,
        metric: Sequence[float] = (1.0, 1.0, 1.0),
        *,
        spacing: float = 1.0,
        distance: str = "half_angle",
        p: float = 2,
        backend: str = "auto",
    ) -> None:
        try:
            given = tuple(metric)
        except TypeError:
            raise TypeError(f"metric must be three numbers, not {type(metric).__name__}") from None
        if len(given) != 3:
            raise ValueError(f"metric must be three numbers, not {len(given)}")
        if distance != "half_angle":
            raise ValueError(f"distance must be 'half_angle', not {distance!r}")
        if real(p, "p") != 2:
            raise ValueError(f"p must be 2, not {p}")
        backends.check_name(backend)
        self._eps, self._spacing = positive(eps, "eps"), positive(spacing, "spacing")
        self._metric = tuple(positive(w, f"metric[{k}]") for k, w in enumerate(given))
        self._distance, self._p, self._backend = distance, p, backend
        units = (self._spacing, self._spacing, 1.0)
        # Beyond the cap, a single step costs more than a float64 can hold.
        self._weights = [
            min(w * unit / math.sqrt(self._eps), 1e200)
            for w, unit in zip(self._metric, units, strict=True)
        ]

    @property
    def eps(self) -> float:
        return self._eps

    @property
    def metric(self) -> tuple[float, ...]:
        return self._metric

    @property
    def spacing(self) -> float:
        return self._spacing

    @property
    def distance(self) -> str:
        return self._distance

    @property
    def p(self) -> float:
        return self._p

    @property
    def backend(self) -> str:
        return self._backend

    def apply(self, f: Any) -> Tensor:
        """K f, for a field [..., N, H, W] of any sign. Differentiable.

        The result is right to rounding relative to the largest input: the kernel's tails are
        dropped, so cells far from any mass come out as zero. A Sinkhorn loop divides by exactly
        those cells; write one with `log_apply`.
        """
        return ops.gibbs_apply(as_grid(f, "f"), self._weights, self._backend)

    def log_apply(self, f: Any) -> Tensor:
        """log(K exp f), for the whole kernel: every cell is right to rounding. Differentiable.

        -inf means no mass. Every cell reaches every other, so a NaN or +inf fills its whole field.
        """
        return ops.gibbs_log_apply(as_grid(f, "f"), self._weights, self._backend)

    def __repr__(self) -> str:
        return (
            f"GibbsKernel({self.eps}, {self.metric}, spacing={self.spacing}, "
            f"distance={self.distance!r}, p={self.p}, backend={self.backend!r})"
        )
