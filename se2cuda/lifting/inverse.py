"""The exact inverse of the orientation score, and how stable it is."""

import math
from typing import Any

import torch
from torch import Tensor

from se2cuda._inputs import as_grid, check_values, count
from se2cuda._transforms import made_plainly, outside_the_graph
from se2cuda.lifting.scores import distinct_scores, distinct_slices, scores_adjoint, wedges


def score_stability(orientations: int = 16) -> tuple[float, float]:
    """Return (low, high), such that low |f|^2 <= |lift_image(f)|^2 <= high |f|^2 for every image f.

    They are the extremes of M, the sum of the squared spectra of this many orientations. So
    noise n on a score moves the result of `invert_score` by at most |n| / sqrt(low).
    """
    n = count(orientations, "orientations")
    return 1 / n, outside_the_graph(made_plainly)(lambda: _largest_response(n))


def _largest_response(orientations: int) -> float:
    spectra = wedges(torch.linspace(0, 1, 65, dtype=torch.float64)[None], orientations)
    return spectra.square().sum(0).max().item() * orientations / len(spectra)


def invert_score(score: Any) -> Tensor:
    """Return the image [..., H, W] whose score is nearest to this one, [..., N, H, W].

    It is differentiable.

    On a score from `lift_image` it agrees with `project`. On one that has been processed, it
    discards the part that no image could have caused, where `project` sums it up.
    """
    score = as_grid(score, "score")
    check_values(score, "score", signed=True)
    n, height, width = score.shape[-3:]
    if not score.numel():
        return score.sum(-3)
    distinct = score.reshape(-1, 2 - n % 2, distinct_slices(n), height, width).mean(1)
    low, high = score_stability(n)

    # On the whole plane the answer is W* score / M. A score that ends at the image's border needs
    # (W* W)^-1 instead of 1 / M, and that comes from Chebyshev's iteration between the same bounds.
    scale = distinct.shape[1] / n
    middle, spread = scale * (high + low) / 2, (high - low) / (high + low)
    rate = spread / (1 + math.sqrt(1 - spread**2))
    rounds = math.log(torch.finfo(score.dtype).eps / 4) / math.log(rate) if rate > 1e-12 else 0
    image = earlier = distinct.sum(1) / scale
    weight = 2.0
    for k in range(math.ceil(rounds)):
        step = image + scores_adjoint(distinct - distinct_scores(image, n), n) / middle
        weight = 1 / (1 - spread**2 * weight / 4) if k else weight
        image, earlier = (earlier + weight * (step - earlier) if k else step), image
    return image.reshape(*score.shape[:-3], height, width)
