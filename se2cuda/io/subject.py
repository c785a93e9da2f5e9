"""Tells a clean drawing, ink on paper, chalk on a board and a photograph apart.

The limits lie between what was measured on photographs, at up to 2.5 times their exposure, and on
pages and drawings under many kinds of light. Where in doubt, an image is a photograph.
"""

import enum
from dataclasses import dataclass

import numpy as np
import scipy

from se2cuda.io.page import PURE, even_light, inside_frame
from se2cuda.io.paper import (
    LEAST_CONTRAST,
    SHAPE,
    STROKE,
    STUDIED_SIDE,
    Sheet,
    closing,
    grown,
    percentile_around,
    rim,
    studied,
)

SMALLEST_STUDIED = 48  # pixels on the longer side; a thumbnail has too few to tell by

# Beside a pure ground, which is that of a clean drawing or the highlights of a photograph.
PURE_SHARE = 0.3  # of the pixels, at least, are pure white or black in a clean drawing
NARROWEST_SHADING = 1 / 40  # of the side
FLAT_TONES = 8  # that make up most of the fills of a drawing, or all of a map
SHADED_RIM, SHADED_AREA = 0.05, 0.15  # shading counts if it has this much of the rim, or of all
TEXTURED = 0.004  # of the shaded pixels, at least, are bright specks in a photograph

MOST_SATURATION = 0.4  # of a sheet, in L1 from grey; yellow paper has 0.25

# What is on it.
MOST_INK, MOST_CHALK = 0.33, 0.15  # of the sheet; more is a texture
# Ink only darkens, while a scene also has highlights. This is the ratio of their energies, and what
# it must be for each unit of cover.
LEAST_ONE_SIDEDNESS, ONE_SIDEDNESS_A_COVER = 15, 250
MOST_RELIEF = 0.2  # of the ground's slopes to the strokes', in energy
LEAST_ELONGATION = 22  # a mark's area over its squared mean depth; a dot has about 15
# Scenes abound in faint marks, solid patches, relief and highlights. Past any of these limits, the
# strokes must be as even as those of one pen.
TIDY_HAZE, TIDY_PATCHES, TIDY_RELIEF, TIDY_ONE_SIDEDNESS = 0.17, 0.1, 0.035, 70
ONE_PEN = 0.75
EVEN_BESIDE_WHITE = 0.6  # strokes must be, to tell an overexposed page from an overexposed scene


class Subject(enum.Enum):
    CLEAN = enum.auto()  # ink of either polarity, on a ground that needs no care
    PHOTOGRAPH = enum.auto()
    PAPER = enum.auto()
    SHAPES = enum.auto()  # solid figures on paper
    BOARD = enum.auto()


def has_light_ground(levels: np.ndarray) -> bool:
    """Return whether the images are mostly near white. Their rims count as much as the rest."""
    light, border = levels > 0.75, np.ones(levels.shape[-2:], bool)
    depth = max(min(border.shape) // 16, 1)
    border[depth:-depth, depth:-depth] = False
    return bool(light.mean() + light[..., border].mean() > 1)


def _ratio_of_energies(field: np.ndarray, other: np.ndarray) -> float:
    return float(np.square(field).sum()) / max(float(np.square(other).sum()), 1e-12)


def _slope(field: np.ndarray) -> np.ndarray:
    return np.asarray(np.hypot(*np.gradient(field)))


def _is_pale(sheet: Sheet) -> bool:
    return bool(abs(sheet.hue - 1 / 3).sum() <= MOST_SATURATION)


def _elongation(strokes: np.ndarray) -> float:
    marks = scipy.ndimage.label(strokes, np.ones((3, 3)))[0].ravel()
    areas = np.bincount(marks)[1:]
    depths = np.bincount(marks, scipy.ndimage.distance_transform_edt(strokes).ravel())[1:] / areas
    return float(np.exp(np.average(np.log(areas / depths**2), weights=areas)))


def _evenness(sheet: Sheet, where: np.ndarray) -> float:
    """Return the depth of the fainter places over that of the deeper, as shares of the light."""
    shares = sheet.depth[where] / np.maximum(sheet.ground[where], sheet.strength)
    low, high = np.percentile(shares, (25, 90))
    return float(low / high)


def _ridges(depth: np.ndarray) -> np.ndarray:
    across, along = (scipy.ndimage.maximum_filter(depth, size) for size in ((1, 5), (5, 1)))
    return np.asarray(depth >= np.minimum(across, along))


@dataclass(frozen=True)
class Marks:
    """What is measured of the marks on a sheet, away from its edges. See the limits above."""

    cover: float
    one_sidedness: float
    relief: float
    haze: float
    patches: float
    evenness: float
    elongation: float

    @classmethod
    def on(cls, sheet: Sheet, *, solid: bool) -> "Marks | None":
        margin = max(round(sheet.image.size**0.5 * STROKE / 4), 2)
        inner, near_strokes = ~grown(~sheet.area | sheet.edges, margin), grown(sheet.strokes, 2)
        ink, bare = inner & sheet.strokes, inner & ~near_strokes
        middles = ink if solid else ink & _ridges(sheet.depth)
        if not (middles.any() and bare.any()):
            return None
        grain = np.median(sheet.depth[bare])
        if sheet.strength <= LEAST_CONTRAST * grain:
            return None
        marks = (sheet.depth - 2 * grain).clip(0)
        off_ground = (sheet.image - percentile_around(sheet.image, 70, sheet.width))[inner]
        return cls(
            cover=ink.sum() / inner.sum(),
            one_sidedness=_ratio_of_energies(off_ground.clip(None, 0), off_ground.clip(0)),
            relief=_ratio_of_energies(_slope(sheet.ground)[inner], _slope(sheet.depth)[inner]),
            haze=marks[bare].sum() / marks[inner].sum(),
            patches=(~(sheet.paper | near_strokes))[sheet.area].mean(),
            evenness=_evenness(sheet, middles),
            elongation=_elongation(sheet.strokes & sheet.area),
        )


def _bears_ink(
    sheet: Sheet, most_cover: float = MOST_INK, least_evenness: float = 0.0, *, solid: bool = False
) -> bool:
    if not (_is_pale(sheet) and sheet.is_shaped_like_a_sheet):
        return False
    if (marks := Marks.on(sheet, solid=solid)) is None:
        return False
    tidy = (
        marks.haze < TIDY_HAZE
        and marks.patches < TIDY_PATCHES
        and marks.relief < TIDY_RELIEF
        and marks.one_sidedness > TIDY_ONE_SIDEDNESS
    )
    return (
        marks.cover < most_cover
        and marks.one_sidedness > max(LEAST_ONE_SIDEDNESS, ONE_SIDEDNESS_A_COVER * marks.cover)
        and marks.relief < MOST_RELIEF
        and marks.evenness > (least_evenness if tidy else ONE_PEN)
        and (solid or marks.elongation > LEAST_ELONGATION)
    )


def _wide(image: np.ndarray) -> np.ndarray:
    """Return what is neither the pure ground, at 1, nor as narrow as a stroke."""
    wide = closing(image, max(round(NARROWEST_SHADING * image.size**0.5), 5)) < 1 - 2 * PURE
    return ~grown(~wide, 1)


def _shading(image: np.ndarray) -> np.ndarray:
    """Return the wide parts of an image on pure white, unless they are flat fills."""
    wide = _wide(image)
    tones = np.sort(np.bincount((image[wide] / (2 * PURE)).astype(int)))
    flat = scipy.ndimage.morphological_gradient(image, 3) < PURE
    filled = flat[wide].sum() > wide.sum() / 2 and tones[-FLAT_TONES:].sum() > 0.9 * wide.sum()
    return wide & ~filled


def _is_textured(image: np.ndarray, shading: np.ndarray) -> bool:
    peaks = image == scipy.ndimage.maximum_filter(image, 3)
    specks = peaks & (image - scipy.ndimage.grey_opening(image, 3) > PURE / 2)
    return bool(specks[shading].mean() > TEXTURED)


def _beside_pure_white(
    brightness: np.ndarray, levels: np.ndarray, colour: np.ndarray | None
) -> Subject | None:
    """Return what an image with much pure white shows, or None if it is a clean drawing."""
    image = studied(levels)
    shading = _shading(image)
    reaches_rim = rim(shading).mean() > SHADED_RIM
    if reaches_rim and _bears_ink(Sheet(brightness, colour, STROKE), MOST_INK, EVEN_BESIDE_WHITE):
        return Subject.PAPER  # overexposed in part
    scene = reaches_rim or (
        shading.mean() > SHADED_AREA and min(image.shape) > 4 * SMALLEST_STUDIED
    )
    return Subject.PHOTOGRAPH if scene and _is_textured(image, shading) else None


def _is_page(image: np.ndarray, colour: np.ndarray | None) -> bool:
    """Return whether it is a scan, inside a white border or not. The paper itself is not white."""
    box = inside_frame(image)
    if min(image[box].shape) < SMALLEST_STUDIED or (image[box] > 1 - PURE).mean() > PURE_SHARE:
        return False
    sheet = Sheet(image[box], None if colour is None else colour[:, box[0], box[1]], STROKE)
    if even_light(sheet.image) is not None and _is_pale(sheet):
        return True
    return sheet.image.shape != image.shape and _bears_ink(sheet)


def subject_of(brightness: np.ndarray, levels: np.ndarray, colour: np.ndarray | None) -> Subject:
    """Return what an image [H, W] shows. It also comes stretched from 0 to 1, and as any RGB."""
    too_small = max(levels.shape) < SMALLEST_STUDIED or min(levels.shape) < SMALLEST_STUDIED // 3
    if too_small:
        return Subject.CLEAN
    stride = 1 + max(levels.shape) // STUDIED_SIDE
    is_map = len(np.unique(levels[::stride, ::stride])) <= FLAT_TONES
    if (levels < PURE).mean() > PURE_SHARE and not has_light_ground(levels):
        is_lit = _wide(1 - studied(levels)).mean() > SHADED_AREA  # and may hold dark specimens
        return Subject.PHOTOGRAPH if is_lit and not is_map else Subject.CLEAN
    brightness, colour = studied(brightness), None if colour is None else studied(colour)
    if _is_page(brightness, colour):
        return Subject.PAPER
    if is_map:
        return Subject.CLEAN
    if (levels > 1 - PURE).mean() > PURE_SHARE:
        return _beside_pure_white(brightness, levels, colour) or Subject.CLEAN
    if _bears_ink(Sheet(brightness, colour, STROKE)):
        return Subject.PAPER
    if _bears_ink(Sheet(brightness, colour, SHAPE), MOST_INK, ONE_PEN, solid=True):
        return Subject.SHAPES
    if _bears_ink(Sheet(brightness.max() - brightness, colour, STROKE), MOST_CHALK):
        return Subject.BOARD
    return Subject.PHOTOGRAPH
