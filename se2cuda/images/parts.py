"""The measures that stand for an image: its ink lift, or the two parts of its signed score."""

import torch
from torch import Tensor

from se2cuda._inputs import GRID, check_values
from se2cuda.lifting.ink import distinct_ink
from se2cuda.lifting.scores import distinct_scores, require_room_to_lift

FAINTEST_PART = 1e-5  # of the positive part; a negative one with less mass is only rounding
TURN_COST = 100  # about that of a half turn, in square pixels


def check_lift(lift: str) -> None:
    """Raise an error unless this is the name of a lift."""
    if not isinstance(lift, str) or lift not in ("score", "ink"):
        raise ValueError(f"lift must be 'score' or 'ink', not {lift!r}")


def signed_part(score: Tensor, sign: int) -> tuple[Tensor, Tensor]:
    """Return the part of scores [..., N, H, W] that has this sign, and its mass [...].

    A score with no negative part has the mass 0 there, and its positive part as the measure.
    """
    positive = score.clamp_min(0)
    if sign > 0:
        return positive, positive.sum(GRID)
    negative = (-score).clamp_min(0)
    mass = negative.sum(GRID)
    present = mass > FAINTEST_PART * positive.sum(GRID)
    return negative.where(present[..., None, None, None], positive), mass * present


def at_unit_peak(masses: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Return them scaled to a peak of 1, for a result that does not depend on their scale.

    The gradient of such a result grows as the mass falls. Where the cells have on average under the
    least normal number, it would overflow; there it keeps its direction, and grows no more.
    """
    sizes, (height, width) = masses.detach().abs(), masses.shape[-2:]
    peak = sizes.amax(axes, keepdim=True)
    peak = peak.where(peak > 0, 1)
    # A gradient is at most a few times the squared diagonal, over the mass.
    least_mass = torch.finfo(masses.dtype).tiny * (height**2 + width**2 + TURN_COST)
    divisor = peak.maximum(least_mass / (sizes / peak).sum(axes, keepdim=True).clamp_min(1))
    return masses / divisor + (masses.detach() / peak - masses.detach() / divisor)


def lifted_parts(
    images: Tensor, name: str, orientations: int, lift: str, *, any_scale: bool
) -> Tensor:
    """Return the measures [..., parts, slices, H, W] of images, without the slices that repeat.

    With any_scale, the caller will divide each by its mass.
    """
    require_room_to_lift(f"lifting {name}", images, orientations)
    check_values(images, name, signed=lift == "score")
    if any_scale:
        images = at_unit_peak(images, (-2, -1))
    if lift == "ink":
        return distinct_ink(images, orientations).unsqueeze(-4)
    score = distinct_scores(images, orientations)
    positive, negative = (signed_part(score, sign)[0] for sign in (1, -1))
    return torch.stack([positive, negative], -4)
