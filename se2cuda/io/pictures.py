"""Picture files, through Pillow."""

import contextlib
from collections.abc import Iterator
from typing import IO

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from se2cuda.io.files import (
    MOST_PIXELS_AN_IMAGE,
    PathLike,
    check_size,
    decoding,
    opened_for_seeking,
    refusal,
)
from se2cuda.io.raster import Raster

# Pillow knows these, but has another program draw them, or only reads their header.
NOT_DECODED = ("EPS", "WMF", "BUFR", "GRIB", "HDF5", "MPEG")
ONE_PICTURE = ("MPO", "PSD")  # whose further frames are previews, and layers
SIXTEEN_BIT_WHITE = 65535  # Pillow has such pictures as 32-bit integers too


def formats() -> list[str]:
    Image.init()
    return [name for name in Image.ID if name not in NOT_DECODED]


@contextlib.contextmanager
def picture_in(path: PathLike, file: IO[bytes]) -> Iterator[Image.Image]:
    with decoding(path, "picture"):
        try:
            with Image.open(file, formats=formats()) as picture:
                yield picture
        except Image.DecompressionBombError:
            raise refusal(
                path, f"it is over the size limit of {MOST_PIXELS_AN_IMAGE:,} pixels an image"
            ) from None
        except UnidentifiedImageError:
            raise refusal(
                path, "it is not a picture, or its header is truncated or damaged"
            ) from None


def decoded(page: Image.Image) -> Raster:
    """The present frame, turned as its EXIF data says."""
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


def picture_pages(path: PathLike, limit: int | None) -> Iterator[Raster]:
    with opened_for_seeking(path) as file, picture_in(path, file) as picture:
        count = 1 if picture.format in ONE_PICTURE else getattr(picture, "n_frames", 1)
        count, first = min(count, limit or count), picture.tell()
        first = 0 if count > 1 else first  # HEIF opens at its primary image
        for frame in range(first, first + count):
            if count > 1:
                picture.seek(frame)
            check_size(path, count, picture.height, picture.width)
            yield decoded(picture)
