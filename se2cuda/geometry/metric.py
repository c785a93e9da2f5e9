"""A left-invariant metric: the cost of a step forwards, of one sideways, and of a turn."""

import math
from collections.abc import Sequence

from se2cuda._inputs import positive, real

Metric = tuple[float, float, float]


def as_metric(metric: Sequence[float], *, sub_riemannian: bool = False) -> Metric:
    """Return three checked weights.

    With sub_riemannian, an infinite one may forbid a step sideways.
    """
    try:
        given = tuple(metric)
    except TypeError:
        raise TypeError(f"metric must be three numbers, not {type(metric).__name__}") from None
    if len(given) != 3:
        raise ValueError(f"metric must be three numbers, not {len(given)}")
    forbidden = sub_riemannian and real(given[1], "metric[1]") == math.inf
    sideways = math.inf if forbidden else positive(given[1], "metric[1]")
    return positive(given[0], "metric[0]"), sideways, positive(given[2], "metric[2]")
