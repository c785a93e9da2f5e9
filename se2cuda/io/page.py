"""Finds a page that fills the picture under even light, as a scanner gives it."""

import numpy as np

from se2cuda.io.paper import grown, rim

PURE = 0.01  # of the range; what lies this near an extreme is pure white or black
BARE = 0.08  # of the depth of the darkest ink; bare paper lies this near its light
LEAST_BARE, LEAST_BARE_RIM = 0.5, 0.88  # of the page, and of its margin
BLURRED_EDGE = 2  # pixels, in which a page fades into its border
MARGIN = 1 / 30  # of the longer side
# The energy of what is darker than the paper, over that of what is lighter. A scene with one
# prevailing tone, such as the moon, has highlights too.
LEAST_ONE_SIDEDNESS = 20


def _without_edges(span: slice, size: int) -> slice:
    start, stop = span.start, span.stop
    return slice(start + BLURRED_EDGE * (start > 0), stop - BLURRED_EDGE * (stop < size))


def inside_frame(image: np.ndarray) -> tuple[slice, slice]:
    """Return the rows and columns of a page within a border of pure white, or else all of them."""
    toned = image < image.max() - 2 * PURE * np.ptp(image)
    shares = toned.mean(1), toned.mean(0)
    rows, columns = (np.flatnonzero(share > share.max() / 2) for share in shares)
    if min(len(rows), len(columns)) > 4 * BLURRED_EDGE:
        box = np.s_[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        if toned[box].mean() > 0.9 and toned[box].sum() > 0.98 * toned.sum():
            return _without_edges(box[0], len(image)), _without_edges(box[1], image.shape[1])
    return np.s_[:, :]


def even_light(image: np.ndarray) -> np.ndarray | None:
    """Return the brightness of the bare paper as a plane, or None if this is no such page.

    Most of the image and nearly all of its margin must lie on that plane, and the rest under it.
    What the marks look like does not matter, so rulings, crayon and show-through all pass.
    """
    darkest, paper = np.percentile(image, (0.5, 70))
    if (depth := paper - darkest) <= 0:
        return None
    terms = np.stack([np.ones_like(image), *np.indices(image.shape) / max(image.shape)], -1)
    terms = terms.astype(image.dtype)
    light = np.full_like(image, paper)
    for band in (2.5 * BARE, BARE, BARE):  # each fit finds more of the paper for the next
        near = abs(image - light) <= band * depth
        light = terms @ np.linalg.lstsq(terms[near], image[near], rcond=None)[0]
    excess = (image - light) / depth
    bare = abs(excess) < BARE
    margin = rim(grown(bare, round(MARGIN * max(image.shape))))
    darker, lighter = (np.square((side - BARE).clip(0)).sum() for side in (-excess, excess))
    is_page = bare.mean() > LEAST_BARE and margin.mean() > LEAST_BARE_RIM
    return light if is_page and darker > LEAST_ONE_SIDEDNESS * lighter else None
