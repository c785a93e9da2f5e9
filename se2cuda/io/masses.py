"""Takes the numbers of an array or a table as masses, which they stay unless a flag asks."""

import numpy as np
import scipy

from se2cuda.io.files import PathLike, note, refusal
from se2cuda.io.subject import has_light_ground

# A resampler undershoots by up to this share of the ink within this window; Lanczos by a fifth.
RINGING, RINGING_WINDOW = 0.25, 7
NOISE = 0.02  # of the peak, anywhere
# With fewer rows or columns it may be a list of records, in which a time would hide any sign.
SMALLEST_IMAGE = 24
ROUNDING = 1e-12


def _is_clearly_negative(image: np.ndarray) -> bool:
    peak = max(image.max(), 0)
    if min(image.shape) < SMALLEST_IMAGE:
        return bool(-image.min() > ROUNDING * peak)
    nearby = scipy.ndimage.maximum_filter(image, RINGING_WINDOW)
    return bool((-image > np.maximum(RINGING * nearby, NOISE * peak)).any())


def as_masses(path: PathLike, numbers: np.ndarray) -> np.ndarray:
    """Return images [n, H, W] in float32, each divided by its largest value."""
    masses = numbers.astype(np.promote_types(numbers.dtype, np.float32))
    signed = np.flatnonzero(masses.min((1, 2)) < 0)
    if faulty := next((k + 1 for k in signed if _is_clearly_negative(masses[k])), None):
        raise refusal(
            path,
            f"{f'image {faulty}' if len(masses) > 1 else 'it'} has numbers down to "
            f"{masses[faulty - 1].min():.3g}, and a mass cannot be negative. A list of poses is "
            "for se2cuda.lift_poses; for an image, --ink light takes its lowest value as ground",
        )
    if len(signed):
        note(path, "its slightly negative numbers are set to 0; --ink light shifts them instead")
        masses.clip(0, None, masses)
    peaks = masses.max((1, 2), keepdims=True)
    masses /= np.where(peaks > 0, peaks, 1)
    if has_light_ground(masses[:1]):
        note(
            path, "its numbers are taken as masses; if it is a picture of dark ink, use --ink dark"
        )
    return masses.astype(np.float32, copy=False)
