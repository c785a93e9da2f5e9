"""The left-invariant distances, as functions of half-angle coordinates b [..., 3]."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import check_values, positive
from se2cuda._transforms import undifferentiated
from se2cuda.geometry.group import between, chord_over_arc, half_angle_coordinates
from se2cuda.geometry.metric import Metric, as_metric
from se2cuda.geometry.steering import shortest_paths


def _half_angle(b: Tensor, metric: Metric, _: float | None) -> Tensor:
    length: Tensor = (b * b.new_tensor(metric)).norm(dim=-1)
    return length


def _logarithmic(b: Tensor, metric: Metric, _: float | None) -> Tensor:
    velocity = torch.cat([b[..., :2] / chord_over_arc(b[..., 2:]), b[..., 2:]], -1)
    return _half_angle(velocity, metric, None)


def _combined(b: Tensor, metric: Metric, kappa: float | None) -> Tensor:
    """Return the half-angle distance, or the cost of parking sideways by turns if that is less."""
    w1, w2, w3 = metric
    cheap, (along, across) = min(w1, w2), ((0, 1) if w1 <= w2 else (1, 0))
    kappa = 4 * math.pi * cheap * w3 if kappa is None else kappa
    rolling = (cheap * b[..., along]) ** 2 + (w3 * b[..., 2]) ** 2
    parking = torch.hypot(kappa * b[..., across], rolling).sqrt()
    least = _half_angle(b, (cheap, cheap, w3), None)
    return least.maximum(parking.minimum(_half_angle(b, metric, None)))


@undifferentiated("the exact distance")
def _exact(b: Tensor, metric: Metric, _: float | None) -> Tensor:
    check_values(b, "g or h", signed=True)
    paths = shortest_paths(b.detach().cpu().double().reshape(-1, 3), metric)
    return paths.length.view(b.shape[:-1]).to(b)


DISTANCES: dict[str, Callable[[Tensor, Metric, float | None], Tensor]] = {
    "half_angle": _half_angle,
    "logarithmic": _logarithmic,
    "combined": _combined,
    "exact": _exact,
}
LISTED = ", ".join(map(repr, DISTANCES))


def as_kappa(kappa: Any, kind: Any) -> float | None:
    if kappa is not None and kind != "combined":
        raise ValueError("kappa belongs to the 'combined' distance alone")
    return None if kappa is None else positive(kappa, "kappa")


def distance(
    g: Any,
    h: Any,
    metric: Sequence[float] = (1.0, 1.0, 1.0),
    *,
    kind: str = "half_angle",
    kappa: float | None = None,
) -> Tensor:
    """Return the distance rho(g^-1 h) between poses [..., 3].

    kind and kappa are the distance and kappa of `GibbsKernel`.

    "exact" also takes metric[1] = math.inf, for the sub-Riemannian distance. It is the only kind
    that is not differentiable.
    """
    if not isinstance(kind, str) or kind not in DISTANCES:
        raise ValueError(f"kind must be one of {LISTED}, not {kind!r}")
    weights = as_metric(metric, sub_riemannian=kind == "exact")
    return DISTANCES[kind](half_angle_coordinates(between(g, h)), weights, as_kappa(kappa, kind))
