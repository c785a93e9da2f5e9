"""Turns pixels into mass. Each decision on the way is announced, and can be overridden."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from se2cuda.io.files import PathLike, note, refusal
from se2cuda.io.masses import RINGING, as_masses
from se2cuda.io.page import PURE, even_light, inside_frame
from se2cuda.io.paper import SHAPE, STROKE, Sheet, closing, studied
from se2cuda.io.raster import LUMA, Raster
from se2cuda.io.scaling import centred, resampled, scaled_shape
from se2cuda.io.subject import PURE_SHARE, Subject, has_light_ground, subject_of

INKS, GROUNDS = ("auto", "dark", "light", "alpha"), ("auto", "flatten", "keep")
IMAGES_JUDGED, IMAGES_STUDIED = 256, 5  # of a file: for their polarity, and for their subject
ONE_COLOUR = 0.02  # of white: how far the paint may stray on average, as premultiplying makes it
LEVEL = 1e-3  # of the range; a ground is level to this, once a resampler's ringing has died away
DEEPEST_SHADOW = 0.25  # of the usual light; making up for less would only raise the grain
PAPER_SIDE = 1024  # a page that is to be shrunk is flattened at this size, where a pen still shows
PLANE = (-2, -1)


@dataclass(frozen=True)
class Inked:
    """Images of one size. Their colour, if it is asked for, is the ground plus the tint."""

    ink: np.ndarray  # [n, H, W] in float32, from 0 on the ground to 1 on the strongest
    dark: bool = False  # whether the ink is darker than the ground
    tints: np.ndarray | None = None  # [n, 3, H, W]
    grounds: np.ndarray | None = None  # [n, 3]
    subject: Subject | None = None  # that it was read as, if its brightness had to tell

    def scaled(self, shape: tuple[int, int]) -> "Inked":
        tints = None if self.tints is None else resampled(self.tints, shape)
        return replace(self, ink=resampled(self.ink, shape), tints=tints)

    def centred(self, height: int, width: int) -> "Inked":
        tints = None if self.tints is None else centred(self.tints, height, width)
        return replace(self, ink=centred(self.ink, height, width), tints=tints)

    def select(self, images: np.ndarray) -> "Inked":
        if self.tints is None or self.grounds is None:
            return replace(self, ink=self.ink[images])
        tints, grounds = self.tints[images], self.grounds[images]
        return replace(self, ink=self.ink[images], tints=tints, grounds=grounds)

    def coloured(self, colours: np.ndarray | None = None) -> "Inked":
        """Return the images with these colours [n, 3, H, W], or in grey.

        The ground is the mean colour where there is no ink.
        """
        if colours is None:
            colours = np.repeat((1 - self.ink if self.dark else self.ink)[:, None], 3, 1)
        bare = (self.ink < PURE)[:, None]
        grounds = (colours * bare).sum(PLANE, np.float64) / bare.sum(PLANE).clip(1)
        grounds = grounds.astype(np.float32)
        return replace(self, tints=colours - grounds[..., None, None], grounds=grounds)

    def on_ground(self, *, light: bool) -> "Inked":
        """Return the images on a light or on a dark ground.

        Light and dark are swapped if need be, which keeps each hue.
        """
        if self.dark == light or self.tints is None or self.grounds is None:
            return self
        colours = self.tints + self.grounds[..., None, None]
        colours += 1 - colours.max(1, keepdims=True) - colours.min(1, keepdims=True)
        return Inked(self.ink, light).coloured(colours)


def _stretched(images: np.ndarray) -> np.ndarray:
    """Return each image stretched to run from 0 to 1. A blank one is all 0."""
    levels = images.astype(np.promote_types(images.dtype, np.float32))
    if (
        levels.dtype.kind == "f"
        and max(-levels.min(), levels.max()) > np.finfo(levels.dtype).max / 2
    ):
        levels /= 4  # so that the range is a number too
    levels -= levels.min(PLANE, keepdims=True)
    peaks = levels.max(PLANE, keepdims=True)
    levels /= np.where(peaks > 0, peaks, 1)
    return levels.astype(np.float32, copy=False)


def _without_ringing(image: np.ndarray) -> np.ndarray | None:
    """Return the image without a slight undershoot of its level ground, or None if it has none."""
    low, high = float(image.min()), float(image.max())
    for ground in (0.0, float(np.median(image))):
        beyond = np.subtract(image, ground, dtype=np.float64)
        if low < ground < high and (abs(beyond) < LEVEL * (high - low)).mean() > PURE_SHARE:
            beyond *= 1 if high - ground > ground - low else -1
            ink, ringing = beyond.clip(0), (-beyond).clip(0)
            if ringing.max() < RINGING * ink.max() and ringing.sum() < RINGING * ink.sum():
                return np.where(ringing > 0, ground, image)
    return None


def _levelled(path: PathLike, brightness: np.ndarray) -> np.ndarray:
    judged = brightness[:IMAGES_JUDGED]
    ends = (judged == extreme(judged, PLANE, keepdims=True) for extreme in (np.min, np.max))
    if any((at_end.mean(PLANE) > PURE_SHARE).all() for at_end in ends):
        return brightness
    cut = [_without_ringing(image) for image in brightness]
    if all(image is None for image in cut):
        return brightness
    note(path, "its slight undershoot of the ground is cut off; --ground keep leaves it")
    return np.stack([old if new is None else new for old, new in zip(brightness, cut, strict=True)])


def _in_one_colour(raster: Raster, opacity: np.ndarray) -> bool:
    """Return whether each image shows only one colour, so that its opacity is the drawing."""
    judged = slice(IMAGES_STUDIED)
    paint, shares = raster[judged].paint(), opacity[judged, None]
    total = shares.sum(PLANE, keepdims=True, dtype=np.float64).clip(1e-9)
    mean = (paint * shares).sum(PLANE, keepdims=True, dtype=np.float64) / total
    straying = (abs(paint - mean) * shares).sum(PLANE, keepdims=True, dtype=np.float64) / total
    return bool((straying < ONE_COLOUR).all())


def _from_alpha(path: PathLike, raster: Raster, ink: str, in_colour: bool) -> Inked | None:
    opacity = raster.opacity()
    if opacity is None or not np.ptp(opacity, PLANE).any():
        if ink == "alpha":
            raise refusal(path, "it has no drawing in an alpha channel, which --ink alpha needs")
        return None
    if ink != "alpha":
        white = not np.ptp(raster[:IMAGES_STUDIED].brightness(), PLANE).max() > LEVEL
        if not white and (ink != "auto" or not _in_one_colour(raster, opacity)):
            return None
        note(
            path,
            "it has one colour, so its alpha is the ink; --ink dark or light lays it on white",
        )
    inked = Inked(_stretched(opacity))
    if not in_colour:
        return inked
    paint, shares = raster.paint(), opacity[:, None].astype(np.float32)
    dark = bool(np.dot((paint * shares).sum((0, *PLANE)), LUMA) < 0.75 * sum(LUMA) * shares.sum())
    return replace(inked, dark=dark).coloured(dark + (paint - dark) * shares)


def _subject(raster: Raster, brightness: np.ndarray, levels: np.ndarray) -> Subject:
    """Return what most of a few images show, taken from all over the file."""
    drawn = np.flatnonzero(levels.max(PLANE))
    studied = drawn[np.linspace(0, len(drawn) - 1, min(len(drawn), IMAGES_STUDIED)).astype(int)]
    votes = Counter(
        subject_of(_exposure(brightness[k]), levels[k], _colour_of(raster, k)) for k in studied
    )
    return votes.most_common(1)[0][0] if votes else Subject.CLEAN


def _exposure(image: np.ndarray) -> np.ndarray:
    """Return the image in float32 with a peak of 1. Black stays at 0 if nothing is darker."""
    image = image / (max(-float(image.min()), float(image.max())) or 1.0)
    return np.asarray(image - min(image.min(), 0), np.float32)


def _colour_of(raster: Raster, image: int) -> np.ndarray | None:
    return raster[image : image + 1].colour()[0] if raster.has_colour else None


def _flattened(
    image: np.ndarray, colour: np.ndarray | None, subject: Subject, longest: int | None
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the ink [H, W], its colours [3, H, W], and the share that lies round the sheet."""
    image = _exposure(image)
    if longest and max(image.shape) > max(longest, PAPER_SIDE):
        image = resampled(image, scaled_shape(image.shape, max(longest, PAPER_SIDE)))
    colour = np.stack([image] * 3) if colour is None else resampled(colour, image.shape)
    rows, columns = inside_frame(image) if subject is Subject.PAPER else np.s_[:, :]
    ink, colours = np.zeros_like(image), np.ones_like(colour)
    ink[rows, columns], colours[:, rows, columns], cut = _off_the_sheet(
        image[rows, columns], colour[:, rows, columns], subject
    )
    return ink, colours, 1 - (1 - cut) * image[rows, columns].size / image.size


def _off_the_sheet(
    image: np.ndarray, colour: np.ndarray, subject: Subject
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the same for an image with no border. Paper becomes white, and a board stays."""
    chalk = subject is Subject.BOARD
    darkened = image.max() - image if chalk else image
    sheet = Sheet(darkened, colour, SHAPE if subject is Subject.SHAPES else STROKE)
    bare, inked, cut = sheet.unmarked(image.shape, even_light(sheet.image))
    ink = (bare - darkened).clip(0) * inked
    unmarked = (resampled(sheet.paper, image.shape) > 0.5) & ~inked
    ground = np.median(colour[:, unmarked] if unmarked.any() else colour.reshape(3, -1), 1)[
        :, None, None
    ]
    if chalk:
        return ink, np.where(inked, colour, ground), cut
    # Ink absorbs, so in a shadow it is as much fainter as the paper is darker.
    usual = float(np.median(bare[unmarked] if unmarked.any() else bare)) or 1.0
    light = np.maximum(bare / usual, DEEPEST_SHADOW)
    return ink / light, np.where(inked, colour / (light * ground.clip(PURE)), 1).clip(0, 1), cut


def _on_paper(
    path: PathLike, raster: Raster, brightness: np.ndarray, subject: Subject, longest: int | None
) -> tuple[Inked, np.ndarray]:
    what = (
        "chalk on a board, so the board"
        if subject is Subject.BOARD
        else "ink on paper, so it is inverted and the paper"
    )
    note(path, f"{what} is set to 0; --ground keep leaves it")
    pages = (
        _flattened(image, _colour_of(raster, k), subject, longest)
        for k, image in enumerate(brightness)
    )
    ink, colours, cut = map(np.stack, zip(*pages, strict=True))
    if cut.max() > PURE:
        note(path, "what lies round the sheet is set to 0 too; if that held ink, crop to the page")
    inked = Inked(_stretched(ink), subject is not Subject.BOARD, subject=subject)
    return inked, colours.astype(np.float32)


def _check_finite(path: PathLike, raster: Raster) -> None:
    if raster.samples.dtype.kind == "f" and not np.isfinite(raster.samples).all():
        first = np.isfinite(raster.samples).all((1, 2, 3)).argmin()
        which = f"image {first + 1}" if len(raster) > 1 else "it"
        raise refusal(path, f"{which} holds NaN or an infinite value")


def _ink_is_dark(subject: Subject, levels: np.ndarray, ground: str, are_numbers: bool) -> bool:
    drawn = levels[np.flatnonzero(levels.max(PLANE))[:IMAGES_JUDGED]]
    if subject is Subject.CLEAN:  # plain numbers may well be masses, unless their ground is pure
        is_drawing = len(drawn) and (not are_numbers or (drawn > 1 - PURE).mean() > PURE_SHARE)
        return bool(is_drawing) and has_light_ground(drawn)
    if subject is Subject.PHOTOGRAPH and ground == "flatten":  # the deeper marks are the ink
        image = studied(drawn[0])
        width = max(round(STROKE * image.size**0.5), 3)
        dark, light = (np.sum((closing(x, width) - x) ** 3) for x in (image, -image))
        return bool(dark > light)
    return subject in (Subject.PAPER, Subject.SHAPES)


def _as_ink(
    path: PathLike, raster: Raster, ink: str, ground: str, in_colour: bool, longest: int | None
) -> Inked:
    _check_finite(path, raster)
    if raster.holds_masses and ink == "auto" and ground != "flatten":
        masses = Inked(as_masses(path, raster.brightness()))
        return masses.coloured() if in_colour else masses
    if inked := _from_alpha(path, raster, ink, in_colour):
        return inked
    brightness = raster.brightness()
    may_be_lossy = raster.white and raster.samples.itemsize == 1  # and then rings like a scan
    if ground != "keep" and not may_be_lossy:
        brightness = _levelled(path, brightness)
    levels = _stretched(brightness)
    subject = _subject(raster, brightness, levels)
    dark = ink == "dark"
    if ink == "auto":
        dark = _ink_is_dark(subject, levels, ground, raster.white is None)

    sheets = (Subject.PAPER, Subject.SHAPES) if dark else (Subject.BOARD,)
    if ground == "flatten" or (ground == "auto" and subject in sheets):
        sheet = subject if subject in sheets else sheets[0]
        inked, colours = _on_paper(path, raster, brightness, sheet, longest)
        return inked.coloured(colours) if in_colour else inked

    if ink == "auto" and dark:
        note(path, "dark ink on a light ground, so it is inverted")
    elif ink == ground == "auto" and subject is Subject.PHOTOGRAPH:
        note(
            path,
            "a photograph or lit area, so light is the mass; for dark marks, use --ground flatten",
        )
    if dark:
        np.subtract(levels.max(PLANE, keepdims=True), levels, out=levels)
    is_kept = subject is not Subject.CLEAN  # as a photograph is, whatever it shows
    inked = Inked(levels, dark, subject=Subject.PHOTOGRAPH if is_kept else subject)
    if not in_colour:
        return inked
    return inked.coloured(raster.colour().clip(0, 1) if raster.has_colour else None)


def as_ink(
    path: PathLike, raster: Raster, ink: str, ground: str, *, in_colour: bool, longest: int | None
) -> Inked:
    """Return the mass of each image, which is all 0 for a blank one and where there is no data.

    Pages that are to be shrunk to `longest` may come back smaller.
    """
    inked = _as_ink(path, raster, ink, ground, in_colour, longest)
    if raster.missing is None or not raster.missing.any():
        return inked
    note(path, "the pixels that it marks as having no data get no mass")
    known = resampled(~raster.missing, inked.ink.shape[1:])
    tints = None if inked.tints is None else inked.tints * known[:, None]
    return replace(inked, ink=_stretched(inked.ink * known), tints=tints)
