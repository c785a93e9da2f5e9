"""TIFF, through tifffile, which keeps every type of sample."""

import contextlib
import io
import logging
import math
import struct
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG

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
from se2cuda.io.layout import Layout
from se2cuda.io.pictures import decoded, picture_in
from se2cuda.io.raster import SIXTEEN_BIT_WHITE, Raster, upright
from se2cuda.io.scaling import resampled

GREYS = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)
CAMERA_RAW = (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW)
COLOURS = {PHOTOMETRIC.RGB: 3, PHOTOMETRIC.SEPARATED: 4}
# Pillow converts the colour spaces that are not listed, unless it would cut CMYK to 8 bits. It also
# decodes fax and the first JPEG.
OWN_SPACES = (*GREYS, PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE)
LEFT_TO_PILLOW = (
    COMPRESSION.CCITTRLE,
    COMPRESSION.CCITT_T4,
    COMPRESSION.CCITT_T6,
    COMPRESSION.OJPEG,
)
GDAL_NODATA = 42113  # a tag
OVERVIEW_LIKENESS = 0.95  # the correlation of an unmarked overview with the page before it


@contextlib.contextmanager
def _without_remarks() -> Iterator[None]:
    """Keep what tifffile logs of odd metadata from the user."""
    logger, silence = logging.getLogger("tifffile"), lambda _: False
    logger.addFilter(silence)
    try:
        yield
    finally:
        logger.removeFilter(silence)


def _check_last(page: Any) -> None:
    """Raise unless this page ends the chain. tifffile stops at a broken link, and only logs it."""
    form, handle = page.parent.tiff, page.parent.filehandle
    handle.seek(page.offset)
    (tags,) = struct.unpack(form.tagnoformat, handle.read(form.tagnosize))
    handle.seek(tags * form.tagsize, io.SEEK_CUR)
    if any(handle.read(form.offsetsize).ljust(form.offsetsize, b"?")):
        raise ValueError("the chain of its pages is broken")


def _full_pages(path: PathLike, tiff: tifffile.TiffFile, limit: int | None) -> list[Any]:
    """Return the pages not marked as thumbnails, overviews or masks, unless there are no others."""
    full: list[Any] = []
    reduced: list[Any] = []
    for top in tiff.pages:
        page = top.aspage()
        below = [each.aspage() for each in page.pages or ()] if page.is_reduced else []
        if page.is_reduced and len(below) < len(page.subifds or ()):
            raise ValueError("the image under its thumbnail is missing")
        for each in (page, *below):
            if not each.keyframe.is_mask:
                (reduced if each.keyframe.is_reduced else full).append(each)
        if limit and len(full) >= limit:
            break
    else:
        _check_last(page)
    if full and reduced:
        note(path, "its thumbnails and overviews are passed over")
    return full[:limit] or [max(reduced, key=lambda page: page.size)]


def _planes_in_one_directory(path: PathLike, tiff: tifffile.TiffFile) -> int:
    """Return how many there are. ImageJ, MetaMorph and tifffile may write a stack as one page."""
    first: Any = tiff.pages.first
    if tiff.pages.is_multipage:
        return 1
    if tiff.is_imagej:
        planes = int((tiff.imagej_metadata or {}).get("images", 1))
    else:
        planes = tiff.series[0].size // first.size if first.is_shaped or first.is_stk else 1
    end = first.dataoffsets[0] + first.nbytes
    if planes > 1 and (not first.is_final or end in (tiff.filehandle.size, first.offset)):
        note(path, f"its description is that of a stack of {planes}, but it holds one image")
        return 1
    return max(planes, 1)


def _channels(page: Any) -> int:
    """Return the channels of one image.

    A grey page's other samples, but for opacity, are images of their own.
    """
    alpha = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
    colours = COLOURS.get(page.photometric, 1)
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
    """Return a raster of the values of one or more pages like this one."""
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
    if page.photometric == PHOTOMETRIC.SEPARATED:
        passed = 1 - values[..., :4].astype(np.float32) / white
        values = np.concatenate([white * passed[..., :3] * passed[..., 3:], values[..., 4:]], -1)
    return _with_gaps(page, upright(values, page.tags.valueof("Orientation")), white)


def _with_gaps(page: Any, values: np.ndarray, white: float) -> Raster:
    """Return the raster, with any no-data marked, and brought within the range of the rest."""
    if GDAL_NODATA not in page.tags or page.photometric == PHOTOMETRIC.PALETTE:
        return Raster(values, white)
    marker = float(page.tags[GDAL_NODATA].value.replace(",", "."))
    colours = values[..., : 3 if values.shape[-1] > 2 else 1]
    missing = np.asarray((np.isnan(colours) if math.isnan(marker) else colours == marker).all(-1))
    if missing.all():
        return Raster(np.zeros_like(values), white)
    low, high = colours[~missing].min(), colours[~missing].max()
    if low == high:  # a mask, whose ground is the no-data
        low = high = 0 if low else white
    colours[missing] = high if marker > high else low
    return Raster(values, white, missing)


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


def _leading_with(file: IO[bytes], page: Any) -> IO[bytes]:
    """Return a copy of the file that begins with this page, for Pillow, which sees no subpage."""
    file.seek(0)
    copy, form = io.BytesIO(file.read()), page.parent.tiff
    copy.seek(form.offsetsize)  # the header has two words, and the second is the link
    copy.write(struct.pack(form.offsetformat, page.offset))
    return copy


def _decoded(path: PathLike, file: IO[bytes], page: Any) -> Raster:
    is_deep_cmyk = page.photometric == PHOTOMETRIC.SEPARATED and page.dtype.itemsize > 1
    own = (
        page.photometric in OWN_SPACES or is_deep_cmyk
    ) and page.compression not in LEFT_TO_PILLOW
    if own and page.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(page.compression, "name", page.compression)
        raise refusal(path, f"its compression, {name}, is not read; save it with LZW or Deflate")
    if own:
        return _raster(page, page.asarray(squeeze=False))
    with picture_in(path, _leading_with(file, page) if page.is_subifd else file) as picture:
        picture.seek(0 if page.is_subifd else page.index)
        return decoded(picture)


def _may_be_grey_pages(pages: list[Any]) -> bool:
    """Return whether it is an array [3 or 4, H, W], which tifffile tags as colour unless told."""
    first = pages[0]
    is_planar = first.photometric == PHOTOMETRIC.RGB and first.planarconfig == PLANARCONFIG.SEPARATE
    return len(pages) == 1 and is_planar and first.is_shaped and len(first.shape) == 3


def _is_overview(page: Raster, before: Raster | None) -> bool:
    """Return whether a page is a smaller copy of the one before. Not all writers mark those."""
    if (
        before is None
        or len(page) > 1
        or 4 * page.samples[0, ..., 0].size > 1.1 * before.samples[0, ..., 0].size
    ):
        return False
    small = page.brightness()[0]
    shrunk = resampled(before[-1:].brightness()[0], small.shape)
    return bool(np.corrcoef(small.ravel(), shrunk.ravel())[0, 1] > OVERVIEW_LIKENESS)


def tiff_pages(path: PathLike, axes: str | None, limit: int | None) -> list[Raster]:
    """Return the pages of a TIFF file. axes count only where its own tags may be a guess."""
    with (
        opened_for_seeking(path) as file,
        decoding(path, "TIFF"),
        _without_remarks(),
        tifffile.TiffFile(file, name="TIFF", is_ome=False) as tiff,
    ):
        if (planes := _planes_in_one_directory(path, tiff)) > 1:
            first: Any = tiff.pages.first
            planes = min(planes, limit or planes)
            _check_page(path, first, planes)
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
        if _may_be_grey_pages(pages):
            shape = pages[0].shape
            if axes:
                return [Layout.of(path, shape, axes).raster(pages[0].asarray(), limit)]
            other = f"--axes nhw reads {shape[0]} grey ones"
            note(path, f"the shape {shape} is read as one colour image, as it is tagged; {other}")
        elif axes:
            note(path, "its tags say what its axes are, so --axes is not used")
        rasters: list[Raster] = []
        for page in pages:
            raster = _decoded(path, file, page)
            if _is_overview(raster, rasters[-1] if rasters else None):
                note(path, "its thumbnails and overviews are passed over")
            elif (room := limit and limit - sum(map(len, rasters))) != 0:
                rasters.append(raster[:room])
        return rasters
