"""Stacks of images as plain arrays: NumPy's NPY, and the IDX of MNIST."""

import math
import struct
from pathlib import Path

import numpy as np
from numpy.lib.format import open_memmap

from se2cuda.io.files import (
    MOST_PIXELS,
    PathLike,
    check_count,
    check_size,
    decoding,
    opened,
    opened_for_seeking,
    refusal,
    shown,
)
from se2cuda.io.layout import Layout
from se2cuda.io.raster import Raster

IDX_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}


def array_raster(path: PathLike, values: np.ndarray, axes: str | None, limit: int | None) -> Raster:
    """Return the images of an array, which may be mapped, and so is checked before it is copied."""
    if values.dtype.kind not in "biuf":
        raise refusal(path, f"it holds {values.dtype}, not real numbers")
    layout = Layout.of(path, values.shape, axes)
    layout.cut_to(limit).check_size(path)
    return layout.raster(values, limit)


def npy_raster(path: PathLike, axes: str | None, limit: int | None) -> Raster:
    with opened_for_seeking(path) as file, decoding(path, "NPY file"):
        values = open_memmap(file.name, "r")
    return array_raster(path, values, axes, limit)


def read_npy(path: PathLike, *, limit: int | None = None, axes: str | None = None) -> np.ndarray:
    """Read an NPY file as [n, H, W]: grey in its own type, and colour as brightness.

    It never unpickles.

    Args:
        path: the file.
        limit: keep at most this many images.
        axes: as for `read_images`.
    """
    check_count(limit, "limit")
    return npy_raster(path, axes, limit).brightness()


def _idx_array(path: PathLike, axes: int, holding: str) -> np.ndarray:
    with opened(path) as file, decoding(path, "IDX file"):
        zero, code, found = struct.unpack(">HBB", file.read(4))
        if zero or code not in IDX_TYPES:
            raise refusal(path, "it is not an IDX file")
        if found != axes:
            raise refusal(
                path, f"it holds {'labels' if found == 1 else f'{found} axes'}, not {holding}"
            )
        shape = struct.unpack(f">{axes}I", file.read(4 * axes))
        if math.prod(shape) > MOST_PIXELS:
            raise refusal(
                path, f"its {math.prod(shape):,} values are over the size limit of {MOST_PIXELS:,}"
            )
        dtype = np.dtype(IDX_TYPES[code])
        values = np.frombuffer(file.read(math.prod(shape) * dtype.itemsize), dtype).reshape(shape)
        if file.read(1):  # which also has gzip verify its checksum
            raise refusal(path, "it holds more data than its header says")
    return values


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
    return images[:limit].astype(images.dtype.newbyteorder("="))
