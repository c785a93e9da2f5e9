"""The measures that stand for an image: its ink lift, or the two parts of its signed score."""

import torch
from torch import Tensor

from se2cuda._inputs import GRID, check_values
from se2cuda.lifting.ink import distinct_ink
from se2cuda.lifting.scores import distinct_scores

FAINTEST_PART = 1e-5  # of the positive part; a negative one with less mass is only rounding


def check_lift(lift: str) -> None:
    """Raise an error unless this is the name of a lift."""
    if not isinstance(lift, str) or lift not in ("score", "ink"):
        raise ValueError(f"lift must be 'score' or 'ink', not {lift!r}")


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


def lifted_parts(images: Tensor, name: str, orientations: int, lift: str) -> Tensor:
    """Return the measures [..., parts, slices, H, W] of images, without the slices that repeat."""
    check_values(images, name, signed=lift == "score")
    if lift == "ink":
        return distinct_ink(images, orientations).unsqueeze(-4)
    score = distinct_scores(images, orientations)
    positive, negative = (signed_part(score, sign)[0] for sign in (1, -1))
    return torch.stack([positive, negative], -4)
