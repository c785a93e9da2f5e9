"""Stacks of images as plain arrays: NumPy's NPY, and the IDX of MNIST."""

import math
import struct
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from se2cuda.io.files import (
    MOST_PIXELS,
    PathLike,
    check_bytes,
    check_count,
    check_size,
    opened,
    read_exactly,
    refusal,
    shown,
)
from se2cuda.io.layout import Layout
from se2cuda.io.raster import Raster

IDX_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}


def _values(file: IO[bytes], dtype: np.dtype, count: int) -> np.ndarray:
    return np.frombuffer(read_exactly(file, count * dtype.itemsize), dtype)


def _native(values: np.ndarray) -> np.ndarray:
    return values.astype(values.dtype.newbyteorder("="), order="C")


def npy_raster(path: PathLike, file: IO[bytes], axes: str | None, limit: int | None) -> Raster:
    try:
        old = npy.read_magic(file) == (1, 0)
        shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
            file
        )
    except Exception:  # the parser of the header raises many kinds
        raise refusal(path, "it is not NPY, or its header is truncated or damaged") from None
    if dtype.kind not in "biuf":
        kind = "Python objects, which are never unpickled" if dtype.hasobject else dtype
        raise refusal(path, f"it holds {kind}, not real numbers")
    layout = Layout.of(path, shape, axes)
    if layout.axes[0] == "n" and not fortran:  # the other images then need not be read
        layout = layout.cut_to(limit)
    layout.check_size(path)
    check_bytes(path, math.prod(layout.shape) * dtype.itemsize)
    values = _values(file, dtype, math.prod(layout.shape))
    return layout.raster(values.reshape(shape[::-1]).T if fortran else values, limit)


def read_npy(path: PathLike, *, limit: int | None = None, axes: str | None = None) -> np.ndarray:
    """Read an NPY file as [n, H, W]: grey in its own type, and colour as brightness.

    It never unpickles.

    Args:
        path: the file.
        limit: keep at most this many images.
        axes: as for `read_images`.
    """
    check_count(limit, "limit")
    with opened(path) as file:
        return npy_raster(path, file, axes, limit).brightness()


def _idx_array(path: PathLike, axes: int, holding: str) -> np.ndarray:
    with opened(path) as file:
        zero, code, found = struct.unpack(">HBB", read_exactly(file, 4))
        if zero or code not in IDX_TYPES:
            raise refusal(path, "it is not an IDX file")
        if found != axes:
            raise refusal(
                path, f"it holds {'labels' if found == 1 else f'{found} axes'}, not {holding}"
            )
        shape = struct.unpack(f">{axes}I", read_exactly(file, 4 * axes))
        if math.prod(shape) > MOST_PIXELS:
            raise refusal(
                path, f"its {math.prod(shape):,} values are over the size limit of {MOST_PIXELS:,}"
            )
        values = _values(file, np.dtype(IDX_TYPES[code]), math.prod(shape))
        if file.read(1):  # which also has gzip verify its checksum
            raise refusal(path, "it holds more data than its header says")
    return values.reshape(shape)


def _labels_beside(path: Path) -> Path:
    wanted = (
        path.name.lower().replace("images", "labels").replace("idx3", "idx1").removesuffix(".gz")
    )
    for other in sorted(path.parent.iterdir()):
        if other.name != path.name and other.name.lower().removesuffix(".gz") == wanted:
            return other
    raise refusal(path, "there is no file of labels beside it; name one with --labels")


def read_idx(
    path: PathLike,
    *,
    label: int | None = None,
    labels: PathLike | None = None,
    limit: int | None = None,
) -> np.ndarray:
    """Return the images [n, H, W] of an IDX file, gzipped or not, in their own type.

    Args:
        path: the file.
        label: keep only the images with this label.
        labels: the IDX file of labels. By default it is found by its name, as in MNIST.
        limit: keep at most this many.
    """
    check_count(limit, "limit")
    images = _idx_array(path, 3, "images")
    check_size(path, *images.shape)
    if label is not None:
        labels = labels or _labels_beside(Path(path))
        given = _idx_array(labels, 1, "labels")
        if len(given) != len(images):
            raise refusal(
                labels,
                f"it has {len(given):,} labels for the {len(images):,} images of {shown(path)}",
            )
        images = images[given == label]
        if not len(images):
            raise refusal(
                path,
                f"no image has the label {label}; they run from {given.min()} to {given.max()}",
            )
    return _native(images[:limit])
