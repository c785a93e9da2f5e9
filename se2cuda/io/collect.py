"""Gathers the images of files and folders into one stack."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from se2cuda._inputs import warn_the_caller
from se2cuda.io.archives import archive_raster
from se2cuda.io.arrays import npy_raster, read_idx
from se2cuda.io.files import (
    PathLike,
    check_count,
    check_size,
    log,
    note,
    refusal,
    shown,
)
from se2cuda.io.fits import fits_raster
from se2cuda.io.folders import files_in
from se2cuda.io.formats import Format, format_of
from se2cuda.io.ink import GROUNDS, INKS, Inked, as_ink
from se2cuda.io.layout import check_axes
from se2cuda.io.pictures import picture_pages
from se2cuda.io.raster import Raster, joined
from se2cuda.io.scaling import scaled_shape
from se2cuda.io.strokes import DEFAULT_SIZE, read_ndjson
from se2cuda.io.subject import Subject
from se2cuda.io.tables import table_raster

STROKES = (Format.STROKES, Format.OTHER_JSON)
OF_NUMBERS = {Format.NPY: npy_raster, Format.ARCHIVE: archive_raster, Format.TABLE: table_raster}
BLANKS_NAMED = 8
FEW_IMAGES = 4  # of a photograph's size, that the budget of a grid can hold at over 512 pixels


@dataclass(frozen=True)
class Reading:
    """The options of `read_images`, and three that only the command has."""

    ink: str = "auto"
    ground: str = "auto"
    axes: str | None = None
    size: int | None = None
    label: int | None = None
    labels: PathLike | None = None
    limit: int | None = None
    in_colour: bool = False
    longest: int | None = None  # without a size: shrink to this as read, and let sizes differ
    longest_of_few: int | None = None  # in its place, for up to FEW_IMAGES

    def __post_init__(self) -> None:
        for name, choices in (("ink", INKS), ("ground", GROUNDS)):
            if (given := getattr(self, name)) not in choices:
                raise ValueError(
                    f"{name} must be one of {', '.join(map(repr, choices))}, not {given!r}"
                )
        check_axes(self.axes)
        check_count(self.size, "size")
        check_count(self.limit, "limit")

    def side(self, shape: tuple[int, int], images: int) -> int:
        """Return the longer side that an image of this shape gets, as one of this many."""
        longest = (images <= FEW_IMAGES and self.longest_of_few) or self.longest or max(shape)
        return self.size or min(max(shape), longest)


@dataclass(frozen=True)
class Stack:
    """Images that follow one another in a file, and have one size."""

    file: int  # its place among the files
    frames: np.ndarray  # their places in the file, whose blank images are left out
    stored: int  # how many images the file has, up to the limit
    shape: tuple[int, int]  # in the file
    images: Inked


def _of_numbers(raster: Raster) -> Raster:
    """Return an array or a table marked as masses, unless it has colours."""
    return replace(raster, holds_masses=raster.white is None)


def _rasters(path: PathLike, kind: Format, reading: Reading) -> list[Raster]:
    axes, limit = reading.axes, reading.limit
    if kind in (Format.IDX, Format.IDX_LABELS):
        images = read_idx(path, label=reading.label, labels=reading.labels, limit=limit)
        return [Raster(images[..., None], None)]
    if kind in OF_NUMBERS:
        return [_of_numbers(OF_NUMBERS[kind](path, axes, limit))]
    if kind is Format.FITS:
        return [fits_raster(path, limit)]
    if kind is not Format.TIFF:
        return joined(picture_pages(path, limit))
    from se2cuda.io.tiff import tiff_pages  # tifffile takes long to load

    return joined(tiff_pages(path, axes, limit))


def read_picture(path: PathLike, *, limit: int | None = None) -> np.ndarray:
    """Return the brightness of each page or frame, float32 [n, H, W], with white at 1.

    It is turned as its EXIF data says, and laid on white where it is transparent.

    Args:
        path: the file.
        limit: keep at most this many.
    """
    kind = format_of(path)
    kind = kind if kind in (Format.TIFF, Format.FITS) else Format.PICTURE
    rasters = _rasters(path, kind, Reading(limit=limit))
    if len({raster.samples.shape[1:3] for raster in rasters}) > 1:
        raise refusal(path, "its pages differ in size; read_images can scale them to a size")
    return np.concatenate([raster.brightness() for raster in rasters], dtype=np.float32)


def _inked(
    path: PathLike, kind: Format, reading: Reading
) -> Iterator[tuple[tuple[int, int], Inked]]:
    """Yield each run of images in a file, with the size that it has there."""
    if kind in STROKES:  # which are ink, whatever was said of pixels
        size = reading.size or DEFAULT_SIZE
        inked = Inked(read_ndjson(path, size=size, limit=reading.limit))
        yield (size, size), inked.coloured() if reading.in_colour else inked
        return
    for raster in _rasters(path, kind, reading):
        yield (
            (raster.samples.shape[1], raster.samples.shape[2]),
            as_ink(
                path,
                raster,
                reading.ink,
                reading.ground,
                in_colour=reading.in_colour,
                longest=reading.size or reading.longest_of_few or reading.longest,
            ),
        )


def _stacks(file: int, path: PathLike, kind: Format, reading: Reading) -> list[Stack]:
    """Return the images of one file, without the blank ones."""
    stacks, stored, blanks = [], 0, []
    for shape, inked in _inked(path, kind, reading):
        drawn = inked.ink.max((1, 2)) > 0
        frames, stored = stored + np.arange(len(drawn)), stored + len(drawn)
        blanks += (frames[~drawn] + 1).tolist()
        if drawn.any():
            side = reading.side(shape, stored)
            check_size(path, len(frames), *scaled_shape(shape, side))
            inked = inked if drawn.all() else inked.select(drawn)
            stacks.append(
                Stack(file, frames[drawn], 0, shape, inked.scaled(scaled_shape(shape, side)))
            )
    if stacks and blanks:
        which = ", ".join(map(str, blanks[:BLANKS_NAMED])) + ", ..." * (len(blanks) > BLANKS_NAMED)
        note(path, f"passed over as blank, of its {stored} images: {which}")
    return [replace(stack, stored=stored) for stack in stacks]


def _warn_of_unlike_readings(paths: list[PathLike], stacks: list[Stack]) -> None:
    """Warn if some images were inverted or flattened and others not, since one way may be wrong."""
    judged = [(stack.images, paths[stack.file]) for stack in stacks if stack.images.subject]
    inverted = {images.dark: path for images, path in reversed(judged)}
    flattened = {
        images.subject is not Subject.PHOTOGRAPH: path
        for images, path in reversed(judged)
        if images.subject is not Subject.CLEAN
    }
    for ways, what, flags in (
        (inverted, "is inverted", "--ink dark or --ink light"),
        (flattened, "has its ground set to 0", "--ground flatten or --ground keep"),
    ):
        if len(ways) > 1:
            return warn_the_caller(
                f"the images are read in different ways: {shown(ways[True])} {what}, unlike "
                f"{shown(ways[False])}; if they are of one kind, use {flags}"
            )


def read_stacks(
    files: list[tuple[PathLike, bool]], reading: Reading, on_file: Callable[[], object] = str
) -> list[Stack]:
    """Read the files that `files_in` found, and give all images the same longer side."""
    paths = [path for path, _ in files]
    kinds = [format_of(path) for path in paths]
    if reading.label is not None and not {Format.IDX, Format.IDX_LABELS} & set(kinds):
        raise refusal(paths[0], "only an IDX file has labels to choose by")
    if reading.axes and not {*OF_NUMBERS, Format.TIFF} & set(kinds):
        raise refusal(paths[0], "only an array has axes for --axes to name")

    stacks: list[Stack] = []
    if len(files) > FEW_IMAGES:
        reading = replace(reading, longest_of_few=None)
    total = height = width = 0
    for file, ((path, in_folder), kind) in enumerate(zip(files, kinds, strict=True)):
        found = _stacks(file, path, kind, reading)
        on_file()
        if not found:
            if not in_folder or not (stacks or file + 1 < len(files)):
                raise refusal(path, "it is blank: all of its pixels are alike")
            note(path, "passed over, since it is blank")
        for stack in found:
            stacks.append(stack)
            if not (reading.size or reading.longest) and stack.shape != stacks[0].shape:
                raise refusal(
                    path,
                    f"it is {_named(stack.shape)}, but {shown(paths[stacks[0].file])} is "
                    f"{_named(stacks[0].shape)}; set a size to scale all to",
                )
            total += len(stack.frames)
            if total > FEW_IMAGES and reading.longest_of_few:  # a stack has made them many
                reading, height, width = replace(reading, longest_of_few=None), 0, 0
            for k in range(len(stacks) - 1 if height else 0, len(stacks)):
                shape = scaled_shape(stacks[k].shape, reading.side(stacks[k].shape, total))
                stacks[k] = replace(stacks[k], images=stacks[k].images.scaled(shape))
                height, width = max(height, shape[0]), max(width, shape[1])
            check_size(path, total, height, width, "--size or --limit")

    _warn_of_unlike_readings(paths, stacks)
    if not reading.size and len(shapes := {stack.shape for stack in stacks}) > 1:
        side = max(height, width)
        log.info(
            "the images have %d sizes, so each is scaled to %d pixels on its longer side, and "
            "centred; --size sets another",
            len(shapes),
            side,
        )
        check_size(paths[-1], total, side, side, "--size or --limit")
        stacks = [
            _at_side(stack, side, paths[stack.file], kinds[stack.file], reading) for stack in stacks
        ]
    return stacks


def _at_side(stack: Stack, side: int, path: PathLike, kind: Format, reading: Reading) -> Stack:
    if kind in STROKES:  # drawn anew, and not enlarged
        return _stacks(stack.file, path, kind, replace(reading, size=side))[0]
    return replace(stack, images=stack.images.scaled(scaled_shape(stack.shape, side)))


def _named(shape: tuple[int, int]) -> str:
    return f"{shape[1]} x {shape[0]}"


def on_one_canvas(stacks: list[Stack], stretch: float = 0.0) -> list[Inked]:
    """Return the images centred on one canvas. One that lacks at most this share is stretched."""
    shapes = np.array([stack.images.ink.shape[1:] for stack in stacks])
    height, width = shapes.max(0).tolist()
    fills = (shapes >= (1 - stretch) * shapes.max(0)).all(1)
    return [
        stack.images.scaled((height, width)) if filling else stack.images.centred(height, width)
        for stack, filling in zip(stacks, fills, strict=True)
    ]


def read_images(
    paths: PathLike | Iterable[PathLike],
    *,
    ink: str = "auto",
    ground: str = "auto",
    axes: str | None = None,
    size: int | None = None,
    label: int | None = None,
    labels: PathLike | None = None,
    limit: int | None = None,
) -> np.ndarray:
    """Return all images of these files and folders as a NumPy array [n, H, W] of float32.

    Each runs from 0 on its ground to 1 on its strongest ink. What is decided on the way is logged
    to "se2cuda.io", at the level INFO, and there is a warning if files are read in different ways.
    Messages name each argument as the command's flag. A blank image among others is left out.

    Args:
        paths: one file or folder, or a list of them.
        ink: "dark", "light", "alpha" for the opacity, or "auto" to tell for each file.
        ground: "flatten" sets paper or a board to 0 under any light, "keep" only stretches each
            image from its least value to its greatest, and "auto" tells for each file.
        axes: what those of an array mean, such as "chw": n for images, h for rows, w for columns
            and c for colour. By default its shape tells.
        size: scale the longer side of each image to this, and centre all on one canvas. Without
            it, they must have one size already.
        label, labels: as for `read_idx`.
        limit: take at most this many from each file.

    Raises:
        ReadError: a file is missing, empty, truncated, mismatched, blank or too large.
    """
    reading = Reading(ink, ground, axes, size, label, labels, limit)
    stacks = read_stacks(files_in(paths), reading)
    return np.concatenate([images.ink for images in on_one_canvas(stacks)])
