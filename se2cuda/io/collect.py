"""Gathers the images of files and folders into one stack. A file's content tells its format."""

import json
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from se2cuda.io.arrays import IDX_TYPES, read_idx, read_npy
from se2cuda.io.files import PathLike, check_count, check_size, log, opened, refusal, shown
from se2cuda.io.ink import INKS, as_ink, centred, scaled, scaled_shape
from se2cuda.io.pictures import read_picture
from se2cuda.io.strokes import DEFAULT_SIZE, read_ndjson

PICTURE = re.compile(
    rb"\x89PNG|\xff\xd8\xff|II[*+]\0|MM\0[*+]|BM....\0\0\0\0|GIF8|RIFF....WEBP", re.DOTALL
)
# In a folder, a file with one of these endings is meant to be read, so it must not be passed over.
PICTURE_ENDINGS = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp")
ENDINGS = (*PICTURE_ENDINGS, ".npy", ".ndjson")


def _format(path: PathLike) -> str:
    with opened(path) as file:
        head = file.read(4096)
    if PICTURE.match(head):
        return "picture"
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if len(head) > 3 and head[:2] == b"\0\0" and head[2] in IDX_TYPES:
        return "labels" if head[3] == 1 else "idx"
    text = head.decode(json.detect_encoding(head), "replace").strip()
    if text.startswith("{") or not text:
        return "ndjson" if '"drawing"' in text else "json"
    return "zip" if head.startswith(b"PK") else "unknown"


def _by_number(path: Path) -> tuple[list[str], str]:
    """Sorts 2.png before 10.png."""
    return [
        part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", path.name.lower())
    ], path.name


def _in_folder(folder: PathLike) -> Iterator[Path]:
    try:
        paths = sorted(Path(folder).iterdir(), key=_by_number)
    except OSError as error:
        raise refusal(folder, error.strerror or str(error)) from None
    for path in (path for path in paths if not path.name.startswith(".")):
        meant = path.suffix.lower() in ENDINGS and not path.is_dir()
        if meant or (
            path.is_file()
            and path.stat().st_size
            and _format(path) in ("picture", "npy", "idx", "ndjson")
        ):
            yield path
        else:
            log.info("%s: passed over, since it is no file of images", shown(path))


def files_in(paths: PathLike | Iterable[PathLike]) -> list[PathLike]:
    files: list[PathLike] = []
    for path in [paths] if isinstance(paths, str | os.PathLike) else paths:
        found: list[PathLike] = list(_in_folder(path)) if os.path.isdir(path) else [path]
        if not found:
            raise refusal(path, "the folder holds no file of images")
        files += found
    if not files:
        raise ValueError("paths must name at least one file or folder")
    return files


def read_each(
    files: list[PathLike],
    ink: str,
    size: int | None,
    label: int | None,
    labels: PathLike | None,
    limit: int | None,
) -> list[np.ndarray]:
    """A stack for each file, all of one size. The arguments are those of `read_images`."""
    if ink not in INKS:
        raise ValueError(f"ink must be one of {', '.join(map(repr, INKS))}, not {ink!r}")
    check_count(size, "size")
    formats = [_format(path) for path in files]
    if label is not None and not {"idx", "labels"} & set(formats):
        raise refusal(files[0], "only an IDX file has labels to choose by")
    stacks: list[np.ndarray] = []
    total = height = width = 0
    for path, kind in zip(files, formats, strict=True):
        if kind in ("ndjson", "json"):  # strokes are ink, whatever was said of pixels
            images = read_ndjson(path, size=size or DEFAULT_SIZE, limit=limit)
        elif kind in ("idx", "labels"):
            images = as_ink(path, read_idx(path, label=label, labels=labels, limit=limit), ink)
        elif kind in ("picture", "npy"):
            images = as_ink(
                path, (read_npy if kind == "npy" else read_picture)(path, limit=limit), ink
            )
        elif kind == "zip":
            raise refusal(path, "it is a ZIP or NPZ archive; unpack it, or save one array as NPY")
        else:
            raise refusal(
                path, "it is damaged, or not PNG, JPEG, TIFF, BMP, GIF, WebP, NPY, IDX or ndjson"
            )
        rows, columns = scaled_shape(images, size) if size else images.shape[1:]
        if stacks and not size and (rows, columns) != (height, width):
            raise refusal(
                path,
                f"it is {columns} x {rows}, but {shown(files[0])} is {width} x {height}; "
                "set a size to scale all to",
            )
        total, height, width = total + len(images), max(height, rows), max(width, columns)
        check_size(path, total, height, width)
        stacks.append(scaled(images, size) if size else images)
    return [centred(images, height, width) for images in stacks]


def read_images(
    paths: PathLike | Iterable[PathLike],
    *,
    ink: str = "auto",
    size: int | None = None,
    label: int | None = None,
    labels: PathLike | None = None,
    limit: int | None = None,
) -> np.ndarray:
    """All images of these files and folders as float32 [n, H, W], from 0 on the ground to 1 on ink.

    Args:
        ink: "dark", "light", or "auto" to tell for each file. An inversion is logged to
            "se2cuda.io", at the level INFO.
        size: scale the longer side of each image to this, and centre all on one canvas. Without
            it, they must have one size already.
        label, labels: as for `read_idx`.
        limit: take at most this many from each file.

    Raises:
        ReadError: a file is missing, empty, truncated, mismatched, blank or too large.
    """
    return np.concatenate(read_each(files_in(paths), ink, size, label, labels, limit))
