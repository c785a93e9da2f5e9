"""TIFF, through tifffile, which keeps every type of sample."""

import contextlib
import logging
import math
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from se2cuda.io.files import (
    PathLike,
    check_bytes,
    check_pixels,
    check_size,
    decoding,
    note,
    opened_for_seeking,
    refusal,
)
from se2cuda.io.pictures import SIXTEEN_BIT_WHITE, decoded, picture_in
from se2cuda.io.raster import Raster
from se2cuda.io.scaling import resampled

GREYS = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)
CAMERA_RAW = (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW)
# Pillow converts the colour spaces that are not listed, and decodes fax and the first JPEG.
OWN_SPACES = (*GREYS, PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE)
LEFT_TO_PILLOW = (
    COMPRESSION.CCITTRLE,
    COMPRESSION.CCITT_T4,
    COMPRESSION.CCITT_T6,
    COMPRESSION.OJPEG,
)
# For each value of the tag Orientation: whether to transpose, and then the axes to flip.
UPRIGHT = {
    2: (0, (2,)),
    3: (0, (1, 2)),
    4: (0, (1,)),
    5: (1, ()),
    6: (1, (2,)),
    7: (1, (1, 2)),
    8: (1, (1,)),
}
OVERVIEW_LIKENESS = 0.95  # the correlation of an unmarked overview with the page before it


@contextlib.contextmanager
def _stopping_at_a_broken_link() -> Iterator[None]:
    """tifffile only logs that, and goes on without the rest. Its other remarks are dropped."""
    broken: list[str] = []

    def screen(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR and "TiffPages" in record.getMessage():
            broken.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(screen)
    try:
        yield
    finally:
        logger.removeFilter(screen)
    if broken:
        raise ValueError("the chain of its pages is broken")


def _full_pages(path: PathLike, tiff: tifffile.TiffFile, limit: int | None) -> list[Any]:
    """Without those marked as thumbnails, overviews or masks, unless there are no others."""
    full: list[Any] = []
    reduced: list[Any] = []
    for top in tiff.pages:
        page = top.aspage()
        for each in (page, *(page.pages or ())) if page.is_reduced else (page,):
            if not each.keyframe.is_mask:
                (reduced if each.keyframe.is_reduced else full).append(each)
        if limit and len(full) >= limit:
            break
    if full and reduced:
        note(path, "its thumbnails and overviews are passed over")
    return full[:limit] or [max(reduced, key=lambda page: page.size)]


def _planes_in_one_directory(tiff: tifffile.TiffFile) -> int:
    """ImageJ, MetaMorph and tifffile may write a whole stack behind its first page."""
    first = tiff.pages.first
    if tiff.pages.is_multipage:
        return 1
    if tiff.is_imagej:
        return int((tiff.imagej_metadata or {}).get("images", 1))
    return max(tiff.series[0].size // first.size, 1) if first.is_shaped or first.is_stk else 1


def _channels(page: Any) -> int:
    """Of one image. A grey page's other samples, but for opacity, are images of their own."""
    alpha = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
    colours = 3 if page.photometric == PHOTOMETRIC.RGB else 1
    extra = page.extrasamples[:1] or alpha[1:]
    return colours + (page.samplesperpixel > colours and extra[0] in alpha)


def _images_in(page: Any) -> int:
    bands = page.samplesperpixel if page.photometric in GREYS and _channels(page) == 1 else 1
    return int(page.imagedepth * bands)


def _white(page: Any, dtype: np.dtype) -> float:
    if dtype.kind == "i" and dtype.itemsize > 1:
        return SIXTEEN_BIT_WHITE
    bits = page.bitspersample if isinstance(page.bitspersample, int) else 8 * dtype.itemsize
    return 1 if dtype.kind == "f" else 2 ** (bits - (dtype.kind == "i")) - 1


def _raster(page: Any, values: np.ndarray) -> Raster:
    """Of the values of one or more pages like this one."""
    planes, _, height, width, samples = page.shaped
    values = values.reshape(-1, *page.shaped).transpose(0, 2, 3, 4, 1, 5)
    values = values.reshape(-1, height, width, planes * samples)
    if _images_in(page) > page.imagedepth:
        values = np.moveaxis(values, -1, 1).reshape(-1, height, width, 1)
    values = values[..., : _channels(page)].astype(
        np.uint8 if values.dtype == bool else values.dtype.newbyteorder("=")
    )
    white = _white(page, values.dtype)
    if page.photometric == PHOTOMETRIC.PALETTE:
        palette = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
        colours = palette.astype(np.uint8)[values[..., 0]]
        opacity = (values[..., 1:] * (255 / white)).astype(np.uint8)
        values, white = np.concatenate([colours, opacity], -1), 255
    elif page.photometric == PHOTOMETRIC.MINISWHITE:
        values = (
            values
            if values.dtype.kind == "u"
            else values.astype(np.promote_types(values.dtype, np.float32))
        )
        values[..., 0] = white - values[..., 0]
    if page.extrasamples[:1] == (EXTRASAMPLE.ASSOCALPHA,):  # the colours are multiplied by it
        values = values.astype(np.float32)
        values[..., :-1] *= white / np.where(values[..., -1:] > 0, values[..., -1:], white)
    transposed, flipped = UPRIGHT.get(page.tags.valueof("Orientation"), (0, ()))
    return Raster(np.flip(values.swapaxes(1, 2) if transposed else values, flipped), white)


def _check_page(path: PathLike, page: Any, copies: int) -> None:
    if page.photometric in CAMERA_RAW:
        raise refusal(
            path, "it is a camera's raw file, which is not read; export it as TIFF or JPEG"
        )
    if page.dtype is None or page.dtype.kind not in "biuf":
        raise refusal(
            path, f"its samples are {page.dtype or 'of an unknown type'}, not real numbers"
        )
    check_size(path, copies * _images_in(page), page.imagelength, page.imagewidth)
    check_bytes(path, max(copies * page.size, math.prod(page.chunks)) * page.dtype.itemsize)
    ends = (start + size for start, size in zip(page.dataoffsets, page.databytecounts, strict=True))
    if max(ends) > page.parent.filehandle.size:
        raise refusal(path, "the file is truncated")


def _decoded(path: PathLike, file: IO[bytes], page: Any) -> Raster:
    own = page.photometric in OWN_SPACES and page.compression not in LEFT_TO_PILLOW
    if own and page.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(page.compression, "name", page.compression)
        raise refusal(path, f"its compression, {name}, is not read; save it with LZW or Deflate")
    if own:
        return _raster(page, page.asarray(squeeze=False))
    with picture_in(path, file) as picture:
        picture.seek(page.index)
        return decoded(picture)


def _is_overview(page: Raster, before: Raster | None) -> bool:
    """Not all writers mark them."""
    if (
        before is None
        or len(page) > 1
        or 4 * page.samples[0, ..., 0].size > 1.1 * before.samples[0, ..., 0].size
    ):
        return False
    small = page.brightness()[0]
    shrunk = resampled(before[-1:].brightness()[0], small.shape)
    return bool(np.corrcoef(small.ravel(), shrunk.ravel())[0, 1] > OVERVIEW_LIKENESS)


def tiff_pages(path: PathLike, limit: int | None) -> list[Raster]:
    with (
        opened_for_seeking(path) as file,
        decoding(path, "TIFF"),
        _stopping_at_a_broken_link(),
        tifffile.TiffFile(file, name="TIFF", is_ome=False) as tiff,
    ):
        if (planes := _planes_in_one_directory(tiff)) > 1:
            first: Any = tiff.pages.first
            planes = min(planes, limit or planes)
            _check_page(path, first, planes)
            if not first.is_final:
                raise ValueError("its stack has one directory, but is not stored in one piece")
            tiff.filehandle.seek(first.dataoffsets[0])
            values = tiff.filehandle.read_array(
                tiff.byteorder + first.dtype.char, planes * first.size
            )
            return [_raster(first, values)[:limit]]

        pages = _full_pages(path, tiff, limit)
        for page in pages:
            _check_page(path, page, 1)
        check_pixels(
            path, sum(_images_in(page) * page.imagelength * page.imagewidth for page in pages)
        )
        check_bytes(path, sum(page.nbytes for page in pages))
        rasters: list[Raster] = []
        for page in pages:
            raster = _decoded(path, file, page)
            if _is_overview(raster, rasters[-1] if rasters else None):
                note(path, "its thumbnails and overviews are passed over")
            elif (room := limit and limit - sum(map(len, rasters))) != 0:
                rasters.append(raster[:room])
        return rasters
