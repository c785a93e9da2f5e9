"""What all readers share: opening a file, the limits, and errors that name it."""

import contextlib
import gzip
import io
import logging
import numbers
import os
import stat
import tempfile
import unicodedata
import warnings
import zlib
from collections.abc import Iterator
from typing import IO, cast

PathLike = str | os.PathLike[str]

MOST_PIXELS_AN_IMAGE = 1 << 26  # 8,192 x 8,192
MOST_PIXELS = 1 << 28  # of all the images that one call returns: 1 GiB in float32
MOST_BYTES = 8 * MOST_PIXELS  # that a file may unpack to
BYTES_AT_ONCE = 1 << 20
LONGEST_LINE = 1 << 24

log = logging.getLogger("se2cuda.io")


class ReadError(ValueError):
    """A file cannot be used. The message is one line, with the file and the cause."""


def shown(path: PathLike) -> str:
    """Return a path as one line of text.

    Spaces of any width are kept, as in the names of screenshots.
    """
    name = os.fspath(path)
    visible = all(c.isprintable() or unicodedata.category(c) == "Zs" for c in name)
    return name if visible else ascii(name)


def refusal(path: PathLike, cause: str) -> ReadError:
    return ReadError(f"{shown(path)}: {' '.join(cause.split())}")


def note(path: PathLike, decision: str) -> None:
    """Log a decision about a file.

    The record's two arguments let the command gather the files that share one.
    """
    log.info("%s: %s", shown(path), decision)


def check_bytes(path: PathLike, size: int) -> None:
    if size > MOST_BYTES:
        raise refusal(path, f"it unpacks to over the size limit of {MOST_BYTES:,} bytes")


def check_size(
    path: PathLike, images: int, height: int, width: int, flags: str = "--limit"
) -> None:
    if min(images, height, width) < 1:
        raise refusal(path, "it holds no image")
    if height * width > MOST_PIXELS_AN_IMAGE:
        raise refusal(
            path,
            f"{width} x {height} is over the size limit of {MOST_PIXELS_AN_IMAGE:,} pixels",
        )
    check_pixels(path, images * height * width, f"{images:,} images of {width} x {height}", flags)


def check_pixels(
    path: PathLike, pixels: int, of: str = "its pages", flags: str = "--limit"
) -> None:
    if pixels > MOST_PIXELS:
        raise refusal(
            path, f"{of} are over the size limit of {MOST_PIXELS:,} pixels in all; use {flags}"
        )


def check_count(value: int | None, name: str) -> None:
    if value is not None and not (isinstance(value, numbers.Integral) and value > 0):
        raise ValueError(f"{name} must be a positive integer, not {value!r}")


def _is_gzipped(path: PathLike) -> bool:
    return os.fspath(path).lower().endswith(".gz")


@contextlib.contextmanager
def opened(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a file's bytes, unpacked if its name ends in .gz. Any fault becomes a ReadError."""
    try:
        status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):
            raise refusal(path, "it is not a regular file")
        if not status.st_size:
            raise refusal(path, "the file is empty")
        with (gzip.open if _is_gzipped(path) else open)(path, "rb") as file:
            yield cast(IO[bytes], file)
    except EOFError:
        raise refusal(path, "the file is truncated") from None
    except (gzip.BadGzipFile, zlib.error) as error:
        raise refusal(path, f"its gzip data is damaged ({error})") from None
    except OSError as error:
        raise refusal(path, error.strerror or str(error)) from None


@contextlib.contextmanager
def opened_for_seeking(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a file as `opened` does. Gzip data goes to a scratch file first, within the limit."""
    with opened(path) as file:
        if not _is_gzipped(path):
            yield file
            return
        with tempfile.NamedTemporaryFile() as scratch:
            while chunk := file.read(BYTES_AT_ONCE):
                check_bytes(path, scratch.tell() + len(chunk))
                scratch.write(chunk)
            scratch.seek(0)
            yield scratch.file


@contextlib.contextmanager
def decoding(path: PathLike, what: str) -> Iterator[None]:
    """Turn a decoder's errors into a ReadError, and drop its warnings of odd metadata."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            yield
        except (ReadError, MemoryError):
            raise
        except Exception as error:
            raise refusal(path, f"the {what} is truncated or damaged ({error})") from None


def numbered_lines(path: PathLike) -> Iterator[tuple[int, str]]:
    """Yield each line that is not blank with its number."""
    with opened(path) as file:
        # Only numbers are read, so a name in some legacy code page does no harm.
        text = io.TextIOWrapper(file, "utf-8-sig", errors="replace")
        for number, line in enumerate(iter(lambda: text.readline(LONGEST_LINE), ""), 1):
            if len(line) == LONGEST_LINE:
                raise refusal(
                    path, f"line {number} is over the size limit of {LONGEST_LINE:,} characters"
                )
            if (line := line.strip("\ufeff\x1a\n")).strip():
                yield number, line
