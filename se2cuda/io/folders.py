"""Finds the files of images in a folder."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from se2cuda.io.files import PathLike, ReadError, note, refusal, shown
from se2cuda.io.formats import Format, UnreadFormatError, format_of

# A file with one of these endings is meant to be read, so a fault in it must not be passed over.
ENDINGS = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".npy", ".ndjson")
IMAGES = (Format.PICTURE, Format.TIFF, Format.NPY, Format.IDX, Format.STROKES)
# Beside other images, these are more likely their labels, or a model.
IMAGES_IF_ALONE = (Format.ARCHIVE, Format.TABLE)


def _by_number(path: Path) -> tuple[list[str], str]:
    """Return a key that sorts 2.png before 10.png."""
    return [
        part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", path.name.lower())
    ], path.name


def _kind(path: Path) -> Format | ReadError:
    if path.suffix.lower() in ENDINGS and not path.is_dir():
        return Format.PICTURE
    try:
        return format_of(path)
    except ReadError as error:
        return error


def _in_folder(folder: PathLike) -> list[PathLike]:
    try:
        paths = sorted(Path(folder).iterdir(), key=_by_number)
    except OSError as error:
        raise refusal(folder, error.strerror or str(error)) from None
    kinds = {path: _kind(path) for path in paths if not path.name.startswith(".")}
    wanted = IMAGES if any(kind in IMAGES for kind in kinds.values()) else IMAGES_IF_ALONE
    found: list[PathLike] = [path for path, kind in kinds.items() if kind in wanted]
    if not found:
        unread = (kind for kind in kinds.values() if isinstance(kind, UnreadFormatError))
        raise next(unread, refusal(folder, "the folder holds no file of images"))
    for path, kind in kinds.items():
        if isinstance(kind, UnreadFormatError):
            note(path, "passed over, since" + str(kind).removeprefix(f"{shown(path)}:"))
        elif kind in IMAGES_IF_ALONE and kind not in wanted:
            note(path, "passed over, since it lies among pictures; name it to have it read")
        elif kind not in wanted:
            note(path, "passed over, since it is no file of images")
    return found


def files_in(paths: PathLike | Iterable[PathLike]) -> list[tuple[PathLike, bool]]:
    """Return each file, and whether it was found in a folder."""
    files: list[tuple[PathLike, bool]] = []
    for path in [paths] if isinstance(paths, str | os.PathLike) else paths:
        is_folder = os.path.isdir(path)
        files += [(file, is_folder) for file in (_in_folder(path) if is_folder else [path])]
    if not files:
        raise ValueError("paths must name at least one file or folder")
    return files
