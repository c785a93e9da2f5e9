"""A score is signed, so each of its two parts is a measure, and is transported by itself."""

import torch
from torch import Tensor

from se2cuda._inputs import GRID
from se2cuda.lifting.scores import lift_image

FAINTEST_PART = 1e-5  # of the positive part; a negative one with less mass is only rounding


def signed_part(score: Tensor, sign: int) -> tuple[Tensor, Tensor]:
    """That part of scores [..., N, H, W], and its mass [...].

    A score with no negative part has the mass 0 there, and its positive part as the measure.
    """
    positive = score.clamp_min(0)
    if sign > 0:
        return positive, positive.sum(GRID)
    negative = (-score).clamp_min(0)
    mass = negative.sum(GRID)
    present = mass > FAINTEST_PART * positive.sum(GRID)
    return negative.where(present[..., None, None, None], positive), mass * present


def lifted_parts(images: Tensor, orientations: int) -> Tensor:
    """Both parts of the scores of [..., H, W], as [..., 2, N, H, W]."""
    score = lift_image(images, orientations)
    positive, negative = (signed_part(score, sign)[0] for sign in (1, -1))
    return torch.stack([positive, negative], -4)
