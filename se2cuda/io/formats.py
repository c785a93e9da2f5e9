"""Tells a file's format by its content, and names those that are not read."""

import enum
import re

import filetype
from PIL import Image, features

from se2cuda.io.arrays import IDX_TYPES
from se2cuda.io.files import PathLike, ReadError, opened, refusal
from se2cuda.io.pictures import extensions, formats, picture_in
from se2cuda.io.tables import separator_of

HEAD = 4096


class Format(enum.Enum):
    PICTURE = enum.auto()
    TIFF = enum.auto()
    FITS = enum.auto()
    NPY = enum.auto()
    ARCHIVE = enum.auto()
    TABLE = enum.auto()
    IDX = enum.auto()
    IDX_LABELS = enum.auto()
    STROKES = enum.auto()
    OTHER_JSON = enum.auto()


def _pattern(text: bytes) -> re.Pattern[bytes]:
    return re.compile(text, re.DOTALL)


HEIF = _pattern(rb"....ftyp(he[iv][cxms]|m[is]f1(?!.{0,60}avi[fs]))")
AVIF = _pattern(rb"....ftyp(m[is]f1.{0,60})?avi[fs]")
SIGNATURES = {
    Format.TIFF: _pattern(rb"(II[*+]\0|MM\0[*+])(?!....CR\x02)"),
    Format.PICTURE: _pattern(rb"\x89PNG|\xff\xd8\xff|BM....\0\0\0\0|GIF8|RIFF....WEBP"),
    Format.FITS: _pattern(rb"SIMPLE  = +T"),
    Format.NPY: _pattern(rb"\x93NUMPY"),
    Format.ARCHIVE: _pattern(rb"PK(\x03\x04|\x05\x06)"),
}
AS_ANOTHER = "unpack it, or export it as PNG, TIFF, NPY or CSV"
READ = (
    "PNG, JPEG, TIFF or another picture, NPY, NPZ, a saved tensor, IDX, or a grid of numbers or "
    "ndjson in UTF-8"
)


class UnreadFormatError(ReadError):
    """The file is sound, for all we know."""


def _unread(path: PathLike, name: str, remedy: str) -> UnreadFormatError:
    return UnreadFormatError(*refusal(path, f"its format, {name}, is not read; {remedy}").args)


def _load_codec(path: PathLike, head: bytes) -> bool:
    """Load the codec for a format that not every Pillow has.

    Return False if the file is in no such format.
    """
    if AVIF.match(head):
        if "AVIF" not in formats() or not features.check("avif"):
            raise _unread(path, "AVIF", "it needs Pillow 11.3 or later, built with libavif")
        return True
    if HEIF.match(head):
        try:
            import pillow_heif
        except ImportError:
            raise _unread(path, "HEIC", "pip install pillow-heif, or export it as JPEG") from None
        pillow_heif.register_heif_opener()
        return True
    return False


def _pillow_knows(path: PathLike) -> bool:
    """Return whether Pillow can open the file.

    Some of its formats have no signature, so only that can tell.
    """
    with opened(path) as file:
        try:
            with picture_in(path, file):
                return True
        except ReadError as error:
            return "size limit" in str(error)


def _has_picture_signature(head: bytes) -> bool:
    tests = (Image.OPEN[name][1] for name in formats())
    return any(test and test(head[:16].ljust(16, b"\xff")) is True for test in tests)


def format_of(path: PathLike) -> Format:
    with opened(path) as file:
        head = file.read(HEAD)
    for kind, signature in SIGNATURES.items():
        if signature.match(head):
            return kind
    if _load_codec(path, head):
        return Format.PICTURE
    if len(head) > 3 and head[:2] == b"\0\0" and head[2] in IDX_TYPES and head[3]:
        return Format.IDX_LABELS if head[3] == 1 else Format.IDX
    if (known := filetype.guess(head)) and f".{known.extension}" not in extensions():
        remedy = "end its name in .gz" if known.extension == "gz" else AS_ANOTHER
        raise _unread(path, known.extension.upper(), remedy)
    text = head.decode("utf-8-sig", "replace").strip()
    if (text.startswith("{") and "\0" not in text) or not text:
        return Format.STROKES if '"drawing"' in text else Format.OTHER_JSON
    if re.search(r'\{.*"drawing"', text):  # whose reader names the line that is not JSON
        return Format.OTHER_JSON
    if _pillow_knows(path):
        return Format.PICTURE
    if "\0" not in text and not text.startswith("<") and separator_of(path):
        return Format.TABLE
    if "\0" in text and _has_picture_signature(head):
        return Format.PICTURE  # whose reader says that it is damaged
    raise refusal(path, f"its content is not {READ}")
