"""Finds the sheet in a scan or a photo of a drawing, and takes the light and the grain out of it.

Brightness here has dark ink, so chalk on a board comes negated. Lengths are shares of the image's
side, and depths are shares of the depth of its strokes, so that neither size nor exposure matters.
"""

import math

import numpy as np
import scipy  # which loads ndimage only once it is used

from se2cuda.io.scaling import resampled, scaled_shape

STUDIED_SIDE = 512  # finer detail tells nothing more of the light
STROKE, SHAPE = 1 / 14, 1 / 4  # of the side: the widest pen, and the widest solid figure
GRAIN_BLUR = 0.7  # pixels; it halves the grain, and spares a hairline
# Grain lies about two of its deviations under the ground at its 30th percentile, so three times
# that depth is beyond it.
GRAIN_PERCENTILE, ABOVE_GRAIN = 30, 3
# Depths, as shares of the strokes' own.
STRONG, FAINTEST = 0.3, 0.06  # of ink
EDGE = 0.18  # of a step in the ground, such as the sheet's border
BUSY = 0.05  # of the texture of a desk
OTHER_HUE = 0.12  # in L1, between shares of red, green and blue; a shadow changes them less
DARK = 0.02  # of white; the hue of what is darker is noise
LEAST_CONTRAST = 7  # of a stroke to the grain
PLAIN_MARK = 0.1  # of white; a mark this deep is no blank page's, however rough the ground

LEAST_SOLIDITY = 0.85  # of a sheet's convex outline
SMALLEST_SHEET, SMALLEST_CUT_SHEET = 0.12, 0.55  # of the image: wholly in view, and not
CUT_RIM = 0.05  # of the rim, at least, belongs to a sheet that is not wholly in view
LEAST_OWN_INK = 0.7  # of the strokes lie on such a sheet, unlike on a sky


def percentile_around(field: np.ndarray, percent: float, width: int) -> np.ndarray:
    """Return a percentile within squares of about this width, from 15 x 15 samples at most."""
    stride = max(width // 8, 1)
    samples = field[::stride, ::stride]
    return resampled(
        scipy.ndimage.percentile_filter(samples, percent, width // stride | 1), field.shape
    )


def closing(field: np.ndarray, width: int) -> np.ndarray:
    """Fill each valley that is narrower than the width.

    One along the border is taken to go on beyond it.
    """
    padded = np.pad(field, width, mode="edge")
    return np.asarray(scipy.ndimage.grey_closing(padded, width)[width:-width, width:-width])


def grown(mask: np.ndarray, by: int) -> np.ndarray:
    return np.asarray(scipy.ndimage.maximum_filter(mask, 2 * by + 1))


def rim(field: np.ndarray) -> np.ndarray:
    return np.concatenate([field[0], field[-1], field[:, 0], field[:, -1]])


def _outline(area: np.ndarray) -> np.ndarray:
    """Return the area with every gap along a row or a column filled."""
    for axis in (0, 1):
        ahead = np.maximum.accumulate(area, axis)
        area = ahead & np.flip(np.maximum.accumulate(np.flip(area, axis), axis), axis)
    return area


def studied(images: np.ndarray) -> np.ndarray:
    shape = scaled_shape(images.shape, min(max(images.shape[-2:]), STUDIED_SIDE))
    return resampled(images, shape)


class Sheet:
    """An image taken as ink on paper, whether it is that or not. All fields have the studied size.

    Attributes:
        ground: the image without its strokes, and depth how far it lies under that.
        strength: the depth of a typical stroke, or 0 if there is none.
        paper: where the ground is smooth and belongs with the strokes; area also has what that
            encloses, such as solid figures and dense hatching.
        hue: the paper's shares of red, green and blue.
    """

    def __init__(self, brightness: np.ndarray, colour: np.ndarray | None, widest: float) -> None:
        image = studied(brightness)
        self.width = max(int(widest * math.sqrt(image.size)) | 1, 7)
        self.image = scipy.ndimage.gaussian_filter(image, GRAIN_BLUR)
        self.ground = closing(self.image, self.width)
        self.depth = self.ground - self.image
        self.grain = percentile_around(self.depth, GRAIN_PERCENTILE, 2 * self.width)
        excess = (self.depth - ABOVE_GRAIN * self.grain).clip(0)
        emphasis = np.square(excess, dtype=np.float64)
        self.strength = float((emphasis * self.depth).sum() / (emphasis.sum() or 1))
        self.strokes = (excess > 0) & (self.depth > STRONG * self.strength)
        self.edges = scipy.ndimage.morphological_gradient(self.ground, 5) > EDGE * self.strength
        self.hue = np.full(3, 1 / 3)
        self.paper = self._paper(excess * self.strokes, colour)
        self.area = scipy.ndimage.binary_fill_holes(closing(self.paper, self.width))

    def _paper(self, evidence: np.ndarray, colour: np.ndarray | None) -> np.ndarray:
        """Return the smooth region with the most ink, and any inked one across a shadow's edge."""
        everywhere = np.ones_like(self.strokes)
        if not self.strokes.any():
            return everywhere
        beside_ink = grown(evidence > STRONG * self.strength, self.width // 2) | self.strokes
        calm = np.percentile(self.grain[beside_ink], 25)
        other = self.edges | (self.grain > max(ABOVE_GRAIN * calm, BUSY * self.strength))
        if colour is not None:
            other |= self._of_other_hue(colour, beside_ink & ~other & ~self.strokes)
        regions, count = scipy.ndimage.label(~other)
        ink, size, border = (
            np.bincount(labels.ravel(), weights, count + 1)
            for labels, weights in (
                (regions, evidence.ravel()),
                (regions, None),
                (rim(regions), None),
            )
        )
        ink[0] = 0
        main = (ink * np.sqrt(size)).argmax()
        if not main:
            return everywhere
        surrounds = (border > border.sum() / 2) & (
            border[main] < border.sum() / 4
        )  # as a desk does
        kept = (ink > ink[main] / 50) & (size > self.width**2) & ~surrounds
        kept[main] = True
        return np.asarray(kept[regions])

    def _of_other_hue(self, colour: np.ndarray, sample: np.ndarray) -> np.ndarray:
        """Return where anything wider than a stroke has another hue than the sample.

        It also notes the sample's hue.
        """
        if not sample.any():
            return sample
        hues = scipy.ndimage.uniform_filter(studied(colour), (1, 5, 5)) + DARK
        hues /= hues.sum(0)
        self.hue = np.median(hues[:, sample], 1)
        return ~closing(abs(hues - self.hue[:, None, None]).sum(0) < OTHER_HUE, self.width // 2)

    @property
    def is_shaped_like_a_sheet(self) -> bool:
        """Return whether the paper that was found is convex and large, and holds the strokes."""
        ink, area = self.depth * self.strokes, self.area
        if area.sum() < LEAST_SOLIDITY * _outline(area).sum() or self.paper.sum() < area.sum() / 2:
            return False
        if rim(area).mean() < CUT_RIM:
            return bool(area.mean() > SMALLEST_SHEET)
        holds_the_ink = ink[area].sum() > LEAST_OWN_INK * ink.sum()
        return bool(area.mean() > SMALLEST_CUT_SHEET and holds_the_ink)

    def _light(self, even: np.ndarray | None) -> np.ndarray:
        """Return the brightness that bare paper would have, also under solid figures."""
        if even is not None:
            return np.where(even - self.ground > EDGE * self.strength, even, self.ground)
        covered = scipy.ndimage.binary_fill_holes(self.paper) & ~self.paper
        nearest = scipy.ndimage.distance_transform_edt(
            ~self.paper, return_distances=False, return_indices=True
        )
        return np.where(covered, np.maximum(self.ground, self.ground[tuple(nearest)]), self.ground)

    def unmarked(
        self, shape: tuple[int, ...], even: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the bare paper and where it has ink, at this size, and the share that is no paper.

        even is the light on a page that fills the image. Only what lies round a plausible sheet is
        left out, and never a part within its outline.
        """
        is_cut = even is None and self.is_shaped_like_a_sheet
        light, page = self._light(even), _outline(self.area) if is_cut else np.ones_like(self.area)
        grain = self.grain.clip(
            None, ABOVE_GRAIN * np.median(self.grain[page])
        )  # more is dense ink
        least = (ABOVE_GRAIN * grain).clip(FAINTEST * self.strength, self.strength / 2)
        depth, within = light - self.image, ~grown(~page, self.width // 6)
        marks, count = scipy.ndimage.label((depth > least) & within, np.ones((3, 3)))
        # Grain and the blocks of JPEG are both faint and small, and a mark is only one or neither.
        certain = (
            np.bincount(
                marks[depth > 2 * np.maximum(least, STRONG * self.strength / 2)],
                minlength=count + 1,
            )
            > 0
        )
        long = np.bincount(marks.ravel()) > self.width * 4
        inked = grown((certain | long)[marks] & (marks > 0), 1)
        bare = light - np.minimum(grain, least)
        inked &= self.has_ink or self.strength > PLAIN_MARK
        return resampled(bare, shape), resampled(inked, shape) > 0.5, 1 - float(page.mean())

    @property
    def has_ink(self) -> bool:
        return bool(self.strength > LEAST_CONTRAST * np.median(self.grain[self.paper]))
