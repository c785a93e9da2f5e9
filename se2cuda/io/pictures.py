"""Picture files, through Pillow."""

import contextlib
from collections.abc import Iterator
from typing import IO

import numpy as np
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from se2cuda.io.files import (
    MOST_PIXELS_AN_IMAGE,
    PathLike,
    check_size,
    decoding,
    opened_for_seeking,
    refusal,
)
from se2cuda.io.raster import SIXTEEN_BIT_WHITE, Raster, upright

# Pillow knows these, but has another program draw them, or only reads their header.
NOT_DECODED = ("EPS", "WMF", "BUFR", "GRIB", "HDF5", "MPEG")
ONE_PICTURE = ("MPO", "PSD")  # whose further frames are previews, and layers
PNG_DEPTH_AT = 24  # the place in the file of the bits of a sample


def formats() -> list[str]:
    Image.init()
    return [name for name in Image.ID if name not in NOT_DECODED]


def extensions() -> list[str]:
    known = formats()
    return [ending for ending, name in Image.registered_extensions().items() if name in known]


@contextlib.contextmanager
def picture_in(
    path: PathLike, file: IO[bytes], most: int = MOST_PIXELS_AN_IMAGE
) -> Iterator[Image.Image]:
    with decoding(path, "picture"):
        try:
            with Image.open(file, formats=formats()) as picture:
                yield picture
        except Image.DecompressionBombError:
            raise refusal(path, f"it is over the size limit of {most:,} pixels an image") from None
        except UnidentifiedImageError:
            raise refusal(
                path, "it is not a picture, or its header is truncated or damaged"
            ) from None


def decoded(page: Image.Image) -> Raster:
    """Return the present frame, turned as its EXIF data says."""
    page = ImageOps.exif_transpose(page)
    if page.mode == "F":
        return Raster(np.asarray(page)[None, ..., None], 1)
    if page.mode.startswith("I"):  # a conversion would clip these to 8 bits
        grey = np.asarray(page)
        grey = np.where(grey == page.info.get("transparency", np.nan), SIXTEEN_BIT_WHITE, grey)
        return Raster(grey.astype(np.float32)[None, ..., None], SIXTEEN_BIT_WHITE)
    opaque = not page.has_transparency_data
    mode = (
        {"1": "L", "L": "L", "P": "RGB", "RGB": "RGB"}.get(page.mode, "RGBA") if opaque else "RGBA"
    )
    return Raster(np.atleast_3d(np.asarray(page.convert(mode)))[None], 255)


def deep_png_samples(file: IO[bytes], picture: Image.Image) -> np.ndarray | None:
    """Return those of a still PNG whose 16 bits Pillow would cut to 8, or None for any other."""
    if picture.format != "PNG" or picture.mode.startswith("I"):
        return None
    file.seek(0)
    if (head := file.read(PNG_DEPTH_AT + 1))[-1] != 16:
        return None
    from imagecodecs import png_decode

    return png_decode(head + file.read())


def _deep_png(file: IO[bytes], picture: Image.Image) -> Raster | None:
    if (samples := deep_png_samples(file, picture)) is None:
        return None
    turn = picture.getexif().get(ExifTags.Base.Orientation)
    return Raster(upright(samples[None], turn), SIXTEEN_BIT_WHITE)


def picture_pages(path: PathLike, limit: int | None) -> Iterator[Raster]:
    """Yield each frame of a picture file, up to the limit."""
    with opened_for_seeking(path) as file, picture_in(path, file) as picture:
        stored = 1 if picture.format in ONE_PICTURE else getattr(picture, "n_frames", 1)
        if stored == 1:  # which is the primary image of a HEIF file
            check_size(path, 1, picture.height, picture.width)
            yield _deep_png(file, picture) or decoded(picture)
            return
        # An animated PNG may begin with a still for the viewers that cannot play it.
        frames = range(bool(picture.info.get("default_image")), stored)[:limit]
        for frame in frames:
            if limit != 1 or picture.format != "HEIF":
                picture.seek(frame)
            check_size(path, len(frames), picture.height, picture.width)
            yield decoded(picture)
